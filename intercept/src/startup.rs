//! What happens when the library is loaded, before any other constructor runs.

#![allow(unsafe_code)]

use faasfs_shim::Outcome;

use crate::arch::Syscall;
use crate::context::Context;
use crate::member::Member;
use crate::patch::loader::Loader;
use crate::{calls, fault, instance, patch, script, user, vdso};

/// Takes over the process's system calls, unless another copy of the library has done so.
///
/// # Safety
/// Only the dynamic loader may call this, as a constructor, while there is one thread.
pub unsafe extern "C" fn start(count: i32, arguments: *const usize, environment: *const usize) {
    if !fault::install() {
        return;
    }
    // SAFETY: the kernel lays out the arguments, the environment and the auxiliary vector in turn,
    // each ended by a zero. `unsetenv` may have left further zeros after the environment.
    let loader = unsafe {
        let mut word = arguments.add(count as usize + 1);
        word = word.add(until_zero(word).count());
        while *word == 0 {
            word = word.add(1);
        }
        Loader::find(word.cast())
    };
    // SAFETY: the loader passes a list that ends with a null pointer.
    let variables = unsafe { until_zero(environment) };
    let variables = variables.filter_map(|address| user::c_string(address, usize::MAX).ok());
    vdso::set_base(loader.vdso);
    instance::init(variables, loader.own_path());
    // SAFETY: as for the environment.
    let arguments = unsafe { until_zero(arguments) };
    let arguments = arguments.filter_map(|address| user::c_string(address, usize::MAX).ok());
    script::note_arguments(Member::of(Context::current()), arguments);

    faasfs_shim::set_handler(handle);
    patch::start(loader);
}

/// # Safety
/// `words` must be null, or stay readable up to a zero.
unsafe fn until_zero(words: *const usize) -> impl Iterator<Item = usize> {
    // SAFETY: the caller's.
    let word = move |index| if words.is_null() { 0 } else { unsafe { *words.add(index) } };
    (0..).map(word).take_while(|&word| word != 0)
}

extern "C" fn handle(call: &Syscall) -> Outcome {
    let result = if calls::is_routed(call.number) { calls::dispatch(call) } else { None };
    Outcome { result: result.unwrap_or(0), handled: result.is_some() }
}

#[cfg(all(feature = "preload", not(test)))]
mod shared_object {
    use crate::report::{self, Digits};

    #[used]
    #[unsafe(link_section = ".init_array")]
    static CONSTRUCTOR: unsafe extern "C" fn(i32, *const usize, *const usize) = super::start;

    // The note by which one copy of the library knows not to patch another.
    core::arch::global_asm!(
        ".pushsection .note.faasfs, \"a\", %note",
        ".p2align 2",
        ".long 7, 0, 1",
        ".asciz \"faasfs\"",
        ".p2align 2",
        ".popsection",
    );

    /// Lets the library be named in `LD_AUDIT`, which loads it before the program's own libraries.
    #[unsafe(no_mangle)]
    extern "C" fn la_version(_loader_version: u32) -> u32 {
        1
    }

    /// AddressSanitizer refuses to start after any other preload, lest it replace `malloc`.
    #[unsafe(no_mangle)]
    extern "C" fn __asan_default_options() -> *const core::ffi::c_char {
        c"verify_asan_link_order=0".as_ptr()
    }

    #[panic_handler]
    fn panic(info: &core::panic::PanicInfo) -> ! {
        let (file, line) = info.location().map_or(("?", 0), |at| (at.file(), at.line()));
        let line = Digits::decimal(line as usize);
        report::die(&[b"internal error at ", file.as_bytes(), b":", line.as_bytes()])
    }
}
