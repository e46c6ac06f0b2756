//! Copies that may fault.
//!
//! The guarded routines use no stack, so the fault handler can make one return a failure by moving
//! the instruction pointer. Nothing here goes beyond SSE2.

#![allow(unsafe_code)]

use core::arch::global_asm;

/// Copies `rdx` bytes from `rsi` to `rdi` and returns, leaving `rax` alone. Up to 64 bytes are all
/// loaded before any is stored, so they may overlap.
macro_rules! copy_forward {
    () => {
        "
        cmp rdx, 16
        jae 4f
        cmp edx, 8
        jae 3f
        cmp edx, 4
        jae 2f
        test edx, edx
        jz 9f
        movzx ecx, byte ptr [rsi]
        movzx r8d, byte ptr [rsi + rdx - 1]
        mov r9d, edx
        shr r9d, 1
        movzx esi, byte ptr [rsi + r9]
        mov [rdi], cl
        mov [rdi + r9], sil
        mov [rdi + rdx - 1], r8b
    9:  ret
    2:  mov ecx, [rsi]
        mov esi, [rsi + rdx - 4]
        mov [rdi], ecx
        mov [rdi + rdx - 4], esi
        ret
    3:  mov rcx, [rsi]
        mov rsi, [rsi + rdx - 8]
        mov [rdi], rcx
        mov [rdi + rdx - 8], rsi
        ret
    4:  cmp rdx, 32
        ja 5f
        movups xmm0, [rsi]
        movups xmm1, [rsi + rdx - 16]
        movups [rdi], xmm0
        movups [rdi + rdx - 16], xmm1
        ret
    5:  cmp rdx, 64
        ja 6f
        movups xmm0, [rsi]
        movups xmm1, [rsi + 16]
        movups xmm2, [rsi + rdx - 32]
        movups xmm3, [rsi + rdx - 16]
        movups [rdi], xmm0
        movups [rdi + 16], xmm1
        movups [rdi + rdx - 32], xmm2
        movups [rdi + rdx - 16], xmm3
        ret
    6:  cmp rdx, 2048
        ja 8f
        sub rdx, 64
        xor ecx, ecx
        .p2align 5
    7:  .irp n, 0, 1, 2, 3
        movups xmm\\n, [rsi + rcx + 16 * \\n]
        .endr
        .irp n, 0, 1, 2, 3
        movups [rdi + rcx + 16 * \\n], xmm\\n
        .endr
        add rcx, 64
        cmp rcx, rdx
        jb 7b
        .irp n, 0, 1, 2, 3
        movups xmm\\n, [rsi + rdx + 16 * \\n]
        .endr
        .irp n, 0, 1, 2, 3
        movups [rdi + rdx + 16 * \\n], xmm\\n
        .endr
        ret
    8:  mov rcx, rdx
        rep movsb
        ret
        "
    };
}

macro_rules! symbol {
    ($name:expr) => {
        concat!(
            ".globl ",
            $name,
            "\n.hidden ",
            $name,
            "\n.type ",
            $name,
            ",@function\n",
            $name,
            ":"
        )
    };
}

global_asm!(
    ".pushsection .text.faasfs_guarded, \"ax\", @progbits",
    ".p2align 6",
    ".cfi_startproc",
    symbol!("faasfs_guarded_copy"),
    "xor eax, eax",
    copy_forward!(),
    // Aligned loads never reach into a page that the string does not.
    symbol!("faasfs_guarded_length"),
    "
        pxor xmm1, xmm1
        mov rdx, rdi
        and rdx, -16
        mov ecx, edi
        and ecx, 15
        movdqa xmm0, [rdx]
        pcmpeqb xmm0, xmm1
        pmovmskb eax, xmm0
        shr eax, cl
        shl eax, cl
        sub rdx, rdi
    2:  test eax, eax
        jnz 3f
        add rdx, 16
        cmp rdx, rsi
        ja 4f
        movdqa xmm0, [rdi + rdx]
        pcmpeqb xmm0, xmm1
        pmovmskb eax, xmm0
        jmp 2b
    3:  bsf eax, eax
    4:  add rax, rdx
        ret
    ",
    symbol!("faasfs_guarded_failure"),
    "mov rax, -1",
    "ret",
    ".cfi_endproc",
    ".popsection",
);

#[cfg(any(test, feature = "preload"))]
mod builtins;

unsafe extern "C" {
    fn faasfs_guarded_copy(to: usize, from: usize, len: usize) -> isize;
    fn faasfs_guarded_length(address: usize, max_len: usize) -> isize;
    fn faasfs_guarded_failure();
}

/// Returns whether all the bytes were copied.
///
/// # Safety
/// Nothing may rely on the destination staying as it is.
#[inline(always)]
pub unsafe fn copy(to: usize, from: usize, len: usize) -> bool {
    // SAFETY: a bad address ends in the fault handler, which makes the routine return -1.
    unsafe { faasfs_guarded_copy(to, from, len) == 0 }
}

/// The length of a C string, or some greater number than `max_len`; `None` after a fault.
#[inline(always)]
pub fn string_length(address: usize, max_len: usize) -> Option<usize> {
    // SAFETY: it only reads, and faults are handled as for `copy`.
    usize::try_from(unsafe { faasfs_guarded_length(address, max_len) }).ok()
}

/// Where to continue after a fault at `instruction`, if that is in a guarded routine.
pub fn recovery(instruction: usize) -> Option<usize> {
    let failure = faasfs_guarded_failure as *const () as usize;
    (faasfs_guarded_copy as *const () as usize..failure).contains(&instruction).then_some(failure)
}
