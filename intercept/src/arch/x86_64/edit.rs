//! One change to an object's code, in a form that holds wherever the object is loaded.
//!
//! Most edits replace a few instructions with a jump to a stub. The stub runs them, puts the
//! address after the `syscall` in r11, and jumps to the trampoline in `shim-c`. A stub is assembled
//! as if it stood at the edit's own address, and its distances are corrected when it is placed.

#![allow(unsafe_code)]

use faasfs_shim::STUB_BYTES;

use super::decode::Kind;
use super::survey::{SYSCALL, Step};
use crate::user::Plain;

/// How far a stub may be from any part of its object.
pub const REACH_BYTES: usize = i32::MAX as usize - STUB_BYTES;
pub const JUMP_BYTES: usize = 5;
/// Four bytes too few for a jump, and then the longest instruction.
const WINDOW_MAX_BYTES: usize = 20;
/// A stub's code is followed by the address that it jumps to, and by one for unwinders.
const CODE_BYTES: usize = STUB_BYTES - 16;
const DISTANCES_MAX: usize = 4;

const JUMP: u8 = 0xe9;
const SHORT_JUMP: u8 = 0xeb;
const BREAKPOINT: u8 = 0xcc;
/// Privileged, so it raises SIGSEGV.
const HALT: u8 = 0xf4;

/// `mov rcx, [rsp + 8]; test byte ptr [rcx], 8; jnz` to the bridge's own branch to cancellation.
const RETEST_CANCELLATION: [u8; 10] = [0x48, 0x8b, 0x4c, 0x24, 8, 0xf6, 0x01, 8, 0x75, -39i8 as u8];

/// Where a stub leads.
mod exit {
    pub const TRAMPOLINE: u8 = 0;
    pub const CANCELLABLE_TRAMPOLINE: u8 = 1;
    pub const LOADER_HOOK: u8 = 2;
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Edit {
    pub address: usize,
    len: u8,
    exit: u8,
    /// From `address` to the end of the `syscall`, or zero if unwinding must stop at the stub.
    unwind_offset: i16,
    /// Where the stub has 32-bit distances to the object. Unused places are zero.
    distances: [u8; DISTANCES_MAX],
    original: [u8; WINDOW_MAX_BYTES],
    replacement: [u8; WINDOW_MAX_BYTES],
    code: [u8; CODE_BYTES],
}

// SAFETY: integers whose sizes add up to the whole, as asserted below.
unsafe impl Plain for Edit {}
const _: () = assert!(size_of::<Edit>() == 12 + DISTANCES_MAX + 2 * WINDOW_MAX_BYTES + CODE_BYTES);

impl Edit {
    const BLANK: Self = Self {
        address: 0,
        len: 0,
        exit: exit::TRAMPOLINE,
        unwind_offset: 0,
        distances: [0; DISTANCES_MAX],
        original: [0; WINDOW_MAX_BYTES],
        replacement: [BREAKPOINT; WINDOW_MAX_BYTES],
        code: [BREAKPOINT; CODE_BYTES],
    };

    fn new(address: usize, original: &[u8], replacement: &[u8]) -> Option<Self> {
        let mut edit = Self { address, len: original.len() as u8, ..Self::BLANK };
        edit.original.get_mut(..original.len())?.copy_from_slice(original);
        edit.replacement[..replacement.len()].copy_from_slice(replacement);
        Some(edit)
    }

    /// Moves `steps`, whose bytes are `original`, to a stub. The `syscall` at `site` is one of them
    /// or follows the last.
    pub(super) fn detour(steps: &[Step], original: &[u8], site: usize) -> Option<Self> {
        let start = steps.first()?.address;
        let mut stub = Assembler::new(Self::new(start, original, &[JUMP])?, site);
        for step in steps {
            stub.relocate(step, &original[step.address - start..step.end() - start])?;
        }
        let last = steps.last()?;
        if last.end() == site {
            stub.branch(&[0x4c, 0x8d, 0x1d], site + SYSCALL.len())?;
            stub.leave()?;
        } else if last.kind.falls_through() {
            stub.branch(&[JUMP], last.end())?;
        }
        Some(stub.edit)
    }

    /// Turns a detour of the cancellation bridge's last three instructions into one that tests the
    /// flag again on the way back, within the range where glibc's signal handler acts.
    pub(super) fn retesting_cancellation(mut self) -> Self {
        self.replacement[JUMP_BYTES..][..RETEST_CANCELLATION.len()]
            .copy_from_slice(&RETEST_CANCELLATION);
        Self { exit: exit::CANCELLABLE_TRAMPOLINE, ..self }
    }

    /// Replaces the `syscall` at `site` with a short jump to `padding`, and that with a long one.
    pub(super) fn hop(site: usize, padding: usize, original: &[u8]) -> Option<[Self; 2]> {
        let distance = i8::try_from(padding.wrapping_sub(site + SYSCALL.len()) as isize).ok()?;
        let short = Self::new(site, &SYSCALL, &[SHORT_JUMP, distance as u8])?;
        Some([short, Self::new(padding, original, &[JUMP])?.standing_in_for(site)?])
    }

    /// Replaces the `syscall` at `site` with a fault, which the handler turns into a jump.
    pub(super) fn trap(site: usize) -> Option<Self> {
        Self::new(site, &SYSCALL, &[HALT])?.standing_in_for(site)
    }

    /// Redirects the loader's five-byte call or jump to the function that debuggers watch.
    pub(super) fn loader_hook(address: usize, original: &[u8]) -> Option<Self> {
        let edit = Self::new(address, original, original.get(..1)?)?;
        let mut stub = Assembler { edit: Self { exit: exit::LOADER_HOOK, ..edit }, len: 0 };
        stub.leave()?;
        Some(stub.edit)
    }

    fn standing_in_for(self, site: usize) -> Option<Self> {
        let mut stub = Assembler::new(self, site);
        stub.syscall()?;
        stub.branch(&[JUMP], site + SYSCALL.len())?;
        Some(stub.edit)
    }

    pub fn original(&self) -> &[u8] {
        &self.original[..usize::from(self.len).min(WINDOW_MAX_BYTES)]
    }

    pub fn is_trap(&self) -> bool {
        self.replacement[0] == HALT
    }

    pub fn is_loader_hook(&self) -> bool {
        self.exit == exit::LOADER_HOOK
    }

    /// Fills in `stub` and overwrites `window`, the bytes at this edit's address. The two must be
    /// within [`REACH_BYTES`] of each other.
    pub fn place(&self, window: &mut [u8], stub: &mut [u8; STUB_BYTES], loader_hook: usize) {
        let address = window.as_ptr() as usize;
        let shift = (stub.as_ptr() as usize).wrapping_sub(address) as i32;
        let exit = match self.exit {
            exit::LOADER_HOOK => loader_hook,
            exit::CANCELLABLE_TRAMPOLINE => faasfs_shim::faasfs_cancellable_entry as *const () as _,
            _ => faasfs_shim::faasfs_entry as *const () as _,
        };
        let unwind = match self.unwind_offset {
            0 => 0,
            offset => address.wrapping_add_signed(offset.into()),
        };
        stub[..CODE_BYTES].copy_from_slice(&self.code);
        stub[CODE_BYTES..][..8].copy_from_slice(&exit.to_le_bytes());
        stub[CODE_BYTES + 8..].copy_from_slice(&unwind.to_le_bytes());
        for at in self.distances.into_iter().filter(|&at| at != 0).map(usize::from) {
            if let Some(distance) = stub.get_mut(at..).and_then(|rest| rest.first_chunk_mut()) {
                *distance = i32::from_le_bytes(*distance).wrapping_sub(shift).to_le_bytes();
            }
        }
        window.copy_from_slice(&self.replacement[..window.len()]);
        if let Some(distance) = window.get_mut(1..JUMP_BYTES) {
            distance.copy_from_slice(&(shift - JUMP_BYTES as i32).to_le_bytes());
        }
    }
}

/// Writes an edit's stub. Each method returns `None` if the result would not fit.
struct Assembler {
    edit: Edit,
    len: usize,
}

impl Assembler {
    fn new(edit: Edit, site: usize) -> Self {
        let unwind_offset = (site + SYSCALL.len()).wrapping_sub(edit.address) as i16;
        Self { edit: Edit { unwind_offset, ..edit }, len: 0 }
    }

    fn emit(&mut self, bytes: &[u8]) -> Option<()> {
        self.edit.code.get_mut(self.len..self.len + bytes.len())?.copy_from_slice(bytes);
        self.len += bytes.len();
        Some(())
    }

    /// Points the distance at position `at`, in the instruction just emitted, to `target`.
    fn aim(&mut self, at: usize, target: usize) -> Option<()> {
        let distance = i32::try_from(target.wrapping_sub(self.edit.address + self.len) as isize);
        self.edit.code[at..at + 4].copy_from_slice(&distance.ok()?.to_le_bytes());
        *self.edit.distances.iter_mut().find(|place| **place == 0)? = at as u8;
        Some(())
    }

    /// Emits an instruction that ends with the distance to `target`.
    fn branch(&mut self, opcode: &[u8], target: usize) -> Option<()> {
        self.emit(opcode)?;
        self.emit(&[0; 4])?;
        self.aim(self.len - 4, target)
    }

    /// `jmp [exit]`
    fn leave(&mut self) -> Option<()> {
        let distance = CODE_BYTES.checked_sub(self.len + 6)? as u8;
        self.emit(&[0xff, 0x25, distance, 0, 0, 0])
    }

    /// `lea r11, [after]; jmp [exit]; syscall; after:`
    fn syscall(&mut self) -> Option<()> {
        self.emit(&[0x4c, 0x8d, 0x1d, 8, 0, 0, 0])?;
        self.leave()?;
        self.emit(&SYSCALL)
    }

    fn relocate(&mut self, step: &Step, bytes: &[u8]) -> Option<()> {
        match step.kind {
            Kind::Movable { changes_frame, relative_at, .. } => {
                if changes_frame {
                    self.edit.unwind_offset = 0;
                }
                self.emit(bytes)?;
                let Some(at) = relative_at.map(usize::from) else { return Some(()) };
                let distance = i32::from_le_bytes(*bytes[at..].first_chunk()?) as isize;
                self.aim(self.len - bytes.len() + at, step.end().wrapping_add_signed(distance))
            }
            Kind::Branch { condition, target } => self.branch(&[0x0f, 0x80 | condition?], target),
            Kind::Jump { target } => self.branch(&[JUMP], target),
            Kind::Return => self.emit(bytes),
            Kind::Syscall => self.syscall(),
            _ => None,
        }
    }
}
