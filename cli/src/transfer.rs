//! `faasfs import` and `faasfs export`. Each runs a worker as one transaction, which copies entries
//! between the volume and a folder or an archive with ordinary system calls.
//!
//! The worker must make those calls through libc. rustix, and so tempfile, bypass the library.

mod archive;
mod destination;
mod entry;
mod folder;
mod omissions;
mod progress;
mod volume_path;
mod walk;
mod worker;
mod xattrs;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, mem};

use clap::ValueEnum;
use faasfs_local_server::CachePolicy;
use faasfs_proto::wire::VolumeRequest;

use crate::args::{
    InstanceFlags, InstanceOptions, RunOptions, Source, VolumeOptions, resolve_existing,
};
use crate::remote::Remote;
use crate::status::{Context, Failure, Status};
use crate::{exec, library, run};
use destination::Destination;
use worker::{Job, Task};

/// The name of standard input or output.
const STREAM: &str = "-";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy a folder or a tar archive into the volume, as one transaction
    Import {
        #[command(flatten)]
        instance: InstanceFlags,
        /// Give everything to the volume's owner, whoever owns it in SRC
        #[arg(long)]
        own: bool,
        /// A folder on the host, a tar archive, or - for one on standard input
        #[arg(value_name = "SRC")]
        source: PathBuf,
        /// The folder in the volume that takes SRC's contents [default: its root]
        path: Option<PathBuf>,
    },
    /// Copy one snapshot of the volume to a folder or a tar archive
    Export {
        #[command(flatten)]
        instance: InstanceFlags,
        /// Write a tar archive, even if DEST does not end in .tar
        #[arg(long)]
        tar: bool,
        /// A new or empty folder, a new NAME.tar, or - for an archive on standard output
        #[arg(value_name = "DEST")]
        destination: PathBuf,
        /// What to copy from the volume [default: its root]
        path: Option<PathBuf>,
    },
    #[command(hide = true)]
    TransferWorker(Job),
}

pub fn run(command: Command) -> Result<Status, Failure> {
    match command {
        Command::Import { instance, own, source, path } => {
            library::refuse_if_preloaded("import")?;
            import(instance.resolve(false)?, &source, &path.unwrap_or_default(), own)
        }
        Command::Export { instance, tar, destination, path } => {
            library::refuse_if_preloaded("export")?;
            export(instance.resolve(false)?, &destination, &path.unwrap_or_default(), tar)
        }
        Command::TransferWorker(job) => job.work().map(|()| Status::SUCCESS),
    }
}

fn import(
    instance: InstanceOptions,
    source: &Path,
    path: &Path,
    own: bool,
) -> Result<Status, Failure> {
    let found = if source == Path::new(STREAM) {
        if io::stdin().is_terminal() {
            return Err(Failure::new("standard input is a terminal; pipe a tar archive into it"));
        }
        io::stdin().as_fd().try_clone_to_owned().and_then(|input| fs::File::from(input).metadata())
    } else {
        fs::metadata(source)
    };
    let found = found.context(format_args!("cannot read {} on the host", source.display()))?;
    if found.is_dir() {
        let folder = fs::canonicalize(source).map_err(|error| error.to_string());
        folder
            .and_then(|folder| require_settled(&folder, &instance.volume))
            .context(format_args!("cannot import {}", source.display()))?;
    }
    let task = if own { Task::ImportAsOwner } else { Task::Import };
    let mut options = worker_options(instance, task, source, path);
    options.label = Some(label("import", source, path));
    if !found.is_dir() && !found.is_file() {
        // To run again, the whole stream would have to be kept.
        options.retries = 0;
    }
    let result = run::run(options);
    progress::clear_line();
    result
}

fn require_settled(folder: &Path, volume: &VolumeOptions) -> Result<(), String> {
    if let Source::Store(store) = &volume.source
        && resolve_existing(store).starts_with(folder)
    {
        return Err(format!("it holds the store, {}, which the import changes", store.display()));
    }
    destination::sign_of_incompleteness(folder).map_or(Ok(()), |sign| {
        Err(format!("it is an unfinished export; to import it anyway, rename {}", sign.display()))
    })
}

fn export(
    mut instance: InstanceOptions,
    named: &Path,
    path: &Path,
    tar: bool,
) -> Result<Status, Failure> {
    let destination = Destination::choose(named, tar, &instance.mount)?;
    require_existing(&instance.volume)?;
    // Reads are then of the newest version, and cannot turn out to be invalid afterwards.
    instance.cache_policy = CachePolicy::Lazy;
    instance.read_only = true;
    let mut options = worker_options(instance, destination.task(), destination.written(), path);
    options.label = Some(label("export", named, path));
    options.retries = 0;
    let result = run::run(options).and_then(|status| match status {
        Status::SUCCESS => destination.publish().map(|()| status),
        _ => Ok(status),
    });
    progress::clear_line();
    if !matches!(result, Ok(Status::SUCCESS)) {
        destination.discard();
    }
    result
}

/// A run would create it, and a typing error would give an empty backup.
fn require_existing(volume: &VolumeOptions) -> Result<(), Failure> {
    let request = VolumeRequest { volume: volume.name.clone() };
    let mut remote = Remote::to_existing(volume)?;
    remote.ask(async |control| control.list_snapshots(request.clone()).await).map(drop)
}

/// The worker gets a mount path of its own, so that the user's hides nothing of the host from it.
fn worker_options(
    mut instance: InstanceOptions,
    task: Task,
    host: &Path,
    path: &Path,
) -> RunOptions {
    instance.overrides_permissions = true;
    let private = PathBuf::from(format!("/.faasfs-{:08x}", fastrand::u32(..)));
    let mount = mem::replace(&mut instance.mount, private.clone());
    let task = task.to_possible_value().map(|value| value.get_name().to_owned());
    let mut arguments: Vec<OsString> = vec!["transfer-worker".into(), "--".into()];
    arguments.extend([task.unwrap_or_default().into(), private.into(), mount.into(), host.into()]);
    // An empty argument would be refused.
    arguments.push(if path.as_os_str().is_empty() { ".".into() } else { path.into() });
    RunOptions::of(instance, exec::own_binary().get_program().into(), arguments)
}

fn label(verb: &str, host: &Path, path: &Path) -> Vec<u8> {
    let words = ["faasfs".as_ref(), verb.as_ref(), host.as_os_str(), path.as_os_str()];
    let words = words.into_iter().filter(|word| !word.is_empty());
    words.map(OsStrExt::as_bytes).collect::<Vec<_>>().join(&b' ')
}
