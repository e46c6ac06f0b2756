/* Makes the transactions that ledger.rs checks.
 *
 * writer                  Takes `ID SIZE` lines, runs each as an explicit transaction, and answers
 *                         with the errno.
 * writer ID SIZE MICROS   Does one inside `faasfs run`, and gets SIGKILL after MICROS unless that is 0.
 */
#define _GNU_SOURCE
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

#include "faasfs.h"

enum { SLOTS = 12, NAMED_EVERY = 3, MAX_BYTES = 16 << 20 };

static int put(const char *path, int flags, const void *bytes, size_t size) {
    int fd = open(path, O_WRONLY | O_CREAT | flags, 0644);
    if (fd < 0) return -1;
    int is_written = write(fd, bytes, size) == (ssize_t)size;
    return close(fd) == 0 && is_written ? 0 : -1;
}

/* Most read nothing that they change, so validation would not stop a second application. */
static int change(unsigned long id, size_t size) {
    static uint64_t words[MAX_BYTES / 8];
    char line[64], path[64];
    size_t length = sprintf(line, "%lu %zu\n", id, size);
    for (size_t at = 0; at <= size / 8; at++) words[at] = (id << 32 | at) * 0x9e3779b97f4a7c15;
    sprintf(path, "slot-%lu", id % SLOTS);
    if (put("ledger", O_APPEND, line, length) || put(path, O_TRUNC, words, size)) return -1;
    sprintf(path, "named-%lu", id);
    if (id % NAMED_EVERY == 0 && put(path, O_EXCL, line, length)) return -1;
    return put("mirror", O_APPEND, line, length);
}

static int transact(unsigned long id, size_t size) {
    if (faasfs_begin() == 0 && chdir(getenv("FAASFS_MOUNT")) == 0 && change(id, size) == 0)
        return faasfs_commit() ? errno : 0;
    faasfs_abort();
    return EIO;
}

int main(int count, char **arguments) {
    unsigned long id, size;
    if (count == 4) {
        long micros = atol(arguments[3]);
        struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL};
        struct itimerspec delay = {.it_value = {micros / 1000000, micros % 1000000 * 1000}};
        timer_t timer;
        return timer_create(CLOCK_MONOTONIC, &event, &timer) || timer_settime(timer, 0, &delay, NULL) ||
               chdir(getenv("FAASFS_MOUNT")) || change(atol(arguments[1]), atol(arguments[2]));
    }
    dprintf(STDIN_FILENO, "ready\n");
    while (scanf("%lu %lu", &id, &size) == 2) dprintf(STDIN_FILENO, "%d\n", transact(id, size));
    return 0;
}
