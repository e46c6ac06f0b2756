/* System calls are caught wherever they are made, and nothing else about them changes. */

#include "check.h"

#include <dirent.h>
#include <dlfcn.h>
#include <spawn.h>
#include <stdint.h>
#include <unwind.h>

typedef long shape(long, const char *, long, long number);

static void from_libc(void) {
    CHECK(open(MOUNT_FILE, O_RDONLY) == -1 && errno == ENOTCONN);
    CHECK(!fopen(MOUNT_FILE, "r") && errno == ENOTCONN);
    CHECK(!opendir(MOUNT_FILE) && errno == ENOTCONN);
    CHECK(syscall(SYS_openat, AT_FDCWD, MOUNT_FILE, O_RDONLY) == -1 && errno == ENOTCONN);
    CHECK(syscall(SYS_getpid) == getpid());

    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, 0, MOUNT_FILE, O_RDONLY, 0);
    char *arguments[] = {"true", NULL};
    CHECK(posix_spawn(NULL, "/bin/true", &actions, NULL, arguments, environ) == ENOTCONN);
}

static void from_loader(void) {
    CHECK(!dlopen(MOUNT_FILE, RTLD_NOW) && strstr(dlerror(), strerror(ENOTCONN)));
}

static void check_shapes(void *library) {
    const char *names[] = {"in_place", "relative", "moved", "hopping", "trapping"};
    CHECK(library);
    for (size_t index = 0; index < sizeof names / sizeof *names; index++) {
        shape *call = dlsym(library, names[index]);
        CHECK(call(AT_FDCWD, MOUNT_FILE, O_RDONLY, SYS_openat) == -ENOTCONN);
        CHECK(close(call(AT_FDCWD, "/dev/null", O_RDONLY, SYS_openat)) == 0);
        CHECK(call(0, NULL, 0, SYS_getpid) == getpid());
    }
    const char *(*data)(void) = dlsym(library, "data_in_code");
    CHECK(memcmp(data(), "\xb8\2\0\0\0\x0f\x05\xc3", 8) == 0);
}

static void from_program(void) { check_shapes(dlopen(NULL, RTLD_NOW)); }

static int count_mappings(void) {
    FILE *maps = fopen("/proc/self/maps", "r");
    CHECK(maps);
    int count = 0;
    for (int byte; (byte = getc(maps)) != EOF;) count += byte == '\n';
    fclose(maps);
    return count;
}

static void from_reloaded_library(void) {
    int before = count_mappings();
    /* More rounds than there is room for traps, or for stubs in the arena. */
    for (int round = 0; round < 1100; round++) {
        void *library = dlopen("./shapes.so", RTLD_NOW);
        check_shapes(library);
        dlclose(library);
    }
    CHECK(count_mappings() < before + 10);
}

/* Sets every register that the kernel keeps, makes a call, and stores what they hold after it. */
struct machine {
    uint64_t rdi, rsi, rdx, r10, r8, r9, flags, red_zone[16], vectors[32];
};
long call_with(const struct machine *before, struct machine *after, long number);
__asm__(".intel_syntax noprefix\n.pushsection .text\ncall_with:\n.cfi_startproc\n"
        "push rsi; mov rax, rdx; mov rcx, rdi; push [rcx + 48]; popfq\n"
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\n"
        "mov rdi, [rcx + 56 + 8 * \\n]; mov [rsp - 128 + 8 * \\n], rdi\n"
        "movups xmm\\n, [rcx + 184 + 16 * \\n]\n.endr\n"
        "mov rdi, [rcx]; mov rsi, [rcx + 8]; mov rdx, [rcx + 16]\n"
        "mov r10, [rcx + 24]; mov r8, [rcx + 32]; mov r9, [rcx + 40]\n"
        "syscall; mov rcx, [rsp]\n"
        "mov [rcx], rdi; mov [rcx + 8], rsi; mov [rcx + 16], rdx\n"
        "mov [rcx + 24], r10; mov [rcx + 32], r8; mov [rcx + 40], r9\n"
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\n"
        "mov rdi, [rsp - 128 + 8 * \\n]; mov [rcx + 56 + 8 * \\n], rdi\n"
        "movups [rcx + 184 + 16 * \\n], xmm\\n\n.endr\n"
        "pushfq; pop [rcx + 48]; cld; pop rsi; ret\n.cfi_endproc\n.popsection\n.att_syntax");

static void registers_survive(void) {
    const uint64_t always = 0x202, flags[] = {0, 0x1, 0x4, 0x10, 0x40, 0x80, 0x400, 0x800, 0xcd5};
    const struct {
        long number;
        const char *path;
        long result;
    } calls[] = {
        {SYS_openat, MOUNT_FILE, -ENOTCONN},
        {SYS_openat, "/dev/null/file", -ENOTDIR},
        {SYS_openat, NULL, -EFAULT},
        {SYS_getpid, NULL, getpid()},
    };
    for (size_t call = 0; call < sizeof calls / sizeof *calls; call++) {
        for (size_t flag = 0; flag < sizeof flags / sizeof *flags; flag++) {
            struct machine before, after;
            for (size_t byte = 0; byte < sizeof before; byte++) ((char *)&before)[byte] = rand();
            before.rdi = AT_FDCWD;
            before.rsi = (uint64_t)calls[call].path;
            before.rdx = O_RDONLY;
            before.flags = always | flags[flag];
            CHECK(call_with(&before, &after, calls[call].number) == calls[call].result);
            CHECK(memcmp(&before, &after, sizeof before) == 0);
        }
    }
}

static void unwinds_from_every_instruction(void);
static volatile int steps, lost_steps;

static _Unwind_Reason_Code look_for_case(struct _Unwind_Context *frame, void *found) {
    *(int *)found |= _Unwind_GetRegionStart(frame) == (uintptr_t)unwinds_from_every_instruction;
    return _URC_NO_REASON;
}

static void on_step(int signal) {
    (void)signal;
    int found = 0;
    _Unwind_Backtrace(look_for_case, &found);
    steps++;
    lost_steps += !found;
}

__attribute__((noinline)) static void unwinds_from_every_instruction(void) {
    signal(SIGTRAP, on_step);
    raise(SIGTRAP);
    toggle_single_step();
    int handled = open(MOUNT_FILE, O_RDONLY), passed = open("/dev/null/file", O_RDONLY);
    long filtered = syscall(SYS_getpid);
    toggle_single_step();
    CHECK(handled == -1 && passed == -1 && filtered == getpid());
    CHECK(steps > 200 && lost_steps == 0);
}

int main(int argc, char **argv) {
    CASE(from_libc)
    CASE(from_loader)
    CASE(from_program)
    CASE(from_reloaded_library)
    CASE(registers_survive)
    CASE(unwinds_from_every_instruction)
    return 2;
}
