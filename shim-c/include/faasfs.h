/* Explicit transactions, for programs under `faasfs run --autocommit`, `faasfs shell` or
 * `faasfs env`. C99 or C++; there is nothing to link. A transaction covers every process and
 * thread of the instance.
 *
 *     int result;
 *     do {
 *         if (faasfs_begin() != 0) fail();
 *         work();
 *     } while ((result = faasfs_commit()) != 0 && errno == ECANCELED);
 *
 * The three commands return 0, or -1 with errno set:
 *
 *     ECANCELED  A conflict. The transaction was aborted, and may be tried again.
 *     ETIMEDOUT  The backend was lost, and it is not known whether the commit happened.
 *     EBUSY      A transaction is open already.
 *     EINVAL     No transaction is open.
 *     EPERM      The whole command is one transaction: it runs without --autocommit.
 *     ENOTCONN   The program is not running in an instance.
 *     Others     Nothing was committed. faasfs_reason gives the cause.
 */
#ifndef FAASFS_H
#define FAASFS_H

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/types.h>
#include <unistd.h>

/* Names that end in an underscore are not for use outside this file. */

static inline int faasfs_open_(const char *name, int flags) {
    const char *mount = getenv("FAASFS_MOUNT"), *instance = getenv("FAASFS_INSTANCE");
    char path[4096];
    if (!mount || !*mount || !instance || !*instance) {
        errno = ENOTCONN;
        return -1;
    }
    if (strlen(mount) + strlen(name) >= sizeof path) {
        errno = ENAMETOOLONG;
        return -1;
    }
#ifdef O_CLOEXEC /* Strict C99 hides it. */
    flags |= O_CLOEXEC;
#endif
    return open(strcat(strcpy(path, mount), name), flags);
}

static inline void faasfs_close_(int fd) {
    int saved = errno;
    close(fd);
    errno = saved;
}

static inline int faasfs_send_(const char *command) {
    ssize_t written;
    int fd = faasfs_open_("/.faasfs/txn", O_WRONLY);
    if (fd < 0) return -1;
    written = write(fd, command, strlen(command));
    faasfs_close_(fd);
    return written < 0 ? -1 : 0;
}

static inline int faasfs_begin(void) { return faasfs_send_("begin"); }

static inline int faasfs_commit(void) { return faasfs_send_("commit"); }

/* ECANCELED means that the transaction's reads were not valid, which may be why it went wrong. */
static inline int faasfs_abort(void) { return faasfs_send_("abort"); }

/* Says why the instance's last command or call failed, in one line without a newline. The text is
 * cut to fit and ends with a NUL. Returns its length, or -1 with errno set. */
static inline ssize_t faasfs_reason(char *text, size_t size) {
    ssize_t length;
    int fd;
    if (size == 0) {
        errno = EINVAL;
        return -1;
    }
    text[0] = '\0';
    fd = faasfs_open_("/.faasfs/reason", O_RDONLY);
    if (fd < 0) return -1;
    length = read(fd, text, size - 1);
    faasfs_close_(fd);
    if (length > 0 && text[length - 1] == '\n') length--;
    if (length >= 0) text[length] = '\0';
    return length;
}

#endif
