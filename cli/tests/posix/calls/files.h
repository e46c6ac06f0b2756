/* What the cases here share. Each starts in an empty folder, $M, which is on a disk or is the mount,
 * and must hold on both. $T is an empty folder on the host. */

#include "../../interception/check.h"

#include <limits.h>
#include <sys/stat.h>

#define PAGE 4096
#define FAILS(call, error) CHECK((long)(call) == -1 && errno == (error))

/* Runs the statements in a new process, and gives its id. */
#define SPAWN(...)                                                                                \
    ({                                                                                            \
        pid_t spawned = fork();                                                                   \
        CHECK(spawned >= 0);                                                                      \
        if (spawned == 0) {                                                                       \
            alarm(DEADLINE_SECONDS);                                                              \
            __VA_ARGS__;                                                                          \
            _exit(0);                                                                             \
        }                                                                                         \
        spawned;                                                                                  \
    })

static inline int ending(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return status;
}

#define JOIN(child) CHECK(ending(child) == 0)
#define IN_CHILD(...) JOIN(SPAWN(__VA_ARGS__))

/* One process waits at a gate until another opens it. */
struct gate {
    int ends[2];
};

static inline struct gate new_gate(void) {
    struct gate gate;
    CHECK(pipe(gate.ends) == 0);
    return gate;
}

static inline void open_gate(struct gate gate) { CHECK(write(gate.ends[1], "", 1) == 1); }

static inline void wait_at(struct gate gate) { CHECK(read(gate.ends[0], &(char){0}, 1) == 1); }

/* Leaves the offset at zero. */
static inline int create(const char *path, const char *text) {
    int fd = open(path, O_RDWR | O_CREAT | O_TRUNC, 0644);
    CHECK(fd >= 0 && pwrite(fd, text, strlen(text), 0) == (ssize_t)strlen(text));
    return fd;
}

static inline int reads(int fd, const char *text) {
    char found[PAGE] = "";
    return read(fd, found, strlen(text)) == (ssize_t)strlen(text) && strcmp(found, text) == 0;
}

static inline int holds(const char *path, const char *text) {
    int fd = open(path, O_RDONLY), matches = reads(fd, text) && read(fd, &(char){0}, 1) == 0;
    return close(fd) == 0 && matches;
}

static inline struct stat status_of(int fd) {
    struct stat status;
    CHECK(fstat(fd, &status) == 0);
    return status;
}

#define TEXT(...)                                                                                 \
    ({                                                                                            \
        char *formatted;                                                                          \
        CHECK(asprintf(&formatted, __VA_ARGS__) >= 0);                                            \
        formatted;                                                                                \
    })
#define INSIDE(name) TEXT("%s/%s", getenv("M"), name)
#define OUTSIDE(name) TEXT("%s/%s", getenv("T"), name)

static inline int is_on_mount(void) { return getenv("ON_DISK") == NULL; }
