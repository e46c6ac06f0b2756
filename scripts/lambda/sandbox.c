// Runs a command in an imitation of Lambda's sandbox. It needs root.
//
//   sandbox ROOT [HOST_FOLDER INNER_PATH]... -- COMMAND...
//
// ROOT is an empty folder. The command sees the host's programs and the given folders, of which
// only /tmp is writable. It ends with everything that it started.

#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <grp.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <stddef.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define USER 993
#define DESCRIPTORS 1024
#define LAST_CALL_OF_LINUX_5_10 440
#define NAMESPACES \
    (CLONE_NEWCGROUP | CLONE_NEWIPC | CLONE_NEWNET | CLONE_NEWNS | CLONE_NEWPID | CLONE_NEWUSER | CLONE_NEWUTS)

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define MUST(call) ((call) < 0 ? err(125, "%s", #call) : (void)0)

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define RETURN(action) BPF_STMT(BPF_RET | BPF_K, action)
#define FAIL_IF(test, value, error) BPF_JUMP(BPF_JMP | test | BPF_K, value, 0, 1), RETURN(SECCOMP_RET_ERRNO | error)
#define DENY(call) FAIL_IF(BPF_JEQ, SYS_##call, EPERM)

// Paths are relative to the new root, which is the working directory.
static void bind_in(const char *host, const char *inner, int is_writable) {
    MUST(mount(host, inner, NULL, MS_BIND, NULL));
    if (!is_writable) MUST(mount(NULL, inner, NULL, MS_REMOUNT | MS_BIND | MS_RDONLY, NULL));
}

static void borrow_from_host(const char *path) {
    char target[256] = "";
    struct stat found;
    if (lstat(path, &found) < 0) return;
    if (S_ISLNK(found.st_mode)) {
        MUST(readlink(path, target, sizeof target - 1));
        MUST(symlink(target, path + 1));
        return;
    }
    MUST(S_ISDIR(found.st_mode) ? mkdir(path + 1, 0755) : mknod(path + 1, S_IFREG | 0644, 0));
    bind_in(path, path + 1, !S_ISDIR(found.st_mode));
}

static char **build_root(char **arguments) {
    static const char *const empty[] = {"dev", "mnt", "proc", "var"};
    static const char *const borrowed[] = {
        "/bin", "/etc", "/lib", "/lib64", "/usr", "/dev/null", "/dev/random", "/dev/urandom", "/dev/zero",
    };
    MUST(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL));
    MUST(mount("root", *arguments, "tmpfs", 0, "mode=755"));
    MUST(chdir(*arguments++));
    for (size_t i = 0; i < COUNT(empty); i++) MUST(mkdir(empty[i], 0755));
    for (size_t i = 0; i < COUNT(borrowed); i++) borrow_from_host(borrowed[i]);
    MUST(mount("proc", "proc", "proc", 0, NULL));
    for (; arguments[0] && arguments[1] && strcmp(*arguments, "--"); arguments += 2) {
        MUST(mkdir(arguments[1] + 1, 0755));
        bind_in(arguments[0], arguments[1] + 1, !strcmp(arguments[1], "/tmp"));
    }
    if (!arguments[0] || !arguments[1]) errx(125, "the command is missing");
    MUST(mount(NULL, ".", NULL, MS_REMOUNT | MS_BIND | MS_RDONLY, NULL));
    MUST(chroot("."));
    MUST(chdir("/var/task"));
    return arguments + 1;
}

static void give_up_rights(void) {
    struct sock_filter rules[] = {
        LOAD(nr),
        DENY(prctl), DENY(ptrace), DENY(seccomp), DENY(unshare), DENY(setns),
        // Nobody has confirmed that Lambda allows these.
        DENY(close_range), DENY(pidfd_open), DENY(pidfd_getfd), DENY(pidfd_send_signal), DENY(userfaultfd),
        FAIL_IF(BPF_JGT, LAST_CALL_OF_LINUX_5_10, ENOSYS),
        // Its flags are out of a filter's sight, and libc falls back on clone.
        FAIL_IF(BPF_JEQ, SYS_clone3, ENOSYS),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clone, 0, 3),
        LOAD(args[0]),
        FAIL_IF(BPF_JSET, NAMESPACES, EPERM),
        RETURN(SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {COUNT(rules), rules};
    MUST(setrlimit(RLIMIT_NOFILE, &(struct rlimit){DESCRIPTORS, DESCRIPTORS}));
    MUST(setgroups(0, NULL));
    MUST(setgid(USER));
    MUST(setuid(USER));
    MUST(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    MUST(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter));
}

// Returns only in the child. The parent reaps orphans, and exits with the child's status.
static void continue_in_child(void) {
    int status;
    pid_t ended, child = fork();
    MUST(child);
    if (child == 0) return;
    signal(SIGTERM, SIG_IGN);
    do MUST(ended = wait(&status));
    while (ended != child);
    _exit(WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status));
}

int main(int count, char **arguments) {
    if (count < 4) errx(125, "usage: sandbox ROOT [HOST_FOLDER INNER_PATH]... -- COMMAND...");
    umask(022);
    MUST(unshare(CLONE_NEWNS | CLONE_NEWPID));
    continue_in_child();
    char **command = build_root(arguments + 1);
    continue_in_child();
    give_up_rights();
    execv(command[0], command);
    err(127, "%s", command[0]);
}
