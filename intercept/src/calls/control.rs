//! Reading and writing the control files.

use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::Call;

use super::Opened;
use crate::errno::{EBADF, EINVAL, EISDIR, Result, require};
use crate::fast_path::Position;
use crate::server::{Span, span_of};
use crate::user;

/// Longer than any command.
const COMMAND_BYTES: usize = 64;

impl Opened {
    #[cold]
    pub(super) fn read_control(
        &self,
        mut spans: &mut dyn Iterator<Item = Span>,
        position: Position,
    ) -> Result<usize> {
        require(self.description.is_control.load(Relaxed), EISDIR)?;
        let Some(into) = (&mut spans).find(|(_, len)| *len > 0) else { return Ok(0) };
        let offset = match position {
            Position::Current => self.description.offset.load(Relaxed),
            Position::At(offset) => offset,
        };
        let len = self.member.ask(Call::ReadControl { offset }, self.id, &[])?.copy_to(into)?;
        if position == Position::Current {
            self.description.offset.fetch_add(len as u64, Relaxed);
        }
        Ok(len)
    }

    #[cold]
    pub(super) fn write_control(&self, spans: &mut dyn Iterator<Item = Span>) -> Result<usize> {
        require(self.description.is_control.load(Relaxed), EBADF)?;
        let (mut command, mut used) = ([0; COMMAND_BYTES], 0);
        for (address, len) in spans {
            user::read(address, command.get_mut(used..used + len).ok_or(EINVAL)?)?;
            used += len;
        }
        self.member.ask(Call::Control, self.id, &[span_of(&command[..used])]).map(|_| used)
    }
}
