//! The C library functions that compiled code expects to exist, hidden inside the shared object.

use core::arch::global_asm;

#[cfg(not(test))]
macro_rules! builtin {
    ($name:literal) => {
        symbol!($name)
    };
}

/// A test has a C library, whose functions must keep their names.
#[cfg(test)]
macro_rules! builtin {
    ($name:literal) => {
        symbol!(concat!("tested_", $name))
    };
}

global_asm!(
    ".pushsection .text.faasfs_builtins, \"ax\", @progbits",
    ".p2align 6",
    ".cfi_startproc",
    builtin!("memcpy"),
    ".Lfaasfs_memcpy: mov rax, rdi",
    copy_forward!(),
    builtin!("memmove"),
    "
        cmp rdx, 64
        jbe .Lfaasfs_memcpy
        mov rax, rdi
        mov rcx, rsi
        sub rcx, rdi
        cmp rcx, rdx
        jb 4f
        neg rcx
        cmp rcx, rdx
        jae .Lfaasfs_memcpy
        movups xmm1, [rsi]
    2:  movups xmm0, [rsi + rdx - 16]
        movups [rdi + rdx - 16], xmm0
        sub rdx, 16
        cmp rdx, 16
        ja 2b
        movups [rdi], xmm1
        ret
    4:  sub rdx, 16
        movups xmm1, [rsi + rdx]
        xor ecx, ecx
    5:  movups xmm0, [rsi + rcx]
        movups [rdi + rcx], xmm0
        add rcx, 16
        cmp rcx, rdx
        jb 5b
        movups [rdi + rdx], xmm1
        ret
    ",
    builtin!("memset"),
    "
        mov rax, rdi
        cmp rdx, 16
        jae 4f
    2:  sub rdx, 1
        jb 3f
        mov [rdi + rdx], sil
        jmp 2b
    3:  ret
    4:  cmp rdx, 512
        ja 6f
        movzx esi, sil
        imul esi, esi, 0x01010101
        movd xmm0, esi
        pshufd xmm0, xmm0, 0
    5:  movups [rdi + rdx - 16], xmm0
        sub rdx, 16
        cmp rdx, 16
        ja 5b
        movups [rdi], xmm0
        ret
    6:  mov rcx, rdx
        mov rdx, rdi
        mov eax, esi
        rep stosb
        mov rax, rdx
        ret
    ",
    builtin!("memcmp"),
    builtin!("bcmp"),
    "
        xor ecx, ecx
    2:  lea r8, [rcx + 8]
        cmp r8, rdx
        ja 3f
        mov rax, [rdi + rcx]
        cmp rax, [rsi + rcx]
        jne 3f
        mov rcx, r8
        jmp 2b
    3:  xor eax, eax
    4:  cmp rcx, rdx
        jae 5f
        movzx eax, byte ptr [rdi + rcx]
        movzx r8d, byte ptr [rsi + rcx]
        inc rcx
        sub eax, r8d
        jz 4b
    5:  ret
    ",
    builtin!("strlen"),
    "mov rsi, -1",
    "jmp faasfs_guarded_length",
    ".cfi_endproc",
    ".popsection",
);

#[cfg(test)]
mod tests {
    unsafe extern "C" {
        fn tested_memmove(to: *mut u8, from: *const u8, len: usize) -> *mut u8;
        fn tested_memset(to: *mut u8, byte: i32, len: usize) -> *mut u8;
        fn tested_memcmp(left: *const u8, right: *const u8, len: usize) -> i32;
    }

    #[test]
    fn they_agree_with_the_standard_library() {
        const FROM: usize = 3000;
        let original: Vec<u8> = (0..3 * FROM).map(|index| (index % 251) as u8).collect();
        for len in (0..150).chain([511, 512, 513, 2048, 2049, FROM]) {
            for to in (FROM - 70..FROM + 70).chain([0, FROM - len, FROM + len]) {
                let (mut ours, mut expected) = (original.clone(), original.clone());
                let order = original[to..to + len].cmp(&original[FROM..FROM + len]);
                let base = ours.as_mut_ptr();
                // SAFETY: both ranges lie within the vector.
                unsafe {
                    assert_eq!(tested_memcmp(base.add(to), base.add(FROM), len).cmp(&0), order);
                    assert_eq!(tested_memmove(base.add(to), base.add(FROM), len), base.add(to));
                    assert_eq!(tested_memcmp(base.add(to), original[FROM..].as_ptr(), len), 0);
                }
                expected.copy_within(FROM..FROM + len, to);
                assert!(ours == expected, "moving {len} bytes to {to}");
                // SAFETY: as above.
                let filled = unsafe { tested_memset(base.add(to), 0x1fe, len) };
                assert_eq!(filled, base.wrapping_add(to));
                expected[to..to + len].fill(0xfe);
                assert!(ours == expected, "filling {len} bytes at {to}");
            }
        }
    }
}
