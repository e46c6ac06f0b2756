//! `stat` and `open` of paths that the server has published, with no call to it.
//!
//! Anything unusual, and any doubt about permission, is left to the server.

use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::{Base, DescriptionId, EntryKey, Names, NodeView, Phase, Status, Target};
use linux_raw_sys::general::*;

use crate::errno::{ENOENT, Result};
use crate::member::Member;

const READ: u32 = 4;
const WRITE: u32 = 2;
const SEARCH: u32 = 1;
/// The flags of an open that only finds the file and checks its mode.
const PLAIN_FLAGS: u32 = O_ACCMODE | O_CLOEXEC | O_CREAT | O_NOCTTY | KEPT_FLAGS;
/// Those of them that `F_GETFL` shows.
const KEPT_FLAGS: u32 = O_ACCMODE | O_APPEND | O_NONBLOCK | O_NOFOLLOW | O_LARGEFILE | O_SYNC;

struct Found {
    phase: Phase,
    /// `None`: the path is known not to exist.
    node: Option<(u64, NodeView<'static>)>,
}

impl Member {
    #[inline]
    fn is_surely_allowed(&self, node: &NodeView, wanted: u32) -> bool {
        let ids = &self.tables.credentials;
        let granted = if node.uid == ids.uid.load(Relaxed) {
            node.mode >> 6
        } else {
            node.mode >> 3 & node.mode
        };
        granted & wanted == wanted || ids.capabilities.load(Relaxed) >> CAP_DAC_OVERRIDE & 1 != 0
    }

    #[inline]
    fn find_known(&self, target: &Target) -> Option<Found> {
        let (session, phase) =
            (self.shared.session, self.phase().ok().filter(|phase| phase.is_in_transaction())?);
        let mut ino = match target.base {
            Base::Top => session.names.top.load(Relaxed),
            Base::Description(id) => Some(session.description(id))
                .filter(|base| !base.is_stale.load(Relaxed))?
                .ino
                .load(Relaxed),
        };
        let is_plain = !matches!(target.path.last(), None | Some(b'/' | b'.')) && ino != 0;
        let mut node = is_plain.then(|| session.names.node(ino))??;
        for name in
            target.path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
        {
            (node.mode & S_IFMT == S_IFDIR
                && node.nlink > 0
                && self.is_surely_allowed(&node, SEARCH))
            .then_some(())?;
            ino = session.names.lookup(&EntryKey::new(ino, name)?)?;
            if ino == 0 {
                return Some(Found { phase, node: None });
            }
            node = session.names.node(ino)?;
        }
        (node.mode & S_IFMT != S_IFLNK || !target.follow)
            .then_some(Found { phase, node: Some((ino, node)) })
    }

    #[inline]
    pub fn stat_known(&self, target: &Target) -> Option<Result<Status>> {
        let (session, found) = (self.shared.session, self.find_known(target)?);
        let result = match found.node {
            None => Err(ENOENT),
            Some((ino, node)) => {
                let status = match node.file {
                    Some(file) => session.published_status(file)?,
                    None => {
                        session.names.size_marks().set(Names::node_slot(ino));
                        node.status()
                    }
                };
                Ok(node.is_still_valid().then_some(status)?)
            }
        };
        (self.phase() == Ok(found.phase)).then_some(result)
    }

    /// Takes a description of the file that was closed earlier, and makes it as good as new.
    #[inline]
    pub fn open_known(&self, target: &Target, flags: u32) -> Option<Result<DescriptionId>> {
        let wanted = *[READ, WRITE, READ | WRITE]
            .get((flags & O_ACCMODE) as usize)
            .filter(|_| flags & !PLAIN_FLAGS == 0)?;
        let (session, found) = (self.shared.session, self.find_known(target)?);
        let Some((_, node)) = found.node else {
            return (flags & O_CREAT == 0 && self.phase() == Ok(found.phase))
                .then_some(Err(ENOENT));
        };
        // A program that is running may not be written to.
        let may_be_running = wanted & WRITE != 0 && node.mode & 0o111 != 0;
        let file =
            node.file.filter(|_| self.is_surely_allowed(&node, wanted) && !may_be_running)?;
        let id = session.file(file).spare(flags)?;
        let description = session.description(id);
        description.unpark(self.token).then_some(())?;
        let is_right = description.file() == Some(file)
            && description.flags.load(Relaxed) & O_ACCMODE == flags & O_ACCMODE
            && !description.is_stale.load(Relaxed)
            && node.is_still_valid();
        description.is_reopened.store(true, Relaxed);
        if !is_right || self.phase() != Ok(found.phase) {
            description.park(self.token);
            return None;
        }
        description.reset(flags & KEPT_FLAGS | O_LARGEFILE);
        Some(Ok(id))
    }
}
