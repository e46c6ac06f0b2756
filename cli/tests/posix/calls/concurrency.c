/* Calls made at the same time, and processes and threads that are stopped in the middle of one. */

#include "files.h"

#include <pthread.h>
#include <setjmp.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/time.h>

enum { THREADS = 100, RECORDS = 100, RECORD_WORDS = 25, BLOCKS = 128 };

static int shared_file;

static void in_threads(void *(*work)(void *)) {
    pthread_t threads[THREADS];
    for (long id = 0; id < THREADS; id++) CHECK(pthread_create(&threads[id], NULL, work, (void *)id) == 0);
    for (int id = 0; id < THREADS; id++) CHECK(pthread_join(threads[id], NULL) == 0);
}

static void *write_records(void *id) {
    int fd = shared_file ? shared_file : open("f", O_WRONLY | O_APPEND), record[RECORD_WORDS];
    for (int number = 0; number < RECORDS; number++) {
        for (int word = 0; word < RECORD_WORDS; word++) record[word] = (long)id * RECORDS + number;
        CHECK(write(fd, record, sizeof record) == sizeof record);
    }
    return NULL;
}

static atomic_int times_seen[THREADS * RECORDS];

static void *read_records(void *unused) {
    int record[RECORD_WORDS];
    for (ssize_t len; (len = read(shared_file, record, sizeof record));) {
        CHECK(len == sizeof record && memcmp(record, record + 1, len - sizeof *record) == 0);
        times_seen[record[0]]++;
    }
    return unused;
}

static void check_records(int copies) {
    shared_file = open("f", O_RDONLY);
    in_threads(read_records);
    for (int index = 0; index < THREADS * RECORDS; index++) CHECK(times_seen[index] == copies);
}

static void appends_are_whole_and_none_is_lost(void) {
    close(create("f", ""));
    pid_t child = SPAWN(in_threads(write_records));
    in_threads(write_records);
    JOIN(child);
    check_records(2);
}

static void a_shared_offset_moves_atomically(void) {
    shared_file = create("f", "");
    pid_t child = SPAWN(in_threads(write_records));
    in_threads(write_records);
    JOIN(child);
    check_records(2);
}

static atomic_int winners;

static void *juggle_names(void *id) {
    char *mine = TEXT("%ld", (long)id), *path = TEXT("%s/f", mine), *outside = OUTSIDE(mine);
    CHECK(mkdir(mine, 0755) == 0 && close(create(outside, "host")) == 0);
    for (int round = 0; round < 20; round++) {
        int fd = open(TEXT("prize-%d", round), O_WRONLY | O_CREAT | O_EXCL, 0644);
        CHECK(fd >= 0 ? ++winners && close(fd) == 0 : errno == EEXIST);
        CHECK(close(create(path, mine)) == 0 && holds(outside, "host") && holds(path, mine));
        CHECK(close(create(path, "whole")) == 0 && rename(path, "latest") == 0 && holds("latest", "whole"));
        if (round == 10) IN_CHILD(CHECK(holds("latest", "whole")));
    }
    CHECK(rmdir(mine) == 0);
    return NULL;
}

static void threads_open_close_rename_and_fork(void) {
    in_threads(juggle_names);
    CHECK(winners == 20);
}

/* Fills each block with the number of the pass, and publishes each write that has returned. */
static void churn(int fd, volatile long *progress) {
    static char block[PAGE], large[BLOCKS * PAGE];
    for (;;) {
        long step = *progress;
        memset(block, step / BLOCKS + 1, PAGE);
        CHECK(pwrite(fd, block, PAGE, step % BLOCKS * PAGE) == PAGE);
        *progress = step + 1;
        CHECK(pread(fd, large, step % 16 ? PAGE : sizeof large, 0) > 0);
        if (step % 8 == 0) CHECK(close(create("scratch", "text")) == 0 && unlink("scratch") == 0);
    }
}

static void check_blocks(int fd, long progress) {
    char found[PAGE], expected[PAGE];
    for (long step = progress + 1; step < progress + BLOCKS; step++) {
        memset(expected, step / BLOCKS, PAGE);
        CHECK(pread(fd, found, PAGE, step % BLOCKS * PAGE) == PAGE && memcmp(found, expected, PAGE) == 0);
    }
}

/* Sends the signal once the child is under way, and waits until it has had its effect. */
static pid_t interrupt_churn(int fd, volatile long *progress, int round, int signal) {
    long before = *progress;
    pid_t child = SPAWN(churn(fd, progress));
    while (*progress == before) usleep(50);
    usleep(round * 7);
    CHECK(kill(child, signal) == 0);
    CHECK(waitid(P_PID, child, &(siginfo_t){0}, WEXITED | WSTOPPED | WNOWAIT) == 0);
    return child;
}

static long *shared_counter(void) {
    return mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
}

static void grow_and_shrink(int fd) {
    CHECK(pwrite(fd, "end", 3, BLOCKS * PAGE) == 3 && ftruncate(fd, BLOCKS * PAGE) == 0);
}

static void a_killed_process_loses_only_its_unfinished_call(void) {
    long *progress = shared_counter();
    int fd = create("f", "");
    for (int round = 0; round < 100; round++) {
        grow_and_shrink(fd);
        pid_t child = interrupt_churn(fd, progress, round, SIGKILL);
        check_blocks(fd, *progress);
        CHECK(ending(child) == SIGKILL);
    }
}

/* Other users of its file may have to wait until it goes on. Users of other files do not. */
static void a_stopped_process_holds_up_only_its_own_file(void) {
    long *progress = shared_counter();
    int fd = create("f", "");
    grow_and_shrink(fd);
    for (int round = 0; round < 50; round++) {
        pid_t child = interrupt_churn(fd, progress, round, SIGSTOP), waiter = SPAWN(grow_and_shrink(fd));
        CHECK(close(create("other", "text")) == 0 && holds("other", "text") && usleep(1000) == 0);
        CHECK(kill(child, round % 2 ? SIGCONT : SIGKILL) == 0);
        JOIN(waiter);
        CHECK(kill(child, SIGKILL) == 0 && ending(child) == SIGKILL);
        check_blocks(fd, *progress);
    }
}

static volatile long ticks;
static sigjmp_buf escape;

static void on_tick(int signal) {
    int saved = errno, fd = open("f", O_WRONLY | O_APPEND);
    CHECK(signal == SIGPROF && write(fd, "t", 1) == 1 && write(shared_file, "t", 1) == 1 && close(fd) == 0);
    ticks++;
    errno = saved;
}

static void tick_with(void (*handler)(int)) {
    CHECK(signal(SIGPROF, handler) != SIG_ERR);
    CHECK(setitimer(ITIMER_PROF, &(struct itimerval){{0, 100}, {0, 100}}, NULL) == 0);
}

static void a_handler_may_use_the_file_that_it_interrupted(void) {
    long writes = 0;
    close(create("f", ""));
    shared_file = open("f", O_WRONLY | O_APPEND);
    tick_with(on_tick);
    for (; ticks < 50; writes++) CHECK(write(shared_file, "w", 1) == 1 && (writes % 64 || access("f", F_OK) == 0));
    signal(SIGPROF, SIG_IGN);
    CHECK(status_of(shared_file).st_size == writes + 2 * ticks);
}

static void jump_out(int signal) {
    ticks++;
    siglongjmp(escape, signal);
}

/* As shells and interpreters do on an alarm or on Ctrl-C. */
static void a_handler_may_jump_out_of_a_call(void) {
    static char block[PAGE];
    shared_file = create("f", "");
    if (sigsetjmp(escape, 1) == 0) tick_with(jump_out);
    while (ticks < 150) {
        CHECK(pwrite(shared_file, block, PAGE, 0) == PAGE && pread(shared_file, block, PAGE, 0) == PAGE);
        CHECK(fchmod(shared_file, 0600) == 0);
    }
    signal(SIGPROF, SIG_IGN);
    IN_CHILD(CHECK(close(create("f", "text")) == 0));
    CHECK(holds("f", "text"));
}

static void *write_for_ever(void *unused) {
    static char block[16 * PAGE];
    for (;;) CHECK(pwrite(shared_file, block, sizeof block, 0) == sizeof block && fsync(shared_file) == 0);
    return unused;
}

static void a_writing_thread_may_be_cancelled_or_ended_by_exec(void) {
    shared_file = create("f", "");
    for (int round = 0; round < 100; round++) {
        pthread_t thread;
        CHECK(pthread_create(&thread, NULL, write_for_ever, NULL) == 0 && usleep(round * 5) == 0);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, NULL) == 0);
        if (round % 5) continue;
        IN_CHILD(pthread_create(&thread, NULL, write_for_ever, NULL); usleep(round * 5);
                 CHECK(execl("/bin/sh", "sh", "-c", "printf text > f", NULL) == 0));
        CHECK(holds("f", "text"));
    }
}

int main(int argc, char **argv) {
    CASE(appends_are_whole_and_none_is_lost)
    CASE(a_shared_offset_moves_atomically)
    CASE(threads_open_close_rename_and_fork)
    CASE(a_killed_process_loses_only_its_unfinished_call)
    CASE(a_stopped_process_holds_up_only_its_own_file)
    CASE(a_handler_may_use_the_file_that_it_interrupted)
    CASE(a_handler_may_jump_out_of_a_call)
    CASE(a_writing_thread_may_be_cancelled_or_ended_by_exec)
    return 2;
}
