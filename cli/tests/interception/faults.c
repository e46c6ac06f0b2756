/* Bad addresses and the signals that they raise. Every case also holds without the library. */

#include "check.h"

#include <setjmp.h>
#include <sys/mman.h>
#include <sys/resource.h>

#define PAGE 4096

static sigjmp_buf escape;
static siginfo_t seen;
static sigset_t blocked;
static char alternate[1 << 16], *volatile handler_stack;

static void on_fault(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)context;
    seen = *info;
    handler_stack = __builtin_frame_address(0);
    sigprocmask(SIG_SETMASK, NULL, &blocked);
    siglongjmp(escape, 1);
}

static void handle(int signal, int flags) {
    struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | flags};
    sigaddset(&action.sa_mask, SIGUSR1);
    CHECK(sigaction(signal, &action, NULL) == 0);
}

static struct sigaction current(int signal) {
    struct sigaction action;
    CHECK(sigaction(signal, NULL, &action) == 0);
    return action;
}

static char *forbidden(void) { return mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANON, -1, 0); }

static char *past_end_of_file(void) {
    return mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, memfd_create("empty", 0), 0);
}

static void bad_addresses_give_efault(void) {
    char *pages = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    mprotect(pages + PAGE, PAGE, PROT_NONE);
    char *unended = pages + PAGE - 3;
    char *bad[] = {(char *)8, (char *)(1L << 62), forbidden(), past_end_of_file(), unended};
    for (int handled = 0; handled < 2; handled++) {
        for (size_t index = 0; index < sizeof bad / sizeof *bad; index++) {
            memset(unended, '/', 3);
            CHECK(open(bad[index], O_RDONLY) == -1 && errno == EFAULT);
            CHECK(syscall(SYS_rt_sigaction, SIGSEGV, bad[index], NULL, 8) == -1 && errno == EFAULT);
            CHECK(syscall(SYS_rt_sigaction, SIGBUS, NULL, bad[index], 8) == -1 && errno == EFAULT);
        }
        CHECK(sigsetjmp(escape, 1) == 0);
        handle(SIGSEGV, 0);
        handle(SIGBUS, 0);
    }
    CHECK(open(strcpy(pages + PAGE - sizeof "/dev/null", "/dev/null"), O_RDONLY) >= 0);
}

static void handlers_get_their_faults(void) {
    const int signals[] = {SIGSEGV, SIGBUS}, chosen = SA_RESETHAND | SA_ONSTACK | SA_RESTART;
    char *addresses[] = {forbidden(), past_end_of_file()};
    for (volatile int index = 0; index < 2; index++) {
        int signal = signals[index];
        CHECK(current(signal).sa_handler == SIG_DFL && current(signal).sa_flags == 0);
        handle(signal, SA_RESETHAND);
        struct sigaction action = current(signal);
        CHECK(action.sa_sigaction == on_fault && (action.sa_flags & chosen) == (int)SA_RESETHAND);
        CHECK(sigismember(&action.sa_mask, SIGUSR1));
        if (sigsetjmp(escape, 1) == 0) *(volatile char *)addresses[index] = 1;
        CHECK(seen.si_signo == signals[index] && seen.si_addr == addresses[index]);
        CHECK(sigismember(&blocked, SIGUSR1) && sigismember(&blocked, signals[index]));
        CHECK(current(signals[index]).sa_handler == SIG_DFL);
    }
}

__attribute__((noinline)) static int overflow(volatile char *caller, long depth) {
    volatile char frame[256] = {*caller};
    return depth ? overflow(frame, depth - 1) + frame[1] : 0;
}

static void overflow_uses_the_alternate_stack(void) {
    stack_t stack = {.ss_sp = alternate, .ss_size = sizeof alternate};
    struct rlimit small = {1 << 20, 1 << 20};
    CHECK(sigaltstack(&stack, NULL) == 0 && setrlimit(RLIMIT_STACK, &small) == 0);
    handle(SIGSEGV, SA_ONSTACK);
    if (sigsetjmp(escape, 1) == 0) overflow(alternate, 1 << 20);
    CHECK(handler_stack > alternate && handler_stack < alternate + sizeof alternate);
}

enum event { FAULT, KILL, KILL_AFTER_EXEC };

/* The signal that ends a child, or zero if it exits with success. */
static int fate(sighandler_t disposition, enum event event) {
    int status;
    if (fork() == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        signal(SIGSEGV, disposition);
        if (event == FAULT) *(volatile char *)forbidden() = 1;
        if (event == KILL_AFTER_EXEC) _exit(execl("/bin/sh", "sh", "-c", "kill -SEGV $$", NULL));
        _exit(kill(getpid(), SIGSEGV));
    }
    CHECK(wait(&status) > 0 && (WIFSIGNALED(status) || status == 0));
    return WTERMSIG(status);
}

static void default_and_ignored_signals(void) {
    CHECK(fate(SIG_DFL, FAULT) == SIGSEGV && fate(SIG_IGN, FAULT) == SIGSEGV);
    CHECK(fate(SIG_DFL, KILL) == SIGSEGV && fate(SIG_IGN, KILL) == 0);
    CHECK(fate(SIG_DFL, KILL_AFTER_EXEC) == SIGSEGV);
}

static void ignored_signal_survives_exec(void) { CHECK(fate(SIG_IGN, KILL_AFTER_EXEC) == 0); }

static void vfork_child_has_its_own_handlers(void) {
    int status;
    handle(SIGSEGV, 0);
    if (vfork() == 0) {
        CHECK(signal(SIGSEGV, SIG_DFL) != SIG_DFL && current(SIGSEGV).sa_handler == SIG_DFL);
        _exit(0);
    }
    CHECK(wait(&status) > 0 && status == 0 && current(SIGSEGV).sa_sigaction == on_fault);
}

int main(int argc, char **argv) {
    CASE(bad_addresses_give_efault)
    CASE(handlers_get_their_faults)
    CASE(overflow_uses_the_alternate_stack)
    CASE(default_and_ignored_signals)
    CASE(ignored_signal_survives_exec)
    CASE(vfork_child_has_its_own_handlers)
    return 2;
}
