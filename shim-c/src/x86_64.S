/* The way from a patched `syscall` instruction into Rust and back.
 *
 * A `syscall` destroys rcx and r11, so those two are free just before one. A stub puts the address
 * after the instruction in r11 and jumps here. We jump back to r11 with a result in rax, or to the
 * instruction itself with nothing changed. Only SSE registers are saved: the library is built
 * without AVX, and SSE instructions leave the upper halves alone. */

        .intel_syntax noprefix

#define RED_ZONE 128
#define STUB_BYTES 64
#define ARENA_STUBS 1024
#define DIRECTION_FLAG 0x400

        .macro hidden name
        .globl \name
        .hidden \name
\name:
        .endm

/* `rewind` is how far before r11 a call that is not handled resumes. */
        .macro trampoline name, rewind, cancellable
        .p2align 6
        .type \name, @function
        hidden \name
        .cfi_startproc
        .cfi_def_cfa rsp, 0
        .cfi_register rip, r11
        /* The filter touches neither the flags nor the stack. */
        lea rcx, [rip + faasfs_filter]
        mov cl, al
        movzx ecx, byte ptr [rcx]
        jrcxz 1f
        jmp 2f
1:      lea rcx, [r11 - \rewind]
        jmp rcx

2:      .if \cancellable
        mov rcx, [rsp + 8]
        .else
        mov ecx, 0
        .endif
        lea rsp, [rsp - RED_ZONE]
        .cfi_def_cfa_offset RED_ZONE
        pushfq
        .cfi_def_cfa_offset RED_ZONE + 8
        push rbp
        .cfi_def_cfa_offset RED_ZONE + 16
        .cfi_offset rbp, -RED_ZONE - 16
        mov rbp, rsp
        .cfi_def_cfa_register rbp
        push r11
        .cfi_offset rip, -RED_ZONE - 24
        .irp register, rcx, r9, r8, r10, rdx, rsi, rdi, rax
        push \register
        .endr
        mov rdi, rsp
        and rsp, -16
        sub rsp, 256
        .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
        movaps [rsp + 16 * \n], xmm\n
        .endr
        test dword ptr [rbp + 8], DIRECTION_FLAG
        jz 3f
        cld

3:      call [rip + faasfs_handler]

        .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
        movaps xmm\n, [rsp + 16 * \n]
        .endr
        mov r11, [rbp - 8]
        .cfi_register rip, r11
        mov rcx, r11
        test dl, dl
        jnz 4f
        mov rax, [rbp - 72]
        sub rcx, \rewind
4:      test dword ptr [rbp + 8], DIRECTION_FLAG
        jz 5f
        std
        /* popfq is slow. Overflow comes back through an addition, the other flags through sahf. */
5:      mov rdx, rax
        mov al, [rbp + 9]
        and al, 8
        add al, 0x78
        mov ah, [rbp + 8]
        sahf
        mov rax, rdx
        mov rdi, [rbp - 64]
        mov rsi, [rbp - 56]
        mov rdx, [rbp - 48]
        mov r10, [rbp - 40]
        mov r8, [rbp - 32]
        mov r9, [rbp - 24]
        leave
        .cfi_def_cfa rsp, RED_ZONE + 8
        .cfi_restore rbp
        lea rsp, [rsp + RED_ZONE + 8]
        .cfi_def_cfa_offset 0
        jmp rcx
        .cfi_endproc
        .size \name, . - \name
        .endm

        .text
        trampoline faasfs_entry, 2, 0
/* For glibc's cancellation bridge, where ten bytes that test the thread's cancellation flag
 * precede the `syscall`, and the flag's address is the first word above the return address. */
        trampoline faasfs_cancellable_entry, 12, 1

/* Makes the call that rdi points to through the tail of that bridge: test, `syscall`, `ret`. */
        .type faasfs_cancellable_syscall, @function
        hidden faasfs_cancellable_syscall
        .cfi_startproc
        push [rdi + 56]
        .cfi_adjust_cfa_offset 8
        mov r11, [rdi + 64]
        mov eax, [rdi]
        mov rsi, [rdi + 16]
        mov rdx, [rdi + 24]
        mov r10, [rdi + 32]
        mov r8, [rdi + 40]
        mov r9, [rdi + 48]
        mov rdi, [rdi + 8]
        sub r11, 12
        call r11
        pop rcx
        .cfi_adjust_cfa_offset -8
        ret
        .cfi_endproc
        .size faasfs_cancellable_syscall, . - faasfs_cancellable_syscall

        .data
        .p2align 8
        hidden faasfs_filter
        .zero 256
        hidden faasfs_handler
        .quad 0

/* Room for stubs that unwinders know about, so that a thread can be cancelled inside one. A stub
 * leaves the stack as it is, and its last word is an address in the code that it stands in for. */
        .section .bss.faasfs_arena, "aw", @nobits
        .p2align 12
        hidden faasfs_arena
        .cfi_startproc
        .cfi_def_cfa rsp, 0
        /* The return address is stored at (rip | 63) - 7. */
        .cfi_escape 0x10, 16, 7, 0x80, 0, 0x08, STUB_BYTES - 1, 0x21, 0x37, 0x1c
        .skip STUB_BYTES * ARENA_STUBS
        .cfi_endproc

        .section .note.GNU-stack, "", @progbits
