//! The SIGSEGV and SIGBUS handler that makes [`crate::user`] safe, and its concealment.
//!
//! The kernel always holds our handler, but with the program's mask and flags, so it builds the
//! frame that the program asked for. What had to be replaced is kept here and shown on request.

#![allow(unsafe_code)]

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use linux_raw_sys::general::{
    __NR_getpid, __NR_gettid, __NR_rt_sigaction, __NR_rt_tgsigqueueinfo, __NR_tgkill, SA_ONSTACK,
    SA_RESETHAND, SA_RESTART, SA_RESTORER, SA_SIGINFO, SIGBUS, SIGSEGV,
};

use crate::arch::signal::{self, Context};
use crate::arch::{self, Syscall, memory};
use crate::errno::{self, Result};
use crate::user::{self, Plain};
use crate::{patch, report};

const SIGNALS: [u32; 2] = [SIGSEGV, SIGBUS];
const DEFAULT: usize = 0;
const IGNORE: usize = 1;
const MASK_BYTES: usize = 8;
/// The flags in which the kernel's action may differ from the program's.
const REPLACED_FLAGS: usize =
    (SA_SIGINFO | SA_RESETHAND | SA_RESTORER | SA_ONSTACK | SA_RESTART) as usize;

/// The kernel's `struct sigaction`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Action {
    handler: usize,
    flags: usize,
    restorer: usize,
    mask: u64,
}

// SAFETY: four words.
unsafe impl Plain for Action {}

/// The beginning of the kernel's `siginfo`.
#[repr(C)]
pub(crate) struct Info {
    _signal_and_errno: [i32; 2],
    /// Positive when the kernel raised the signal, rather than a process.
    code: i32,
}

/// What the program believes the action to be.
struct Disposition {
    handler: AtomicUsize,
    flags: AtomicUsize,
    restorer: AtomicUsize,
}

static DISPOSITIONS: [Disposition; 2] = [const {
    Disposition {
        handler: AtomicUsize::new(DEFAULT),
        flags: AtomicUsize::new(0),
        restorer: AtomicUsize::new(0),
    }
}; 2];

fn disposition(signal: u32) -> &'static Disposition {
    &DISPOSITIONS[usize::from(signal == SIGBUS)]
}

/// Sets the kernel's action, if one is given, and returns the one before.
fn exchange(signal: u32, new: Option<&Action>) -> Result<Action> {
    let mut old = Action::default();
    let new = new.map_or(0, |new| core::ptr::from_ref(new) as usize);
    let args = [signal as usize, new, &raw mut old as usize, MASK_BYTES, 0, 0];
    // SAFETY: both pointers are to whole actions.
    errno::decode(unsafe { arch::syscall(__NR_rt_sigaction, args) }).map(|_| old)
}

/// Makes `wanted` the program's action, behind our handler.
fn adopt(signal: u32, wanted: &Action) -> Result<()> {
    let mut ours = Action { handler: signal::handler(), ..*wanted };
    ours.flags = (wanted.flags | SA_SIGINFO as usize) & !(SA_RESETHAND as usize);
    if wanted.handler <= IGNORE {
        ours.flags |= (SA_ONSTACK | SA_RESTART) as usize;
    }
    if wanted.handler <= IGNORE || wanted.flags & SA_RESTORER as usize == 0 {
        ours.flags |= SA_RESTORER as usize;
        ours.restorer = signal::restorer();
    }
    let disposition = disposition(signal);
    disposition.flags.store(wanted.flags, SeqCst);
    disposition.restorer.store(wanted.restorer, SeqCst);
    disposition.handler.store(wanted.handler, SeqCst);
    exchange(signal, Some(&ours)).map(drop)
}

/// The action as the program should see it.
fn visible(signal: u32) -> Result<Action> {
    let actual = exchange(signal, None)?;
    if actual.handler != signal::handler() {
        return Ok(actual);
    }
    let disposition = disposition(signal);
    Ok(Action {
        handler: disposition.handler.load(SeqCst),
        flags: actual.flags & !REPLACED_FLAGS | disposition.flags.load(SeqCst) & REPLACED_FLAGS,
        restorer: disposition.restorer.load(SeqCst),
        mask: actual.mask,
    })
}

/// Installs the handler. Returns false, having done nothing, if a copy of the library already has.
pub fn install() -> bool {
    for signal in SIGNALS {
        let installed = exchange(signal, None).and_then(|current| {
            let mark = current.handler.wrapping_sub(signal::MARK.len());
            if current.handler > IGNORE && user::read_value(mark) == Ok(signal::MARK) {
                return Ok(false);
            }
            adopt(signal, &current).map(|()| true)
        });
        match installed {
            Ok(true) => {}
            Ok(false) => return false,
            Err(_) => report::die(&[b"this process may not handle SIGSEGV and SIGBUS"]),
        }
    }
    true
}

/// Serves `rt_sigaction` for SIGSEGV and SIGBUS, and returns `None` for other signals.
pub fn sigaction(call: &Syscall, in_vfork_child: bool) -> Option<isize> {
    let [signal, new, old, mask_bytes, ..] = call.args;
    let signal = signal as u32;
    if !SIGNALS.contains(&signal) || mask_bytes != MASK_BYTES {
        return None;
    }
    Some(errno::encode(replace(signal, new, old, in_vfork_child).map(|()| 0)))
}

fn replace(signal: u32, new: usize, old: usize, in_vfork_child: bool) -> Result<()> {
    let new: Option<Action> = (new != 0).then(|| user::read_value(new)).transpose()?;
    let before = visible(signal)?;
    // The old action is delivered first, while a bad address is sure to be caught.
    let delivered = if old == 0 { Ok(()) } else { user::write_value(old, &before) };
    match new {
        // The child has actions of its own but its parent's memory, so it does without our handler.
        Some(new) if in_vfork_child => drop(exchange(signal, Some(&new))?),
        Some(new) => adopt(signal, &new)?,
        None => {}
    }
    delivered
}

/// Runs `exec`, a raw `execve`, so that the new program inherits the signals that this one ignores.
pub fn around_exec<T>(exec: impl FnOnce() -> T) -> T {
    let displaced = SIGNALS.map(|signal| {
        let ignored = disposition(signal).handler.load(SeqCst) == IGNORE;
        let action = ignored.then(|| visible(signal).ok())??;
        exchange(signal, Some(&action)).ok()
    });
    let result = exec();
    for (signal, action) in SIGNALS.into_iter().zip(displaced) {
        if let Some(action) = action {
            let _ = exchange(signal, Some(&action));
        }
    }
    result
}

/// Returns the program's handler if that is to run next, and otherwise zero.
pub(crate) extern "C" fn on_fault(signal: u32, info: &Info, context: &mut Context) -> usize {
    let is_fault = info.code > 0;
    if is_fault {
        let at = context.instruction;
        if let Some(next) = memory::recovery(at).or_else(|| patch::traps::stub_for(at)) {
            context.instruction = next;
            return 0;
        }
    }
    let disposition = disposition(signal);
    let mut handler = disposition.handler.load(SeqCst);
    if handler > IGNORE && disposition.flags.load(SeqCst) & SA_RESETHAND as usize != 0 {
        handler = disposition.handler.swap(DEFAULT, SeqCst);
    }
    match handler {
        IGNORE if !is_fault => {}
        DEFAULT | IGNORE => die_of(signal, info),
        _ => return handler,
    }
    0
}

/// Has the signal arrive again, as it was and with its default action, when the handler returns.
fn die_of(signal: u32, info: &Info) {
    let _ = exchange(signal, Some(&Action::default()));
    // SAFETY: the only pointer is to the kernel's own, complete `siginfo`.
    unsafe {
        let process = arch::syscall(__NR_getpid, [0; 6]) as usize;
        let thread = arch::syscall(__NR_gettid, [0; 6]) as usize;
        let args = [process, thread, signal as usize, core::ptr::from_ref(info) as usize, 0, 0];
        if arch::syscall(__NR_rt_tgsigqueueinfo, args) != 0 {
            arch::syscall(__NR_tgkill, args);
        }
    }
}
