//! Which instance this process belongs to, and its shared memory.
//!
//! The memory is only mapped when the mount is first used, so other programs start quickly.
#![allow(unsafe_code)]

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use faasfs_ipc::limits::PATH_BYTES;
use faasfs_ipc::{InstanceAddress, LAYOUT_VERSION, ParseError, Region, Shared};
use linux_raw_sys::general::*;

use crate::context::Context;
use crate::errno::{ENOTCONN, Result, require};
use crate::{member, report, sys, user};

const DEFAULT_MOUNT: &[u8] = b"/mnt/faasfs";
pub const LIBRARY_PATH: &[u8] = b"LD_LIBRARY_PATH";
/// What a library path that `exec` added is renamed to, once the loader has read it.
pub const SPENT_LIBRARY_PATH: &[u8] = b"FAASFS_RUN_PATH";
const _: () = assert!(LIBRARY_PATH.len() == SPENT_LIBRARY_PATH.len());

pub struct Instance {
    /// With no instance, only the mount is set.
    pub address: InstanceAddress<'static>,
    pub library: &'static [u8],
    /// Whether the preload came from `faasfs env`.
    pub is_hand_set: bool,
    /// The path of the mount's first ancestor that the host lacks, or of the mount.
    pub top: &'static [u8],
    /// Its last component. A path without it can only reach the mount through a symlink.
    pub top_name: &'static [u8],
}

static mut INSTANCE: Option<Instance> = None;
/// Programs overwrite their environment, so the mount's path is copied out of it.
static mut MOUNT: [u8; PATH_BYTES] = [0; PATH_BYTES];
/// Where the session and the cache are mapped, by [`Region`].
static MAPPED: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// Called once, before any system call is intercepted, while there is one thread.
pub fn init(environment: impl Iterator<Item = &'static [u8]>, library: &'static [u8]) {
    let (mut instance, mut mount, mut last_two) = (None, None, [&[][..]; 2]);
    let mut is_hand_set = false;
    for variable in environment {
        instance = instance.or(value_of(variable, InstanceAddress::VARIABLE.as_bytes()));
        mount = mount.or(value_of(variable, b"FAASFS_MOUNT"));
        is_hand_set |= value_of(variable, b"FAASFS_ENV").is_some();
        last_two = [last_two[1], variable];
    }
    if value_of(last_two[0], InstanceAddress::VARIABLE.as_bytes())
        .and(value_of(last_two[1], LIBRARY_PATH))
        .is_some()
    {
        let _ = user::write(last_two[1].as_ptr() as usize, SPENT_LIBRARY_PATH);
    }
    let mut address = match instance.filter(|text| !text.is_empty()).map(InstanceAddress::parse) {
        Some(Ok(address)) => address,
        Some(Err(ParseError::OtherVersion)) => {
            report::die(&[library, b" and the running instance are of different versions"])
        }
        Some(Err(ParseError::Malformed)) => {
            report::die(&[b"the value of FAASFS_INSTANCE is damaged"])
        }
        None => unattached(mount.filter(|mount| !mount.is_empty()).unwrap_or(DEFAULT_MOUNT)),
    };
    // SAFETY: nothing else runs yet, and neither static is written again.
    unsafe {
        let space = &raw mut MOUNT;
        let Some(copy) = (&mut *space).get_mut(..address.mount.len()) else {
            report::die(&[b"the mount's path is too long"]);
        };
        copy.copy_from_slice(address.mount);
        address.mount = copy;
        let top = address.mount.get(..address.top_len as usize).unwrap_or(address.mount);
        let top_name = top.rsplit(|byte| *byte == b'/').next().unwrap_or(top);
        (&raw mut INSTANCE).write(Some(Instance { address, library, is_hand_set, top, top_name }));
    }
    member::resume(Context::start(&address), address.process);
}

/// What follows `NAME=`.
pub fn value_of<'a>(variable: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    variable.strip_prefix(name)?.strip_prefix(b"=")
}

fn unattached(mut mount: &'static [u8]) -> InstanceAddress<'static> {
    while let Some(shorter) = mount.strip_suffix(b"/") {
        mount = shorter;
    }
    if !mount.starts_with(b"/") {
        report::die(&[b"FAASFS_MOUNT must be an absolute path other than /"]);
    }
    InstanceAddress { mount, top_len: mount.len() as u32, ..InstanceAddress::default() }
}

#[inline]
pub fn get() -> &'static Instance {
    let instance = &raw const INSTANCE;
    // SAFETY: `init` has set it before any call can come here, and it never changes.
    unsafe { (*instance).as_ref().unwrap_unchecked() }
}

impl Instance {
    pub fn exists(&self) -> bool {
        self.address.server_pid != 0
    }

    /// What is left of an absolute path that plainly starts at the top.
    #[inline]
    pub fn strip_top<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        path.strip_prefix(self.top).filter(|rest| matches!(rest.first(), None | Some(b'/')))
    }

    /// Whether `fd` is this region, or for the placeholder, any descriptor of it.
    pub fn is(&self, region: Region, fd: u32) -> bool {
        let kind = if region == Region::Placeholder { S_IFDIR } else { S_IFREG };
        let ino = self.address.inherited[region as usize].ino;
        sys::status(fd).is_ok_and(|status| status.st_ino == ino && status.st_mode & S_IFMT == kind)
    }

    /// The shared memory, if it has been mapped.
    #[inline]
    pub fn shared(&self) -> Option<Shared<'static>> {
        // The session is published last.
        let (session, cache) = (MAPPED[0].load(Acquire), MAPPED[1].load(Acquire));
        // SAFETY: `map` made both with this geometry's sizes, and they are never unmapped.
        (session != 0).then(|| unsafe { Shared::at(session, cache, self.address.geometry) })
    }

    pub fn attach(&self, context: &Context) -> Result<Shared<'static>> {
        require(self.exists(), ENOTCONN)?;
        context.recover_internal_descriptors()?;
        let geometry = self.address.geometry;
        map(context, Region::Cache, geometry.cache_region_bytes(), PROT_READ)?;
        map(context, Region::Session, geometry.session_region_bytes(), PROT_READ | PROT_WRITE)?;
        self.shared()
            .filter(|shared| shared.session.header.version() == LAYOUT_VERSION)
            .ok_or(ENOTCONN)
    }
}

/// Threads may race: the loser unmaps its own copy.
fn map(context: &Context, region: Region, len: usize, protection: u32) -> Result<()> {
    let published = &MAPPED[usize::from(region != Region::Session)];
    if published.load(Acquire) == 0 {
        let address = sys::map(len, protection, MAP_SHARED, context.internal(region))?;
        // A core dump would touch, and so allocate, every page.
        let _ = sys::call(__NR_madvise, [address, len, MADV_DONTDUMP as usize]);
        if published.compare_exchange(0, address, AcqRel, Acquire).is_err() {
            sys::unmap(address, len);
        }
    }
    Ok(())
}
