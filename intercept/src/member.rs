//! A process's record in the session: joining, and carrying it through `fork` and `exec`.

use core::num::NonZeroU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};

use faasfs_ipc::limits::MAX_GROUPS;
use faasfs_ipc::{
    Custody, DescriptionId, Life, Phase, Process, ProcessTables, Region, Shared, Token,
};
use linux_raw_sys::general::*;

use crate::context::Context;
use crate::errno::{EAGAIN, EMFILE, ENOTCONN, Result, require};
use crate::{instance, report, server, sys};

/// How often to look for a free record, with the server sweeping in between.
const CLAIM_TRIES: u32 = 200;
const PROCESS_NAME_BYTES: usize = 15;
const PR_SET_NAME: usize = 15;

/// A process that has joined the session.
#[derive(Clone, Copy)]
pub struct Member {
    pub context: &'static Context,
    pub shared: Shared<'static>,
    pub token: Token,
    pub process: &'static Process,
    pub tables: &'static ProcessTables,
}

impl Member {
    #[inline]
    fn with_token(context: &'static Context, token: u32) -> Option<Member> {
        let token = Token(NonZeroU32::new(token)?);
        let shared = instance::get().shared()?;
        let (process, tables) = shared.session.process(token.index())?;
        Some(Member { context, shared, token, process, tables })
    }

    /// `None` for a process that has never used the mount.
    #[inline]
    pub fn of(context: &'static Context) -> Option<Member> {
        Member::with_token(context, context.token.load(Acquire))
    }

    pub fn join(context: &'static Context) -> Result<Member> {
        if let Some(member) = Member::of(context) {
            return Ok(member);
        }
        let member = Member::claim(context, instance::get().attach(context)?)?;
        member.refresh_credentials();
        member.announce_life()?;
        if context.token.compare_exchange(0, member.token.0.get(), AcqRel, Acquire).is_err() {
            // Another thread was quicker. Without its lock this record counts as dead.
            sys::byte_lock(
                context.internal(Region::Session),
                F_SETLK,
                F_UNLCK,
                member.token.lock_byte(),
            )?;
        }
        Member::of(context).ok_or(ENOTCONN)
    }

    fn claim(context: &'static Context, shared: Shared<'static>) -> Result<Member> {
        let (session, pid) = (shared.session, sys::pid());
        for tries in 0..CLAIM_TRIES {
            let mut records = session.processes.iter().enumerate();
            let token = records.find_map(|(index, process)| {
                (process.pid.load(Relaxed) == 0)
                    .then(|| session.header.process_limit.fetch_max(index as u32 + 1, SeqCst))?;
                process.claim(index, pid)
            });
            if token
                .is_none_or(|token| token.index() as u32 >= session.header.sweep_at.load(Relaxed))
            {
                server::ask_for_sweep(session);
            }
            match token {
                Some(token) => return Member::with_token(context, token.0.get()).ok_or(ENOTCONN),
                None => require(session.header.is_open(), ENOTCONN)?,
            }
            sys::back_off(tries);
        }
        report::warn(&[b"too many processes are using the mount"]);
        Err(EAGAIN)
    }

    /// Takes the lock that tells the server that this process lives.
    pub fn announce_life(&self) -> Result<()> {
        sys::byte_lock(
            self.context.internal(Region::Session),
            F_SETLK,
            F_WRLCK,
            self.token.lock_byte(),
        )?;
        self.process.set_life(Life::Running);
        Ok(())
    }

    /// Fails once the attempt is over.
    #[inline]
    pub fn phase(&self) -> Result<Phase> {
        let phase = self.shared.session.header.phase();
        require(phase.is_open() && self.process.token() == Some(self.token), ENOTCONN)
            .map(|()| phase)
    }

    #[inline]
    pub fn check_session(&self) -> Result<()> {
        self.phase().map(drop)
    }

    pub fn refresh_credentials(&self) {
        let ids = &self.tables.credentials;
        let ask = |number, argument| sys::call(number, [argument]).unwrap_or(0) as u32;
        ids.real_uid.store(ask(__NR_getuid, 0), Relaxed);
        ids.real_gid.store(ask(__NR_getgid, 0), Relaxed);
        // Setting an impossible id returns the current one.
        let current = |set, effective| {
            sys::call(set, [u32::MAX as usize]).map_or_else(|_| ask(effective, 0), |id| id as u32)
        };
        ids.uid.store(current(__NR_setfsuid, __NR_geteuid), Relaxed);
        ids.gid.store(current(__NR_setfsgid, __NR_getegid), Relaxed);
        let groups = sys::call(__NR_getgroups, [MAX_GROUPS, ids.groups.as_ptr() as usize]);
        ids.group_count.store(groups.unwrap_or(0) as u32, Relaxed);
        let (mut header, mut sets) = ([_LINUX_CAPABILITY_VERSION_3, 0], [0_u32; 6]);
        let _ = sys::call(__NR_capget, [sys::address_of(&mut header), sys::address_of(&mut sets)]);
        ids.capabilities.store(sets[0], Relaxed);
        self.context.size_limit.store(sys::limit(RLIMIT_FSIZE), Relaxed);
    }

    #[inline]
    pub fn descriptor(&self, fd: u32) -> Option<DescriptionId> {
        self.process.descriptor(self.tables, fd)
    }

    /// Makes `fd` another descriptor of a description that this process has open.
    pub fn add_copy(&self, fd: u32, description: DescriptionId) -> Result<()> {
        self.shared.session.description(description).share();
        self.process.set_descriptor(self.tables, fd, Some(description)).ok_or(EMFILE)?;
        self.shared.session.header.copies.fetch_add(1, SeqCst);
        Ok(())
    }

    /// Takes a mount descriptor out of the table. The kernel's is the caller's to close.
    #[inline]
    pub fn forget(&self, fd: u32, id: DescriptionId) {
        let (session, description) = (self.shared.session, self.shared.session.description(id));
        let file = description.file().map(|file| session.file(file));
        let may_release_locks = description.holds_locks.load(Relaxed)
            || self.process.holds_locks.load(Relaxed)
                && file.is_none_or(|file| file.has_locks.load(Relaxed));
        // Once it has left the table, a shared one may be freed and its number given to another open.
        let is_sole = description.custody() == Custody::Sole(self.token);
        if !may_release_locks || self.tell(faasfs_ipc::Call::Close { fd }, id).is_err() {
            self.process.set_descriptor(self.tables, fd, None);
        }
        if is_sole {
            self.park(id);
        }
    }

    /// Offers a closed description to the next `open` of its file, if nobody else has it.
    #[inline]
    pub fn park(&self, id: DescriptionId) {
        let (session, description) = (self.shared.session, self.shared.session.description(id));
        let (file, flags) = (description.file(), description.flags.load(Relaxed));
        if let Some(file) = file.filter(|_| description.park(self.token)) {
            session.file(file).set_spare(flags, id);
        }
    }

    /// Forgets the descriptors that the kernel no longer has.
    fn prune(&self) {
        for (fd, description) in self.process.descriptors(self.tables) {
            if !instance::get().is(Region::Placeholder, fd) {
                self.forget(fd, description);
            }
        }
    }

    /// Prepares a record for a child, and returns its token: zero if there is nothing to inherit.
    pub fn reserve_child(&self) -> Result<u32> {
        let has_mappings = self.process.has_mappings.load(SeqCst);
        let has_nothing = self.process.working_directory().is_none()
            && self.process.descriptors(self.tables).next().is_none();
        let program = self.process.program.load(Relaxed);
        if has_nothing && !has_mappings && program == 0 {
            return Ok(0);
        }
        let child = Member::claim(self.context, self.shared)?;
        child.process.program.store(program, Relaxed);
        child.process.has_mappings.store(has_mappings, SeqCst);
        child.process.set_working_directory(self.process.working_directory());
        for (fd, description) in self.process.descriptors(self.tables) {
            self.shared.session.description(description).share();
            child.process.set_descriptor(child.tables, fd, Some(description));
        }
        self.shared.session.header.copies.fetch_add(1, SeqCst);
        Ok(child.token.0.get())
    }

    /// Runs `exec`, which starts the program `ino` (zero if it is on the host) and should be known by
    /// `name` (empty if the kernel knows it).
    pub fn around_exec(
        &self,
        ino: u64,
        name: &[u8],
        exec: impl FnOnce() -> Result<usize>,
    ) -> Result<usize> {
        let mut words = [[0; 8]; 2];
        words
            .as_flattened_mut()
            .iter_mut()
            .zip(name)
            .take(PROCESS_NAME_BYTES)
            .for_each(|(to, from)| *to = *from);
        self.process
            .name
            .iter()
            .zip(words)
            .for_each(|(to, word)| to.store(u64::from_ne_bytes(word), Relaxed));
        self.process.set_life(Life::Starting);
        let old_program = self.process.program.swap(ino, Relaxed);
        let result = exec();
        self.process.program.store(old_program, Relaxed);
        let _ = self.announce_life();
        result
    }

    /// Lets the server notice a child that is killed before it has announced itself.
    pub fn name_child(&self, token: u32, pid: u32) {
        if let Some(child) = Member::with_token(self.context, token)
            .filter(|child| child.process.token() == Some(child.token))
        {
            let _ = child.process.pid.compare_exchange(
                self.process.pid.load(Relaxed),
                pid,
                AcqRel,
                Relaxed,
            );
        }
    }
}

/// In a new child. `may_be_stale`: another thread may have closed descriptors since they were copied.
pub fn adopt(context: &'static Context, may_be_stale: bool) {
    let Some(member) = Member::of(context) else { return };
    if member.process.token() != Some(member.token) {
        return;
    }
    member.process.pid.store(sys::pid(), SeqCst);
    member.refresh_credentials();
    // If this fails the server goes by the pid.
    let _ = member.announce_life();
    if may_be_stale {
        member.prune();
    }
}

/// Gives up a record that was reserved for a child that never came.
pub fn abandon(token: u32) {
    let shared = instance::get().shared().zip(NonZeroU32::new(token).map(Token));
    if let Some((shared, token)) = shared
        && let Some((process, _)) = shared.session.process(token.index())
        && process.token() == Some(token)
    {
        // Running, with nobody holding its lock, is dead.
        process.set_life(Life::Running);
    }
}

/// In a new program image, whose previous one had the record `token`.
pub fn resume(context: &'static Context, token: u32) {
    if token == 0 || instance::get().attach(context).is_err() {
        return;
    }
    // The variable may be a copy that some ancestor saved.
    let is_ours = |old: &Member| {
        old.process.token() == Some(old.token) && old.process.pid.load(Acquire) == sys::pid()
    };
    if let Some(old) = Member::with_token(context, token).filter(is_ours) {
        if old.process.has_mappings.swap(false, SeqCst) {
            old.shared.session.header.has_unmapped.store(true, SeqCst);
        }
        let mut name = old.process.name.each_ref().map(|word| word.load(Relaxed));
        if name[0] != 0 {
            // Some sandboxes deny this, and the name is only a courtesy.
            let _ = sys::call(__NR_prctl, [PR_SET_NAME, sys::address_of(&mut name)]);
        }
        context.token.store(old.process.renew(old.token.index()).0.get(), SeqCst);
        adopt(context, true);
    }
}
