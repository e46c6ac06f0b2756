/* POSIX, OFD and flock locks among processes. */

#include "files.h"

#include <pthread.h>
#include <sys/file.h>

enum kind { POSIX, OFD, FLOCK };
#define EACH_KIND for (enum kind kind = POSIX; kind <= FLOCK; kind++)
#define RANGE(type, start, len) &(struct flock){.l_type = type, .l_start = start, .l_len = len}

/* Long enough for a waiter to be waiting, as a rule. If it is not, the case still holds. */
static void settle(void) { usleep(30000); }

static int lock(enum kind kind, int fd, int type, int waits) {
    int operation = type == F_WRLCK ? LOCK_EX : type == F_RDLCK ? LOCK_SH : LOCK_UN;
    if (kind == FLOCK) return flock(fd, operation | (waits ? 0 : LOCK_NB));
    int command = kind == OFD ? (waits ? F_OFD_SETLKW : F_OFD_SETLK) : (waits ? F_SETLKW : F_SETLK);
    return fcntl(fd, command, RANGE(type, 0, 0));
}

static int reopen(void) { return open("f", O_RDWR | O_CREAT, 0644); }

static int held(enum kind kind, int type) {
    int fd = reopen();
    CHECK(lock(kind, fd, type, 0) == 0);
    return fd;
}

static int is_free(enum kind kind, int type) {
    int status = ending(SPAWN(_exit(lock(kind, reopen(), type, 0) == 0 ? 0 : errno)));
    CHECK(status == 0 || WEXITSTATUS(status) == EAGAIN);
    return status == 0;
}

static void readers_share_and_writers_exclude(void) {
    EACH_KIND {
        int fd = held(kind, F_RDLCK);
        CHECK(is_free(kind, F_RDLCK) && !is_free(kind, F_WRLCK));
        CHECK(lock(kind, fd, F_WRLCK, 0) == 0 && !is_free(kind, F_RDLCK));
        CHECK(is_free(FLOCK, F_WRLCK) == (kind != FLOCK) && is_free(OFD, F_WRLCK) == (kind == FLOCK));
        CHECK(close(fd) == 0 && is_free(kind, F_WRLCK));
    }
}

static void a_conflict_is_described(void) {
    int fd = reopen();
    CHECK(fcntl(fd, F_SETLK, RANGE(F_WRLCK, 10, 30)) == 0 && fcntl(fd, F_SETLK, RANGE(F_UNLCK, 20, 10)) == 0);
    CHECK(fcntl(fd, F_OFD_SETLK, RANGE(F_RDLCK, 100, 0)) == 0);
    struct flock *gap = RANGE(F_WRLCK, 20, 10), *tail = RANGE(F_RDLCK, 25, 50), *far = RANGE(F_WRLCK, 500, 1);
    IN_CHILD(CHECK(fcntl(fd, F_GETLK, gap) == 0 && gap->l_type == F_UNLCK);
             CHECK(fcntl(fd, F_GETLK, tail) == 0 && tail->l_type == F_WRLCK);
             CHECK(tail->l_start == 30 && tail->l_len == 10 && tail->l_pid == getppid());
             CHECK(fcntl(fd, F_GETLK, far) == 0 && far->l_len == 0 && far->l_pid == -1));
}

static void closing_a_copy_releases_only_posix_locks(void) {
    EACH_KIND {
        int fd = held(kind, F_WRLCK);
        CHECK(close(dup(fd)) == 0 && is_free(kind, F_WRLCK) == (kind == POSIX) && close(fd) == 0);
    }
}

static void a_child_keeps_only_the_descriptions_locks(void) {
    struct gate done = new_gate();
    EACH_KIND {
        int fd = held(kind, F_WRLCK);
        pid_t child = SPAWN(wait_at(done));
        CHECK(close(fd) == 0 && is_free(kind, F_WRLCK) == (kind == POSIX));
        open_gate(done);
        JOIN(child);
        CHECK(is_free(kind, F_WRLCK));
    }
}

static void locks_survive_exec_unless_it_closes_them(void) {
    EACH_KIND for (int flags = 0; flags <= FD_CLOEXEC; flags++) {
        struct gate running = new_gate(), input = new_gate();
        pid_t child = SPAWN(fcntl(held(kind, F_WRLCK), F_SETFD, flags); dup2(running.ends[1], 1); dup2(input.ends[0], 0);
                            CHECK(execl("/bin/sh", "sh", "-c", "echo; read line", NULL) == 0));
        wait_at(running);
        int is_released = is_free(kind, F_WRLCK);
        CHECK(kill(child, SIGKILL) == 0 && ending(child) == SIGKILL && is_released == flags);
    }
}

static void a_waiter_wakes_however_the_holder_lets_go(void) {
    enum { UNLOCK, CLOSE, EXIT, KILL };
    struct gate taken = new_gate();
    EACH_KIND for (int way = UNLOCK; way <= KILL; way++) {
        pid_t holder = SPAWN(int fd = held(kind, F_WRLCK); open_gate(taken); settle();
                             CHECK(write(fd, TEXT("%d%d", kind, way), 2) == 2);
                             if (way == UNLOCK) lock(kind, fd, F_UNLCK, 0);
                             if (way == CLOSE) close(fd);
                             if (way == KILL) raise(SIGKILL);
                             if (way != EXIT) pause());
        wait_at(taken);
        int fd = reopen();
        CHECK(lock(kind, fd, F_WRLCK, 1) == 0 && reads(fd, TEXT("%d%d", kind, way)) && close(fd) == 0);
        kill(holder, SIGKILL);
        ending(holder);
    }
}

static void on_signal(int signal) { (void)signal; }

static void a_signal_interrupts_or_restarts_a_wait(void) {
    EACH_KIND for (int restarts = 0; restarts < 2; restarts++) {
        int fd = held(kind, F_WRLCK), status = -1;
        struct sigaction action = {.sa_handler = on_signal, .sa_flags = restarts ? SA_RESTART : 0};
        CHECK(sigaction(SIGUSR1, &action, NULL) == 0);
        pid_t waiter = SPAWN(_exit(lock(kind, reopen(), F_WRLCK, 1) == 0 ? 0 : errno));
        for (int sent = 0; (!restarts || sent < 3) && waitpid(waiter, &status, WNOHANG) == 0; sent++) {
            kill(waiter, SIGUSR1);
            settle();
        }
        CHECK(lock(kind, fd, F_UNLCK, 0) == 0);
        CHECK(restarts ? status == -1 && ending(waiter) == 0 : WEXITSTATUS(status) == EINTR);
        CHECK(close(fd) == 0 && is_free(kind, F_WRLCK));
    }
}

static void a_killed_waiter_is_not_given_the_lock(void) {
    EACH_KIND {
        int fd = held(kind, F_WRLCK), shared = reopen();
        pid_t waiter = SPAWN(lock(kind, shared, F_WRLCK, 1));
        settle();
        CHECK(kill(waiter, SIGKILL) == 0 && ending(waiter) == SIGKILL);
        CHECK(close(fd) == 0 && is_free(kind, F_WRLCK) && close(shared) == 0);
    }
}

static void *wait_for_lock(void *fd) {
    CHECK(lock(POSIX, (long)fd, F_WRLCK, 1) == -2);
    return NULL;
}

static void a_waiting_thread_can_be_cancelled(void) {
    int holder = held(OFD, F_WRLCK);
    long fd = reopen();
    /* More often than there are slots for calls, none of which may be lost. */
    for (int round = 0; round < 100; round++) {
        pthread_t thread;
        void *result;
        CHECK(pthread_create(&thread, NULL, wait_for_lock, (void *)fd) == 0);
        usleep(round * 30);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0);
        CHECK(result == PTHREAD_CANCELED);
    }
    CHECK(lock(OFD, holder, F_UNLCK, 0) == 0 && is_free(POSIX, F_WRLCK));
}

static int take_both(int first, int second, struct gate mine, struct gate theirs) {
    int fd = reopen();
    CHECK(fcntl(fd, F_SETLK, RANGE(F_WRLCK, first, 1)) == 0);
    open_gate(mine);
    wait_at(theirs);
    return fcntl(fd, F_SETLKW, RANGE(F_WRLCK, second, 1)) == 0 ? 0 : errno;
}

static void one_of_two_deadlocked_processes_is_told(void) {
    struct gate left = new_gate(), right = new_gate();
    pid_t first = SPAWN(_exit(take_both(0, 1, left, right))), second = SPAWN(_exit(take_both(1, 0, right, left)));
    CHECK(WEXITSTATUS(ending(first)) + WEXITSTATUS(ending(second)) == EDEADLK);
}

static void add_one(enum kind kind) {
    int fd = reopen(), value = 0;
    CHECK(lock(kind, fd, F_WRLCK, 1) == 0 && pread(fd, &value, sizeof value, 0) >= 0);
    value++;
    CHECK(pwrite(fd, &value, sizeof value, 0) == sizeof value && close(fd) == 0);
}

static void a_crowd_of_waiters_loses_no_update(void) {
    enum { CROWD = 100 };
    EACH_KIND {
        int fd = held(kind, F_WRLCK), value;
        for (int index = 0; index < CROWD; index++) SPAWN(close(fd); add_one(kind); add_one(kind));
        settle();
        CHECK(ftruncate(fd, 0) == 0 && lock(kind, fd, F_UNLCK, 0) == 0);
        for (int index = 0; index < CROWD; index++) CHECK(wait(&value) > 0 && value == 0);
        CHECK(read(fd, &value, sizeof value) == sizeof value && value == 2 * CROWD && close(fd) == 0);
    }
}

int main(int argc, char **argv) {
    CASE(readers_share_and_writers_exclude)
    CASE(a_conflict_is_described)
    CASE(closing_a_copy_releases_only_posix_locks)
    CASE(a_child_keeps_only_the_descriptions_locks)
    CASE(locks_survive_exec_unless_it_closes_them)
    CASE(a_waiter_wakes_however_the_holder_lets_go)
    CASE(a_signal_interrupts_or_restarts_a_wait)
    CASE(a_killed_waiter_is_not_given_the_lock)
    CASE(a_waiting_thread_can_be_cancelled)
    CASE(one_of_two_deadlocked_processes_is_told)
    CASE(a_crowd_of_waiters_loses_no_update)
    return 2;
}
