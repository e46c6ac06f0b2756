//! The kernel's side of a signal handler: the saved context, the way in and the way back.

#![allow(unsafe_code)]

use core::arch::global_asm;

/// The beginning of the kernel's `ucontext`.
#[repr(C)]
pub struct Context {
    _before: [usize; 21],
    pub instruction: usize,
}

/// The bytes just before [`handler`], by which another copy of the library knows it.
pub const MARK: [u8; 8] = *b"faasfs\0\0";

// The handler jumps to the program's own, which so gets the very frame that the kernel built.
// Unwinders recognise a signal frame by the restorer's exact bytes, if no unwind entry covers them.
global_asm!(
    "
    .pushsection .text.faasfs_signal, \"ax\", @progbits
    .globl faasfs_fault_handler, faasfs_signal_restorer
    .hidden faasfs_fault_handler, faasfs_signal_restorer
        .quad {mark}
    faasfs_fault_handler:
        .cfi_startproc
        .irp register, rdi, rsi, rdx
        push \\register
        .cfi_adjust_cfa_offset 8
        .endr
        call {on_fault}
        .irp register, rdx, rsi, rdi
        pop \\register
        .cfi_adjust_cfa_offset -8
        .endr
        test rax, rax
        jz 2f
        mov r11, rax
        xor eax, eax
        jmp r11
    2:  ret
        .cfi_endproc
        nop
    faasfs_signal_restorer:
        mov rax, 15
        syscall
    .popsection
    ",
    mark = const u64::from_le_bytes(MARK),
    on_fault = sym crate::fault::on_fault,
);

unsafe extern "C" {
    fn faasfs_fault_handler();
    fn faasfs_signal_restorer();
}

pub fn handler() -> usize {
    faasfs_fault_handler as *const () as usize
}

pub fn restorer() -> usize {
    faasfs_signal_restorer as *const () as usize
}
