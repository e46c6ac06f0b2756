/* One function for each way of patching a site. All take the arguments of a system call, with its
 * number last, and return the raw result. Built into the test program and as a library. */

#define FUNCTION(name, body)                                                                      \
    __asm__(".intel_syntax noprefix\n.pushsection .text\n.globl " #name "\n.type " #name          \
            ", @function\n" #name ":\n.cfi_startproc\n" body                                      \
            "\n.cfi_endproc\n.popsection\n.att_syntax")

/* Keeps other functions' padding out of a short jump's reach. */
#define FILLER ".rept 70\nud2\n.endr\n"

FUNCTION(in_place, "mov eax, ecx; test eax, eax; js 1f; syscall; 1: ret");
FUNCTION(relative, "mov eax, ecx; add eax, [rip + 1f]; syscall; ret; 1: .long 0, 0x050f050f");
FUNCTION(moved, "mov eax, ecx; jmp 1f; ud2; 1: syscall; mov rdx, rax; ret");
FUNCTION(hopping, "mov eax, ecx; jmp 1f; .nops 8; 1: syscall; ret");
FUNCTION(trapping, "mov eax, ecx; jmp 1f\n" FILLER "1: syscall; ret\n" FILLER);

/* Returns bytes that sit among the code and read as `mov eax, 2; syscall`. */
FUNCTION(data_in_code, "lea rax, [rip + 1f]; ret; 1: .byte 0xb8, 2, 0, 0, 0, 0x0f, 0x05, 0xc3");
