//! The process that does the copying, inside the transaction.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::syncfs;

use super::entry::{Entry, Kind, Name, Owner, Sink};
use super::folder::Folder;
use super::progress::{self, Progress};
use super::volume_path::{self, CONTROL};
use super::{STREAM, archive, destination, walk};
use crate::status::{Context, Failure};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Task {
    Import,
    ImportAsOwner,
    ExportToStream,
    ExportToNewArchive,
    ExportToNewFolder,
    ExportToEmptyFolder,
}

#[derive(clap::Args)]
pub struct Job {
    task: Task,
    /// Where this process sees the volume.
    root: PathBuf,
    /// Where the user's programs see it.
    mount: PathBuf,
    host: PathBuf,
    path: PathBuf,
}

impl Job {
    pub fn work(self) -> Result<(), Failure> {
        // A descriptor stays open for each level of the tree.
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        }
        // Without the library there is no such folder, and an import would make it on the host.
        fs::metadata(&self.root).context("cannot reach the volume")?;
        let in_volume = format!("{} in the volume", self.path.display());
        let top = volume_path::resolve(&self.root, &self.mount, &self.path).context(&in_volume)?;
        if let Task::Import | Task::ImportAsOwner = self.task {
            let top_owner =
                fs::metadata(&top).ok().map(|it| Owner { uid: it.uid(), gid: it.gid() });
            let folder = fs::create_dir_all(&top).and_then(|()| Folder::open(&top));
            let folder = folder.context(format_args!("cannot make the folder {in_volume}"))?;
            let owner = (self.task == Task::ImportAsOwner).then(Owner::launcher);
            return self.import(Admission { folder, is_root: top == self.root, owner, top_owner });
        }
        top.symlink_metadata().context(&in_volume)?;
        match self.task {
            Task::ExportToStream | Task::ExportToNewArchive => self.export_archive(&top),
            _ => self.export_folder(&top),
        }
    }

    fn import(&self, mut sink: Admission) -> Result<(), Failure> {
        let is_stream = self.host == Path::new(STREAM);
        if !is_stream && self.host.is_dir() {
            let progress = Progress::start("importing", || walk::measure(&self.host));
            walk::copy(&self.host, &progress, &mut sink)?;
            progress.end();
        } else {
            let input = if is_stream { duplicate(io::stdin()) } else { File::open(&self.host) };
            let source = if is_stream { Path::new("standard input") } else { &self.host };
            let unreadable = format!("cannot read {}", source.display());
            let input = input.context(&unreadable)?;
            let size = || Some(input.metadata().ok().filter(|found| found.is_file())?.len());
            let progress = Progress::start("importing", size);
            let omissions = archive::read(progress.count(input), &unreadable, &mut sink)?;
            progress.end();
            omissions.warn();
        }
        sink.folder.finish()?.warn();
        progress::announce("committing");
        Ok(())
    }

    fn export_archive(&self, top: &Path) -> Result<(), Failure> {
        let output = match self.task {
            Task::ExportToNewArchive => File::create_new(&self.host),
            _ if self.host == Path::new(STREAM) => duplicate(io::stdout()),
            _ => File::options().write(true).open(&self.host),
        };
        let output = output.context(self.unwritable())?;
        let mut writer = archive::Writer::new(&output);
        let progress = Progress::start("exporting", || walk::measure(top));
        walk::copy(top, &progress, &mut writer)?;
        progress.end();
        writer.finish().context("cannot write the archive")?.warn();
        if output.metadata().is_ok_and(|found| found.is_file()) {
            progress::announce("syncing");
            output.sync_all().context("cannot write the archive")?;
        }
        Ok(())
    }

    fn export_folder(&self, top: &Path) -> Result<(), Failure> {
        let is_new = self.task == Task::ExportToNewFolder;
        let mark = (!is_new).then(|| self.host.join(destination::incomplete_name()));
        let prepare = || {
            match &mark {
                Some(mark) => File::create_new(mark).map(drop)?,
                None => fs::create_dir(&self.host)?,
            }
            let handle = File::open(&self.host)?;
            handle.sync_all()?;
            io::Result::Ok((handle, Folder::open(&self.host)?))
        };
        let (handle, mut folder) = prepare().context(self.unwritable())?;
        let progress = Progress::start("exporting", || walk::measure(top));
        walk::copy(top, &progress, &mut folder)?;
        progress.end();
        if !is_new {
            folder.leave_top_alone();
        }
        let sync = || syncfs(&handle).map_err(io::Error::from).context(self.unwritable());
        let omissions = folder.finish()?;
        if let Some(mark) = &mark {
            sync()?;
            fs::remove_file(mark).context(self.unwritable())?;
        }
        omissions.warn();
        progress::announce("syncing");
        sync()
    }

    fn unwritable(&self) -> String {
        format!("cannot write {}", self.host.display())
    }
}

fn duplicate(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

/// Applies an import's own rules to each entry.
struct Admission {
    folder: Folder,
    is_root: bool,
    owner: Option<Owner>,
    /// Of a PATH that exists. To give that away could lock its users out of what it held before.
    top_owner: Option<Owner>,
}

impl Sink for Admission {
    fn add(&mut self, mut entry: Entry, data: &mut dyn Read) -> Result<(), Failure> {
        let is_control = |name: &Name| name.parts().first().is_some_and(|&part| part == CONTROL);
        let links_to_control = matches!(&entry.kind, Kind::HardLink(first) if is_control(first));
        if self.is_root && (is_control(&entry.name) || links_to_control) {
            return Err(Failure::new(format_args!(
                "cannot copy {}: the name {CONTROL} is reserved at the volume's root",
                entry.name
            )));
        }
        let kept = self.top_owner.filter(|_| entry.name.is_top());
        entry.attributes.owner = self.owner.or(kept).unwrap_or(entry.attributes.owner);
        self.folder.add(entry, data)
    }
}
