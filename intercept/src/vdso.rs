//! The time and the current core, from the vDSO, which takes no system call.
#![allow(unsafe_code)]

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::elf::{DT_HASH, DT_STRTAB, DT_SYMTAB, PT_DYNAMIC};
use linux_raw_sys::general::{__NR_clock_gettime, __NR_getcpu, CLOCK_REALTIME};

use crate::{arch, sys, user};

const NOT_LOOKED_FOR: usize = 0;
const NOT_FOUND: usize = 1;
const SEGMENT_HEADER_BYTES: usize = 56;
const SYMBOL_BYTES: usize = 24;

static VDSO: AtomicUsize = AtomicUsize::new(0);
static CLOCK_GETTIME: AtomicUsize = AtomicUsize::new(NOT_LOOKED_FOR);
static GETCPU: AtomicUsize = AtomicUsize::new(NOT_LOOKED_FOR);

pub fn set_base(address: usize) {
    VDSO.store(address, Relaxed);
}

/// Calls a function that takes the same arguments as system call `number`.
#[inline]
fn call(found: &AtomicUsize, name: &[u8], number: u32, args: [usize; 3]) {
    if found.load(Relaxed) == NOT_LOOKED_FOR {
        found.store(find_symbol(VDSO.load(Relaxed), name).unwrap_or(NOT_FOUND), Relaxed);
    }
    match found.load(Relaxed) {
        NOT_FOUND => {
            let _ = sys::call(number, args);
        }
        // SAFETY: this is the kernel's function of that name, which uses no vector registers.
        address => unsafe {
            core::mem::transmute::<usize, extern "C" fn(usize, usize, usize)>(address)(
                args[0], args[1], args[2],
            )
        },
    }
}

#[inline]
pub fn now_ns() -> u64 {
    let mut time = [0_u64; 2];
    call(
        &CLOCK_GETTIME,
        arch::VDSO_CLOCK_GETTIME,
        __NR_clock_gettime,
        [CLOCK_REALTIME as usize, sys::address_of(&mut time), 0],
    );
    time[0].wrapping_mul(1_000_000_000).wrapping_add(time[1])
}

#[inline]
pub fn core() -> u32 {
    let mut core = 0;
    call(&GETCPU, arch::VDSO_GETCPU, __NR_getcpu, [sys::address_of(&mut core), 0, 0]);
    core
}

/// The vDSO is linked at address zero, and nothing relocates it.
#[cold]
fn find_symbol(base: usize, name: &[u8]) -> Option<usize> {
    let word = |offset: usize| user::read_value::<usize>(base.checked_add(offset)?).ok();
    let (headers, count) = (word(32)?, word(56)? as u16);
    let mut headers = (0..usize::from(count)).map(|index| headers + index * SEGMENT_HEADER_BYTES);
    let dynamic = word(
        headers.find(|header| word(*header).is_some_and(|kind| kind as u32 == PT_DYNAMIC))? + 16,
    )?;
    let value = |tag| {
        let entries = (dynamic..).step_by(16).map_while(|at| word(at).zip(word(at + 8)));
        entries
            .take_while(|(found, _)| *found != 0)
            .find(|(found, _)| *found == tag)
            .map(|(_, value)| value)
    };
    let (symbols, names, count) =
        (value(DT_SYMTAB)?, value(DT_STRTAB)?, word(value(DT_HASH)?)? >> 32);
    let is_it = |symbol: &usize| {
        word(*symbol).is_some_and(|at| {
            user::c_string(base + names + at as u32 as usize, name.len()) == Ok(name)
        })
    };
    Some(base + word((0..count).map(|index| symbols + index * SYMBOL_BYTES).find(is_it)? + 8)?)
}

#[cfg(test)]
mod tests {
    use std::time::{SystemTime, UNIX_EPOCH};

    use super::*;

    #[test]
    fn the_vdso_tells_the_time() {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        let line = maps.lines().find(|line| line.ends_with("[vdso]")).unwrap();
        set_base(faasfs_ipc::MapsLine::parse(line.as_bytes()).unwrap().addresses.start as usize);
        let system = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_nanos() as u64;
        let (before, ours, after) = (system(), now_ns(), system());
        assert!((before..=after).contains(&ours));
        assert_ne!(CLOCK_GETTIME.load(Relaxed), NOT_FOUND);
    }
}
