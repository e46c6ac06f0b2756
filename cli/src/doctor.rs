//! `faasfs doctor`: tries each part on its own, so that a failure has one cause and one remedy.
//! No volume is created or changed.

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{fs, io};

use faasfs_local_server::{Dial, Instance, Socket};
use nix::unistd::{AccessFlags, access};

use crate::args::{InstanceOptions, Source};
use crate::status::{Context, Failure, Status, print, printable};
use crate::store::OnDemand;
use crate::{exec, instance, library, stats};

const CONTROL_FILE: &str = ".faasfs/txn";

pub fn examine(options: &InstanceOptions) -> Result<Status, Failure> {
    instance::choose_temporary_folder(&options.mount);
    let mut report = Report { is_healthy: true };
    let has_temporary_folder = report.check(
        "temporary folder",
        temporary_folder(),
        "Set TMPDIR to a folder that you can write to and that has room.",
    )?;
    let library = library::unpack(&options.mount);
    let path = library.as_ref().ok().cloned();
    report.check(
        "library",
        library.map(|path| path.display().to_string()),
        "Make /tmp, XDG_RUNTIME_DIR or TMPDIR a writable folder that is not mounted noexec.",
    )?;
    let patches = match &path {
        Some(library) => report.check(
            "patching",
            patching(library, &options.mount),
            "Programs need x86-64 glibc 2.34 or later, and leave to make their own code writable. \
             Empty LD_PRELOAD, take any set-id bit off faasfs, and lift any policy against \
             writable code, such as MemoryDenyWriteExecute or SELinux's execmod.",
        )?,
        None => report.skip("patching", "the library")?,
    };
    match path.filter(|_| patches && has_temporary_folder) {
        Some(library) => report.check(
            "shared memory",
            shared_memory(options, &library),
            "Lower --cache-size, raise `ulimit -f`, `-n` and `-v`, mount /proc, \
             and allow memfd_create.",
        )?,
        None => report.skip("shared memory", "the checks above")?,
    };
    match &options.volume.source {
        Source::Store(path) => {
            let advice = "Pass --store a folder that you can write to, outside the mount.";
            match report.check("store", store(options, path), advice)? {
                true => report.check(
                    "backend",
                    backend_of_store(path, &options.volume.name),
                    "See backend.log in the store. A newer format needs a newer faasfs, and a \
                     store needs a local file system with locks and Unix sockets.",
                )?,
                false => report.skip("backend", "the store")?,
            }
        }
        Source::Postgres(_) => report.check(
            "store",
            instance::backend(options).and_then(|dial| backend(dial, &options.volume.name)),
            "Correct --store or the PG variables, and see that the database exists.",
        )?,
        Source::Backends(..) => report.check(
            "backend",
            instance::backend(options).and_then(|dial| backend(dial, &options.volume.name)),
            "Start `faasfs serve --listen ADDR` there, or correct --backend, --token or --tls-ca.",
        )?,
    };
    Ok(if report.is_healthy { Status::SUCCESS } else { Status::FAILED })
}

struct Report {
    is_healthy: bool,
}

impl Report {
    /// Returns whether the check passed.
    fn check(
        &mut self,
        name: &str,
        result: Result<String, Failure>,
        advice: &str,
    ) -> Result<bool, Failure> {
        print(match &result {
            Ok(detail) => format!("ok      {name}: {}\n", printable(detail)),
            Err(cause) => {
                format!("FAILED  {name}: {}\n        {advice}\n", printable(&cause.to_string()))
            }
        })?;
        self.is_healthy &= result.is_ok();
        Ok(result.is_ok())
    }

    fn skip(&self, name: &str, needed: &str) -> Result<bool, Failure> {
        print(format!("skipped {name}: it needs {needed}\n")).map(|()| false)
    }
}

fn temporary_folder() -> Result<String, Failure> {
    let path = tempfile::env::temp_dir().display().to_string();
    let written =
        tempfile::tempdir().and_then(|folder| fs::write(folder.path().join("probe"), "x"));
    written.context(&path).map(|()| path)
}

/// The body of the hidden `faasfs probe`: prints a file, or the number of the error.
pub fn probe(path: &Path) -> Result<Status, Failure> {
    let found = fs::read_to_string(path);
    print(found.unwrap_or_else(|error| error.raw_os_error().unwrap_or(0).to_string()))?;
    Ok(Status::SUCCESS)
}

fn run_probe(
    mount: &Path,
    expected: &str,
    prepare: impl FnOnce(&mut Command),
) -> Result<(), Failure> {
    let mut command = exec::own_binary();
    command.arg("probe").arg(mount.join(CONTROL_FILE)).current_dir("/").stdin(Stdio::null());
    prepare(&mut command);
    let output = command.output().context("cannot start a program")?;
    let [answer, errors] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    if !output.status.success() || !errors.is_empty() {
        let (status, errors) = (output.status, errors.trim());
        return Err(Failure::new(format_args!(
            "a program under the library failed ({status}): {errors}"
        )));
    }
    if answer != expected {
        let got = answer
            .parse()
            .map_or(answer.to_string(), |errno| io::Error::from_raw_os_error(errno).to_string());
        return Err(Failure::new(format_args!(
            "a program under the library did not reach the mount: {got}"
        )));
    }
    Ok(())
}

/// With no instance, only a call that was caught gives ENOTCONN.
fn patching(library: &Path, mount: &Path) -> Result<String, Failure> {
    let preloads = library::preloads().into_iter().chain([library.into()]);
    let preloads = std::env::join_paths(preloads).context("LD_PRELOAD")?;
    run_probe(mount, &libc::ENOTCONN.to_string(), |command| {
        command.env("LD_PRELOAD", preloads).env("FAASFS_MOUNT", mount);
    })?;
    Ok(format!("calls on {} are caught", mount.display()))
}

/// Reading the control file crosses the shared memory both ways, and needs no backend.
fn shared_memory(options: &InstanceOptions, library: &Path) -> Result<String, Failure> {
    let mut instance =
        Instance::start(instance::configure(options, Arc::new(NoBackend), Vec::new()))?;
    let attempt = instance.attempt()?;
    run_probe(&options.mount, "none\n", |command| attempt.prepare(command, library))?;
    Ok("a program and a local server can talk".into())
}

struct NoBackend;

impl Dial for NoBackend {
    fn dial(&self) -> io::Result<Socket> {
        Ok(Socket::Unix(UnixStream::pair()?.0))
    }

    fn describe(&self) -> String {
        "a backend".into()
    }
}

/// The store's folder, or the one in which it would be created.
fn nearest_existing(path: &Path) -> &Path {
    path.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok()).unwrap_or(path)
}

fn store(options: &InstanceOptions, path: &Path) -> Result<String, Failure> {
    instance::backend(options)?;
    let folder = nearest_existing(path);
    let usable =
        access(&folder.join("."), AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK);
    usable.map_err(io::Error::from).context(folder.display())?;
    let state = if crate::store::exists(path) { "" } else { " will be created on first use" };
    Ok(format!("{}{state}", path.display()))
}

/// A store that does not exist yet is tried out in a folder beside it. Its backend exits when that
/// is deleted.
fn backend_of_store(path: &Path, volume: &str) -> Result<String, Failure> {
    if crate::store::exists(path) {
        return backend(Arc::new(OnDemand::new(path.into())), volume);
    }
    let trial =
        tempfile::Builder::new().prefix(".faasfs-doctor-").tempdir_in(nearest_existing(path));
    let trial = trial.context("cannot create a trial store")?;
    backend(Arc::new(OnDemand::new(trial.path().into())), volume)?;
    trial.close().context("cannot delete the trial store")?;
    Ok("one starts and answers on a trial store".into())
}

fn backend(dial: Arc<dyn Dial>, volume: &str) -> Result<String, Failure> {
    stats::ask(dial.clone(), None, volume).map(|_| format!("{} answers", dial.describe()))
}
