//! The library's state for one process, and for children that share its memory.
//!
//! A vfork child runs in its parent's memory, as the thread that made it. It gets a context of
//! its own, found by that thread's id. No hook runs when it execs, so whether that thread is now
//! the child or the parent again is told by its pid.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use faasfs_ipc::{InstanceAddress, Region, digits};
use linux_raw_sys::general::*;

use crate::errno::{EAGAIN, ENOTCONN, Result, require};
use crate::scratch::Text;
use crate::{arch, instance, member, sys};

const NO_DESCRIPTOR: u32 = u32::MAX;
/// Threads of one process that can be starting a child at once.
const MAX_CHILDREN: usize = 256;
/// A child that has made no call by the time its parent thread has made this many never will.
const CALLS_BEFORE_GIVING_UP: u32 = 256;

pub struct Context {
    /// The token of this process's record in the session, or zero.
    pub token: AtomicU32,
    pub umask: AtomicU32,
    /// `RLIMIT_FSIZE`.
    pub size_limit: AtomicU64,
    /// The inherited descriptors, by [`Region`], which the program must not see.
    internal: [AtomicU32; Region::ALL.len()],
    /// The address and length of memory that an `exec` in progress needs.
    pub exec_memory: [AtomicUsize; 2],
}

struct Child {
    /// Zero while the entry is free.
    thread: AtomicUsize,
    parent_pid: AtomicU32,
    parent_tid: AtomicU32,
    /// Zero until the child makes its first call.
    pid: AtomicU32,
    shares_memory: AtomicBool,
    parent_calls: AtomicU32,
    context: Context,
}

static MAIN: Context = Context::new();
static CHILDREN: [Child; MAX_CHILDREN] = [const { Child::new() }; MAX_CHILDREN];
static CHILD_COUNT: AtomicU32 = AtomicU32::new(0);
/// No entry at or above this has been used.
static CHILD_LIMIT: AtomicUsize = AtomicUsize::new(0);

impl Context {
    const fn new() -> Context {
        Context {
            token: AtomicU32::new(0),
            umask: AtomicU32::new(0),
            size_limit: AtomicU64::new(0),
            internal: [const { AtomicU32::new(0) }; Region::ALL.len()],
            exec_memory: [const { AtomicUsize::new(0) }; 2],
        }
    }

    pub fn start(address: &InstanceAddress) -> &'static Context {
        for (internal, inherited) in MAIN.internal.iter().zip(address.inherited) {
            internal
                .store(if address.server_pid == 0 { NO_DESCRIPTOR } else { inherited.fd }, Relaxed);
        }
        // The mask can only be read by setting it, which is safe only now, with one thread.
        let umask = sys::call(__NR_umask, [0]).unwrap_or(0);
        let _ = sys::call(__NR_umask, [umask]);
        MAIN.umask.store(umask as u32, Relaxed);
        &MAIN
    }

    #[inline]
    pub fn current() -> &'static Context {
        if CHILD_COUNT.load(Relaxed) == 0 { &MAIN } else { among_children() }
    }

    pub fn is_vfork_child(&self) -> bool {
        !core::ptr::eq(self, &MAIN)
    }

    fn copy_from(&self, other: &Context, token: u32) {
        self.umask.store(other.umask.load(Relaxed), Relaxed);
        self.size_limit.store(other.size_limit.load(Relaxed), Relaxed);
        Region::ALL
            .into_iter()
            .for_each(|region| self.set_internal(region, other.internal(region)));
        self.exec_memory[0].store(0, Relaxed);
        self.token.store(token, Release);
    }

    /// In the child of a `fork`, which has memory of its own and only this thread.
    pub fn become_main(&self, token: u32) -> &'static Context {
        MAIN.copy_from(self, token);
        children().for_each(|child| child.thread.store(0, Relaxed));
        CHILD_COUNT.store(0, Relaxed);
        &MAIN
    }

    /// Before a `vfork`, or a `clone` onto a new stack. `token` is the record reserved for it.
    pub fn expect_child(&self, token: u32, shares_memory: bool) -> Result<()> {
        let (thread, pid) = (arch::thread_id(), sys::pid());
        let is_stale = |child: &&Child| {
            child.parent_pid.load(Relaxed) == pid && child.thread.load(Acquire) == thread
        };
        children().filter(is_stale).for_each(Child::retire);
        let claim = || {
            CHILDREN.iter().position(|child| {
                child.thread.compare_exchange(0, thread, Acquire, Relaxed).is_ok()
            })
        };
        let index = claim().or_else(|| {
            children().filter(|child| child.has_lost_its_thread()).for_each(Child::retire);
            claim()
        });
        let child = index.and_then(|index| CHILDREN.get(index)).ok_or(EAGAIN)?;
        child.parent_pid.store(pid, Relaxed);
        child.parent_tid.store(sys::call(__NR_gettid, [])? as u32, Relaxed);
        child.pid.store(0, Relaxed);
        child.parent_calls.store(0, Relaxed);
        child.shares_memory.store(shares_memory, Relaxed);
        child.context.copy_from(self, token);
        CHILD_LIMIT.fetch_max(index.unwrap_or(0) + 1, Release);
        CHILD_COUNT.fetch_add(1, Release);
        Ok(())
    }
}

/// The descriptors that the library inherits.
impl Context {
    #[inline]
    pub fn internal(&self, region: Region) -> u32 {
        self.internal[region as usize].load(Relaxed)
    }

    pub fn set_internal(&self, region: Region, fd: u32) {
        self.internal[region as usize].store(fd, Relaxed);
    }

    /// Which of ours `fd` is, if any.
    #[inline]
    pub fn region_at(&self, fd: u32) -> Option<Region> {
        Region::ALL
            .into_iter()
            .find(|region| self.internal(*region) == fd)
            .filter(|region| self.still_has(*region))
    }

    /// A program out of our reach may have closed it, and the number may now be somebody's file.
    #[cold]
    fn still_has(&self, region: Region) -> bool {
        let is_intact = instance::get().is(region, self.internal(region));
        if !is_intact {
            self.set_internal(region, NO_DESCRIPTOR);
        }
        is_intact
    }

    /// In increasing order.
    pub fn internal_descriptors(&self) -> impl Iterator<Item = u32> {
        let mut descriptors = Region::ALL.map(|region| {
            if self.still_has(region) { self.internal(region) } else { NO_DESCRIPTOR }
        });
        descriptors.sort_unstable();
        descriptors.into_iter().filter(|fd| *fd != NO_DESCRIPTOR)
    }

    /// Reopens any that were lost, through the server's own.
    pub fn recover_internal_descriptors(&self) -> Result<()> {
        let instance = instance::get();
        for region in Region::ALL.into_iter().filter(|region| !self.still_has(*region)) {
            let server_fd = instance.address.inherited[region as usize].server_fd;
            let (mut pid, mut fd, mut space) = ([0; 20], [0; 20], [0; 64]);
            let parts = [
                b"/proc/",
                digits(instance.address.server_pid.into(), &mut pid),
                b"/fd/",
                digits(server_fd.into(), &mut fd),
            ];
            let access = if region == Region::Session { O_RDWR } else { O_RDONLY };
            let path = Text::of(&mut space, &parts)?;
            let opened = sys::open(AT_FDCWD, path.address(), access | O_CLOEXEC | O_NONBLOCK)
                .or(Err(ENOTCONN))?;
            let moved = require(instance.is(region, opened), ENOTCONN)
                .and_then(|()| copy_out_of_the_way(opened, server_fd));
            sys::close(opened);
            self.set_internal(region, moved?);
        }
        Ok(())
    }
}

/// Copies `fd` to a free number near `wanted`, or else to a low one.
pub fn copy_out_of_the_way(fd: u32, wanted: u32) -> Result<u32> {
    let copy = |lowest: u32| sys::fcntl(fd, F_DUPFD, lowest as usize);
    Ok(copy(wanted).or_else(|_| copy(wanted / 2)).or_else(|_| copy(3))? as u32)
}

fn children() -> impl Iterator<Item = &'static Child> + Clone {
    CHILDREN.iter().take(CHILD_LIMIT.load(Acquire))
}

#[cold]
fn among_children() -> &'static Context {
    let thread = arch::thread_id();
    let mine = children().filter(|child| child.thread.load(Acquire) == thread);
    if mine.clone().next().is_none() {
        return &MAIN;
    }
    let pid = sys::pid();
    let mut is_known = false;
    for child in mine.clone().filter(|child| child.parent_pid.load(Relaxed) == pid) {
        is_known = true;
        child.notice_parent();
    }
    if let Some(child) = mine.clone().find(|child| child.pid.load(Relaxed) == pid) {
        return &child.context;
    }
    match mine.clone().find(|child| child.pid.load(Relaxed) == 0) {
        Some(child) if !is_known => child.adopt(pid),
        _ => &MAIN,
    }
}

impl Child {
    const fn new() -> Child {
        Child {
            thread: AtomicUsize::new(0),
            parent_pid: AtomicU32::new(0),
            parent_tid: AtomicU32::new(0),
            pid: AtomicU32::new(0),
            shares_memory: AtomicBool::new(false),
            parent_calls: AtomicU32::new(0),
            context: Context::new(),
        }
    }

    fn adopt(&'static self, pid: u32) -> &'static Context {
        self.pid.store(pid, Relaxed);
        let token = self.context.token.load(Relaxed);
        let context = if self.shares_memory.load(Relaxed) {
            &self.context
        } else {
            self.context.become_main(token)
        };
        member::adopt(context, true);
        context
    }

    /// The parent is making a call: after the child, or in a signal handler just before it.
    fn notice_parent(&self) {
        if self.pid.load(Relaxed) != 0
            || !self.shares_memory.load(Relaxed)
            || self.parent_calls.fetch_add(1, Relaxed) > CALLS_BEFORE_GIVING_UP
        {
            self.retire();
        }
    }

    fn has_lost_its_thread(&self) -> bool {
        let ids = [&self.parent_pid, &self.parent_tid].map(|id| id.load(Relaxed) as usize);
        sys::call(__NR_tgkill, [ids[0], ids[1], 0]).is_err()
    }

    fn retire(&self) {
        let _quiet = sys::Quiet::new();
        if self.thread.load(Acquire) == 0 {
            return;
        }
        let [address, len] = &self.context.exec_memory;
        if address.load(Relaxed) != 0 {
            sys::unmap(address.swap(0, Relaxed), len.load(Relaxed));
        }
        if self.pid.load(Relaxed) == 0 && self.shares_memory.load(Relaxed) {
            member::abandon(self.context.token.load(Relaxed));
        }
        self.thread.store(0, Release);
        CHILD_COUNT.fetch_sub(1, Release);
    }
}
