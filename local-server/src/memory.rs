//! The shared regions, and the descriptors by which programs inherit them.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use faasfs_ipc::{Geometry, Inherited, Shared};
use memmap2::{MmapOptions, MmapRaw};
use nix::fcntl::{FcntlArg, FdFlag, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit};

use crate::error::{Error, HostResult};

/// Inherited descriptors sit just under this or the process's limit, out of scripts' way.
const HIGHEST_DESCRIPTOR: u64 = 1024;
const DESCRIPTOR_HEADROOM: u64 = 16;

struct Region {
    file: File,
    mapping: MmapRaw,
}

impl Region {
    fn create(name: &str, len: usize, seals: SealFlag) -> Result<Region, Error> {
        let create = || -> std::io::Result<Region> {
            let memfd = memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?;
            let file = out_of_the_way(memfd)?;
            set_len(&file, len as u64)?;
            let mapping = MmapOptions::new().len(len).map_raw(&file)?;
            // Shrinking would turn our own accesses into SIGBUS.
            fcntl(
                &file,
                FcntlArg::F_ADD_SEALS(seals | SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_SEAL),
            )?;
            Ok(Region { file, mapping })
        };
        create().when_trying_to("create shared memory")
    }
}

/// Fails where the kernel would send SIGXFSZ.
pub fn set_len(file: &File, len: u64) -> std::io::Result<()> {
    if getrlimit(Resource::RLIMIT_FSIZE)?.0 < len {
        return Err(std::io::Error::other("the file size limit (ulimit -f) is too low"));
    }
    file.set_len(len)
}

fn out_of_the_way(fd: OwnedFd) -> std::io::Result<File> {
    let limit = getrlimit(Resource::RLIMIT_NOFILE)?.0.min(HIGHEST_DESCRIPTOR);
    let lowest = limit.saturating_sub(DESCRIPTOR_HEADROOM).max(3);
    let moved = fcntl(&fd, FcntlArg::F_DUPFD_CLOEXEC(lowest as i32))?;
    // SAFETY: the descriptor was just made, and nothing else owns it.
    Ok(unsafe { File::from_raw_fd(moved) })
}

/// What outlives attempts.
pub struct InstanceMemory {
    pub geometry: Geometry,
    cache: Region,
    placeholder: File,
}

impl InstanceMemory {
    pub fn create(total_bytes: u64) -> Result<InstanceMemory, Error> {
        let geometry = Geometry::for_total_bytes(total_bytes);
        // Our own mapping stays writable; no later one can be.
        let cache = Region::create(
            "faasfs-cache",
            geometry.cache_region_bytes(),
            SealFlag::F_SEAL_FUTURE_WRITE,
        )?;
        let deleted_directory = || {
            let directory = tempfile::Builder::new().prefix("faasfs-placeholder-").tempdir()?;
            let opened = File::open(&directory)?;
            // A process that has dropped its privileges must still be able to enter it.
            opened.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o555))?;
            std::fs::remove_dir(directory.keep())?;
            out_of_the_way(opened.into())
        };
        let placeholder =
            deleted_directory().when_trying_to("use the temporary folder (TMPDIR)")?;
        Ok(InstanceMemory { geometry, cache, placeholder })
    }
}

/// What one attempt's processes share.
pub struct SessionMemory {
    pub instance: Arc<InstanceMemory>,
    session: Region,
    read_only: File,
}

impl SessionMemory {
    pub fn create(instance: Arc<InstanceMemory>) -> Result<SessionMemory, Error> {
        let session = Region::create(
            "faasfs-session",
            instance.geometry.session_region_bytes(),
            SealFlag::empty(),
        )?;
        let reopened = File::open(format!("/proc/self/fd/{}", session.file.as_raw_fd()));
        let read_only = reopened
            .or_else(|_| session.file.try_clone())
            .and_then(|file| out_of_the_way(file.into()))
            .when_trying_to("create shared memory")?;
        // This lock tells programs that the server lives. Closing any copy of the descriptor
        // would drop it, so none is made from here on.
        fcntl(&session.file, FcntlArg::F_SETLK(&byte_lock(0)))
            .when_trying_to("lock shared memory")?;
        Ok(SessionMemory { instance, session, read_only })
    }

    pub fn shared(&self) -> Shared<'_> {
        let (session, cache) = (&self.session.mapping, &self.instance.cache.mapping);
        // SAFETY: both were mapped with this geometry's sizes, and live as long as `self`.
        unsafe {
            Shared::at(session.as_ptr() as usize, cache.as_ptr() as usize, self.instance.geometry)
        }
    }

    pub fn file(&self) -> &File {
        &self.session.file
    }

    /// The pid, as we see it, of the process that holds the lock on `byte`.
    pub fn lock_holder(&self, byte: u32) -> Option<u32> {
        let mut lock = byte_lock(byte);
        fcntl(self.file(), FcntlArg::F_GETLK(&mut lock)).ok()?;
        (i32::from(lock.l_type) != libc::F_UNLCK).then_some(lock.l_pid as u32)
    }

    /// In the order of [`faasfs_ipc::Region`].
    pub fn inherited(&self) -> Result<[Inherited; 4], Error> {
        let describe = |file: &File| {
            let fd = file.as_raw_fd() as u32;
            let ino = file.metadata().when_trying_to("inspect shared memory")?.ino();
            Ok::<_, Error>(Inherited { fd, server_fd: fd, ino })
        };
        Ok([
            describe(self.file())?,
            describe(&self.instance.cache.file)?,
            describe(&self.instance.placeholder)?,
            describe(&self.read_only)?,
        ])
    }
}

/// Lets `command`, and no other child of ours, keep these descriptors.
pub fn pass_on(inherited: [Inherited; 4], command: &mut Command) {
    let keep_open = move || {
        for Inherited { fd, .. } in inherited {
            // SAFETY: only borrowed for this call, which fails harmlessly if it is closed.
            let fd = unsafe { BorrowedFd::borrow_raw(fd as i32) };
            fcntl(fd, FcntlArg::F_SETFD(FdFlag::empty()))?;
        }
        Ok(())
    };
    // SAFETY: the closure only calls fcntl, which is safe between fork and exec.
    unsafe { command.pre_exec(keep_open) };
}

fn byte_lock(byte: u32) -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: byte.into(),
        l_len: 1,
        l_pid: 0,
    }
}
