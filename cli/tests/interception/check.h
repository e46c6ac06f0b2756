/* What the test programs share. Each takes the name of one case and exits 0 if it holds. */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define MOUNT_FILE "/mnt/faasfs/file"
#define DEADLINE_SECONDS 60

/* While it is on, the thread gets SIGTRAP after every instruction. */
void toggle_single_step(void);
__asm__(".pushsection .text\ntoggle_single_step:\n.cfi_startproc\n"
        "pushfq\n.cfi_adjust_cfa_offset 8\nxorq $0x100, (%rsp)\npopfq\n.cfi_adjust_cfa_offset -8\n"
        "ret\n.cfi_endproc\n.popsection");

#define CHECK(condition)                                                                          \
    do {                                                                                          \
        if (!(condition)) {                                                                       \
            fprintf(stderr, "%s:%d: %s (errno %d)\n", __FILE__, __LINE__, #condition, errno);     \
            _exit(1);                                                                             \
        }                                                                                         \
    } while (0)

#define CASE(name)                                                                                \
    if (argc > 1 && strcmp(argv[1], #name) == 0) {                                                \
        alarm(DEADLINE_SECONDS);                                                                  \
        name();                                                                                   \
        return 0;                                                                                 \
    }
