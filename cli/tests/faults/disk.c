/* Preloaded into a backend under test: a disk that records, fails and kills, and a clock that jumps.
 *
 * DISK_ROOT   Calls on what lies below this folder are counted, and go one at a time.
 * DISK_FAULT  What happens at the call that DISK_AT numbers:
 *               kill       SIGKILL, in the middle if it is a write
 *               full       from here on, whatever needs space gets ENOSPC
 *               bad-sync   EIO; only syncs are counted
 * DISK_DELAY  Calls are not counted for this many milliseconds.
 * DISK_TRACE  The file that takes a record of each call. disk.rs works out from it what is durable,
 *             so syncs need not reach the real disk, and never do.
 * CLOCK_SEED  The time of day jumps about.
 *
 * While the file DISK_ROOT.low exists, statvfs finds 200 MiB free of 100 GiB.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum { BLOCK = 4096 };

static const char *root, *fault = "";
static long fault_at, calls, counts_from;
static int trace = -1;
static uint64_t clock_seed;
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;

static long milliseconds(void) {
    struct timespec now;
    syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

__attribute__((constructor)) static void configure(void) {
    root = getenv("DISK_ROOT");
    if (getenv("DISK_FAULT")) fault = getenv("DISK_FAULT");
    if (getenv("DISK_AT")) fault_at = atol(getenv("DISK_AT"));
    if (getenv("DISK_DELAY")) counts_from = milliseconds() + atol(getenv("DISK_DELAY"));
    if (getenv("CLOCK_SEED")) clock_seed = strtoull(getenv("CLOCK_SEED"), NULL, 10) | 1;
    if (getenv("DISK_TRACE"))
        trace = syscall(SYS_open, getenv("DISK_TRACE"), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
}

static int is_watched(const char *path) {
    return root && !strncmp(path, root, strlen(root)) && strchr("/", path[strlen(root)]);
}

/* The backend's lock, log and socket are no part of the data. */
static int is_data(const char *path) { return is_watched(path) && !strstr(path, "/backend."); }

static int is_data_fd(int fd, struct stat *status) {
    char link[40], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return root && !fstat(fd, status) && (S_ISREG(status->st_mode) || S_ISDIR(status->st_mode)) &&
           readlink(link, path, sizeof path - 1) > 0 && is_data(path);
}

static void record(char kind, uint64_t inode, uint64_t number, const void *bytes, size_t length) {
    uint64_t head[] = {kind, inode, number, length};
    struct iovec parts[] = {{head, sizeof head}, {(void *)bytes, length}};
    if (trace >= 0 && syscall(SYS_writev, trace, parts, 2) != (long)(sizeof head + length)) abort();
}

static int is_due(const char *name) { return !strcmp(fault, name) && calls == fault_at; }

static void die(void) {
    record('K', 0, 0, NULL, 0);
    kill(getpid(), SIGKILL);
    for (;;) pause();
}

static void begin(void) {
    pthread_mutex_lock(&turn);
    if (strcmp(fault, "bad-sync") && milliseconds() >= counts_from) calls++;
}

static void begin_or_die(void) {
    begin();
    if (is_due("kill")) die();
}

static long end(long result) {
    int error = errno;
    pthread_mutex_unlock(&turn);
    errno = error;
    return result;
}

static long fail(int error) {
    errno = error;
    return end(-1);
}

static int is_full(void) { return !strcmp(fault, "full") && calls >= fault_at; }

static uint64_t inode_of(const char *path) {
    struct stat status;
    return lstat(path, &status) ? 0 : status.st_ino;
}

/* The record has the file, its directory and its path. */
static void record_name(char kind, const char *path) {
    char directory[PATH_MAX];
    snprintf(directory, sizeof directory, "%.*s", (int)(strrchr(path, '/') - path), path);
    record(kind, inode_of(path), inode_of(directory), path, strlen(path));
}

/* How much of a write falls in blocks that the file already has. */
static size_t room(int fd, off_t offset, size_t length) {
    off_t position = lseek(fd, 0, SEEK_CUR), start = offset / BLOCK * BLOCK;
    off_t hole = lseek(fd, start, SEEK_HOLE);
    lseek(fd, position, SEEK_SET);
    hole = (hole + BLOCK - 1) / BLOCK * BLOCK;
    return hole <= offset ? 0 : (size_t)(hole - offset) < length ? (size_t)(hole - offset) : length;
}

/* A negative offset stands for the descriptor's own. */
static ssize_t put(int fd, const void *bytes, size_t length, off_t offset) {
    struct stat status;
    long call = offset < 0 ? SYS_write : SYS_pwrite64;
    if (!is_data_fd(fd, &status)) return syscall(call, fd, bytes, length, offset);
    begin();
    if (fcntl(fd, F_GETFL) & O_APPEND) offset = lseek(fd, 0, SEEK_END);
    if (offset < 0) offset = lseek(fd, 0, SEEK_CUR);
    if (length && is_full() && !(length = room(fd, offset, length))) return fail(ENOSPC);
    if (is_due("kill")) length = length / 2 / BLOCK * BLOCK;
    ssize_t written = syscall(call, fd, bytes, length, offset);
    if (written > 0) record('W', status.st_ino, offset, bytes, written);
    if (is_due("kill")) die();
    return end(written);
}

ssize_t write(int fd, const void *bytes, size_t length) { return put(fd, bytes, length, -1); }

ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t offset) {
    return put(fd, bytes, length, offset);
}

int ftruncate64(int fd, off64_t size) {
    struct stat status;
    if (!is_data_fd(fd, &status)) return syscall(SYS_ftruncate, fd, size);
    begin_or_die();
    if (syscall(SYS_ftruncate, fd, size)) return end(-1);
    record('T', status.st_ino, size, NULL, 0);
    return end(0);
}

/* A directory's sync records its entries, since rustix renames without calling libc. */
int fsync(int fd) {
    static char entries[4 << 20];
    struct stat status;
    if (!is_data_fd(fd, &status)) return syscall(SYS_fsync, fd);
    begin_or_die();
    if (!strcmp(fault, "bad-sync") && ++calls == fault_at) {
        record('F', status.st_ino, 0, NULL, 0);
        return fail(EIO);
    }
    if (S_ISDIR(status.st_mode)) {
        lseek(fd, 0, SEEK_SET);
        long length = syscall(SYS_getdents64, fd, entries, sizeof entries);
        record('L', status.st_ino, 0, entries, length < 0 ? 0 : length);
    } else {
        record('S', status.st_ino, status.st_size, NULL, 0);
    }
    return end(0);
}

int fdatasync(int fd) { return fsync(fd); }

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    if (!(flags & (O_CREAT | O_TRUNC)) || !is_data(path)) return syscall(SYS_open, path, flags, mode);
    begin_or_die();
    int is_new = !inode_of(path);
    if (is_new && is_full()) return fail(ENOSPC);
    int fd = syscall(SYS_open, path, flags, mode);
    if (fd >= 0 && is_new) record_name('C', path);
    if (fd >= 0 && flags & O_TRUNC) record('T', inode_of(path), 0, NULL, 0);
    return end(fd);
}

int mkdir(const char *path, mode_t mode) {
    if (!is_data(path) || inode_of(path)) return syscall(SYS_mkdir, path, mode);
    begin_or_die();
    if (is_full()) return fail(ENOSPC);
    if (syscall(SYS_mkdir, path, mode)) return end(-1);
    record_name('D', path);
    return end(0);
}

int rename(const char *from, const char *to) {
    if (!is_data(to)) return syscall(SYS_rename, from, to);
    begin_or_die();
    if (syscall(SYS_rename, from, to)) return end(-1);
    record_name('R', to);
    return end(0);
}

int unlink(const char *path) {
    if (!is_data(path)) return syscall(SYS_unlink, path);
    begin_or_die();
    return end(syscall(SYS_unlink, path));
}

int statvfs(const char *path, struct statvfs *status) {
    int (*real)(const char *, struct statvfs *) = dlsym(RTLD_NEXT, "statvfs");
    char flag[PATH_MAX];
    if (!is_watched(path)) return real(path, status);
    snprintf(flag, sizeof flag, "%s.low", root);
    *status = (struct statvfs){.f_frsize = 1 << 20, .f_blocks = 100 << 10};
    status->f_bavail = access(flag, F_OK) ? status->f_blocks : 200;
    return 0;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    enum { HOUR = 3600, YEAR = 365 * 24 * HOUR };
    static const long jumps[] = {0, -1, -HOUR, HOUR, 48 * HOUR, -10L * YEAR, 30L * YEAR, 0};
    int result = syscall(SYS_clock_gettime, clock, now);
    if (clock_seed && clock == CLOCK_REALTIME) {
        uint64_t period = milliseconds() / 4;
        now->tv_sec += jumps[(period ^ clock_seed) * 0x9e3779b97f4a7c15 >> 61];
    }
    return result;
}
