/* Cancellation, restarts and new processes work through patched sites. Built with -fexceptions, so
 * that clean-up handlers run only if the unwinder finds every frame. */

#include "check.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/stat.h>
#include <sys/time.h>

static int ends[2];
static atomic_int started, cleaned;

static void clean(void *unused) {
    (void)unused;
    cleaned++;
}

static void *block(void *fifo) {
    char byte;
    pthread_cleanup_push(clean, NULL);
    started++;
    CHECK((fifo ? open(fifo, O_RDONLY) : read(ends[0], &byte, 1)) == -2);
    pthread_cleanup_pop(0);
    return NULL;
}

static void cancel_after(useconds_t delay, char *fifo) {
    pthread_t thread;
    void *result;
    started = cleaned = 0;
    CHECK(pthread_create(&thread, NULL, block, fifo) == 0);
    while (!started) sched_yield();
    usleep(delay);
    CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0);
    CHECK(result == PTHREAD_CANCELED && cleaned == 1);
}

static void blocked_calls_are_cancelled(void) {
    CHECK(pipe(ends) == 0 && mkfifo("fifo", 0600) == 0);
    cancel_after(20000, NULL);
    cancel_after(20000, "fifo");
    unlink("fifo");
}

/* A thread steps through a `read` that would block, and is cancelled after a given instruction. */
static atomic_int steps_left, paused, cancelled;

static void on_step(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)info;
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    int is_last = memcmp((void *)registers[REG_RIP], "\x0f\x05", 2) == 0;
    if (steps_left-- > 0 && !is_last) return;
    registers[REG_EFL] &= ~0x100;
    /* glibc's signal must arrive at that instruction, not in this handler. Its wrappers hide it. */
    unsigned long everything = -1;
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &everything, NULL, sizeof everything);
    paused = 1 + is_last;
    while (!cancelled) sched_yield();
}

static void *step_into_read(void *unused) {
    char byte;
    pthread_cleanup_push(clean, NULL);
    toggle_single_step();
    CHECK(read(ends[0], &byte, 1) == -2);
    pthread_cleanup_pop(0);
    return unused;
}

static void cancellation_is_never_lost(void) {
    struct sigaction action = {.sa_sigaction = on_step, .sa_flags = SA_SIGINFO};
    CHECK(pipe(ends) == 0 && sigaction(SIGTRAP, &action, NULL) == 0);
    for (int steps = 0; paused != 2; steps++) {
        pthread_t thread;
        void *result;
        steps_left = steps;
        paused = cancelled = cleaned = 0;
        CHECK(pthread_create(&thread, NULL, step_into_read, NULL) == 0);
        while (!paused) sched_yield();
        CHECK(pthread_cancel(thread) == 0);
        cancelled = 1;
        CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED && cleaned == 1);
    }
}

static void on_timer(int signal) {
    (void)signal;
    CHECK(write(ends[1], "x", 1) == 1);
}

static void interrupted_call_restarts(void) {
    char byte;
    struct itimerval soon = {.it_value.tv_usec = 20000};
    CHECK(pipe(ends) == 0 && signal(SIGALRM, on_timer) != SIG_ERR);
    CHECK(setitimer(ITIMER_REAL, &soon, NULL) == 0 && read(ends[0], &byte, 1) == 1);
}

static void children_stay_patched(void) {
    for (int shares_memory = 0; shares_memory < 2; shares_memory++) {
        int status;
        pid_t child = shares_memory ? vfork() : fork();
        if (child == 0) _exit(open(MOUNT_FILE, O_RDONLY) == -1 && errno == ENOTCONN ? 7 : 1);
        CHECK(wait(&status) > 0 && WIFEXITED(status) && WEXITSTATUS(status) == 7);
    }
}

int main(int argc, char **argv) {
    CASE(blocked_calls_are_cancelled)
    CASE(cancellation_is_never_lost)
    CASE(interrupted_call_restarts)
    CASE(children_stay_patched)
    return 2;
}
