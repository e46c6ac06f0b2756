//! What a binary's headers say about reaching it, and about where its libraries are.

use faasfs_ipc::limits::PATH_BYTES;
use linux_raw_sys::elf::{EM_CURRENT, PT_DYNAMIC, PT_INTERP, PT_LOAD};
use linux_raw_sys::elf_uapi::PT_NOTE;

use super::Program;
use crate::calls::exec::arena::Arena;
use crate::errno::Result;
use crate::instance;
use crate::scratch::Scratch;

const SEGMENT_HEADER_BYTES: u64 = 56;
const DT_STRTAB: u64 = 5;
const DT_SONAME: u64 = 14;
const DT_RPATH: u64 = 15;
const DT_RUNPATH: u64 = 29;

struct Segment {
    kind: u32,
    offset: u64,
    address: u64,
    len: u64,
}

impl Program {
    pub fn is_elf(&self) -> bool {
        self.head.starts_with(b"\x7fELF")
    }

    fn words<const N: usize>(&self, offset: u64) -> Option<[u64; N]> {
        let mut words = [[0; 8]; N];
        (self.read(offset, words.as_flattened_mut()) == Ok(N * 8))
            .then(|| words.map(u64::from_ne_bytes))
    }

    fn field(&self, offset: usize, len: usize) -> u64 {
        self.head
            .iter()
            .skip(offset)
            .take(len)
            .rev()
            .fold(0, |value, byte| value << 8 | u64::from(*byte))
    }

    fn segments(&self) -> impl Iterator<Item = Segment> {
        let (table, count) = (self.field(32, 8), self.field(56, 2));
        (0..count).map_while(move |index| {
            let [kind, offset, address, _, len] =
                self.words(table.checked_add(index * SEGMENT_HEADER_BYTES)?)?;
            Some(Segment { kind: kind as u32, offset, address, len })
        })
    }

    fn dynamic_value(&self, tags: &[u64]) -> Option<u64> {
        let dynamic = self.segments().find(|segment| segment.kind == PT_DYNAMIC)?;
        let entries = (0..dynamic.len / 16)
            .map_while(|index| self.words(dynamic.offset.checked_add(index * 16)?));
        entries
            .take_while(|[tag, _]| *tag != 0)
            .find(|[tag, _]| tags.contains(tag))
            .map(|[_, value]| value)
    }

    fn has_go_note(&self, notes: &Segment) -> bool {
        let mut at = 0;
        while at < notes.len
            && let Some([sizes, kind_and_name]) = self.words(notes.offset.wrapping_add(at))
        {
            if kind_and_name == u64::from_ne_bytes(*b"\x04\0\0\0Go\0\0") {
                return true;
            }
            at +=
                12 + (sizes & 0xffff_ffff).next_multiple_of(4) + (sizes >> 32).next_multiple_of(4);
        }
        false
    }

    /// Why the preload will not reach this program, if it will not.
    pub fn obstacle(&self) -> Option<&'static [u8]> {
        if self.changes_ids {
            return Some(b"is set-user-id or set-group-id");
        }
        if !self.is_elf() {
            return None;
        }
        if self.field(4, 1) != 2 || self.field(18, 2) != EM_CURRENT.into() {
            return Some(b"is built for another processor");
        }
        if self.segments().any(|segment| segment.kind == PT_NOTE && self.has_go_note(&segment)) {
            return Some(b"is a Go program");
        }
        (!self.has_loader() && !self.is_loader()).then_some(b"is statically linked")
    }

    fn has_loader(&self) -> bool {
        self.segments().any(|segment| segment.kind == PT_INTERP)
    }

    /// The loader has no loader, but unlike a static program it has a name.
    pub fn is_loader(&self) -> bool {
        self.is_elf() && !self.has_loader() && self.dynamic_value(&[DT_SONAME]).is_some()
    }

    /// The address of the program's own list of library folders, if any of them is on the mount.
    /// `$ORIGIN` is filled in, since the loader would take it from the copy.
    pub fn library_path(&self, arena: &mut Arena) -> Result<Option<usize>> {
        let mut scratch = Scratch::new()?;
        let (list, own_path) = scratch.split_at_mut(PATH_BYTES);
        let Some(list) = self.run_path(list) else { return Ok(None) };
        if !self.is_on_mount() {
            let names_mount = list
                .split(|byte| *byte == b':')
                .any(|folder| instance::get().strip_top(folder).is_some());
            return names_mount.then(|| arena.text(&[])).transpose();
        }
        let own_path = self.path(own_path)?;
        let origin = &own_path[..own_path.iter().rposition(|byte| *byte == b'/').unwrap_or(0)];
        let address = arena.end();
        for folder in list.split(|byte| *byte == b':').filter(|folder| !folder.is_empty()) {
            let parts: [&[u8]; 2] =
                match folder.strip_prefix(b"$ORIGIN").or(folder.strip_prefix(b"${ORIGIN}")) {
                    Some(rest) => [origin, rest],
                    None => [folder, b""],
                };
            let separator: &[u8] = if arena.end() == address { b"" } else { b":" };
            [separator].into_iter().chain(parts).try_for_each(|part| arena.push(part))?;
        }
        arena.push(&[0]).map(|()| Some(address))
    }

    fn run_path<'a>(&self, space: &'a mut [u8]) -> Option<&'a [u8]> {
        let offset = self.dynamic_value(&[DT_RPATH, DT_RUNPATH]).filter(|_| self.is_elf())?;
        let strings = self.dynamic_value(&[DT_STRTAB])?;
        let holds_strings = |segment: &Segment| {
            segment.kind == PT_LOAD && strings.wrapping_sub(segment.address) < segment.len
        };
        let segment = self.segments().find(holds_strings)?;
        let at = segment
            .offset
            .checked_add(strings.wrapping_sub(segment.address))?
            .checked_add(offset)?;
        let len = self.read(at, space).ok()?;
        space[..len].split(|byte| *byte == 0).next()
    }
}
