/* Descriptors: their numbers, flags and copies, and the calls that take any descriptor. */

#include "files.h"

#include <dirent.h>
#include <linux/aio_abi.h>
#include <linux/fs.h>
#include <poll.h>
#include <spawn.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <sys/xattr.h>

static void only_the_programs_own_are_listed(void) {
    CHECK(create("f", "") == 3);
    DIR *folder = opendir("/proc/self/fd");
    for (struct dirent *entry; (entry = readdir(folder));) CHECK(atoi(entry->d_name) <= 4);
    closedir(folder);
    for (int fd = 4; fd < 4096; fd++) FAILS(fcntl(fd, F_GETFD), EBADF);
}

static void every_number_can_be_taken_and_closed(void) {
    int file = create("f", "text");
    for (int fd = file + 1; fd < 1024; fd++) CHECK(dup2(file, fd) == fd);
    CHECK(reads(1023, "te") && reads(512, "xt") && system("test -s f") == 0);
    for (int fd = file; fd < 1024; fd++) CHECK(close(fd) == 0);
    CHECK(holds("f", "text"));
}

static void ranges_are_closed_now_or_at_exec(void) {
    int first = create("f", "text"), second = dup(first), third = dup(first);
    CHECK(close_range(third, ~0U, 0) == 0 && close_range(second, ~0U, CLOSE_RANGE_CLOEXEC) == 0);
    FAILS(read(third, &(char){0}, 1), EBADF);
    CHECK(reads(second, "te") && system("test \"$(cat <&3)\" = xt && ! test -e /dev/fd/4") == 0);
    closefrom(first);
    CHECK(open("/dev/null", O_RDONLY) == first && read(first, &(char){0}, 1) == 0);
}

static void the_limit_on_descriptors_holds(void) {
    close(create("f", "text"));
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){16, 16}) == 0);
    CHECK(system("test \"$(cat f)\" = text") == 0);
    for (int fd = 3; fd < 16; fd++) CHECK(open("f", O_RDONLY) == fd);
    FAILS(open("new", O_WRONLY | O_CREAT, 0644), EMFILE);
    FAILS(open("f", O_WRONLY | O_TRUNC), EMFILE);
    FAILS(access("new", F_OK), ENOENT);
    CHECK(close(7) == 0 && holds("f", "text"));
}

static void the_limit_on_file_size_holds(void) {
    int file = create("f", "0123");
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){6, 6}) == 0);
    CHECK(pwrite(file, "456789", 6, 4) == 2);
    CHECK(WTERMSIG(ending(SPAWN(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
                                CHECK(pwrite(file, "6", 1, 6) == -2)))) == SIGXFSZ);
    signal(SIGXFSZ, SIG_IGN);
    FAILS(ftruncate(file, 7), EFBIG);
    CHECK(holds("f", "012345"));
}

static void spawn_applies_its_file_actions(void) {
    posix_spawn_file_actions_t actions;
    pid_t child;
    int file = create("f", "text");
    CHECK(mkdir("d", 0755) == 0 && posix_spawn_file_actions_init(&actions) == 0);
    posix_spawn_file_actions_adddup2(&actions, file, 0);
    posix_spawn_file_actions_addclosefrom_np(&actions, 3);
    posix_spawn_file_actions_addchdir_np(&actions, "d");
    posix_spawn_file_actions_addopen(&actions, 1, "out", O_WRONLY | O_CREAT, 0644);
    CHECK(posix_spawnp(&child, "cat", &actions, NULL, (char *[]){"cat", NULL}, environ) == 0);
    JOIN(child);
    CHECK(holds("d/out", "text") && lseek(file, 0, SEEK_CUR) == 4);
}

static void a_path_descriptor_only_names_its_file(void) {
    char target[8];
    CHECK(close(create("f", "text")) == 0 && symlink("f", "l") == 0);
    int file = open("l", O_PATH), link = open("l", O_PATH | O_NOFOLLOW);
    CHECK(status_of(file).st_size == 4 && S_ISLNK(status_of(link).st_mode));
    CHECK(readlinkat(link, "", target, sizeof target) == 1 && target[0] == 'f');
    FAILS(read(file, target, 1), EBADF);
    FAILS(fchmod(file, 0600), EBADF);
    CHECK(chmod(TEXT("/proc/self/fd/%d", file), 0600) == 0);
    CHECK(status_of(file).st_mode == (S_IFREG | 0600));
    CHECK(unlink("f") == 0 && holds(TEXT("/proc/self/fd/%d", file), "text"));
}

static void a_nameless_file_can_be_given_a_name(void) {
    int file = open(".", O_TMPFILE | O_RDWR, 0640), never = open(".", O_TMPFILE | O_RDWR | O_EXCL, 0640);
    CHECK(write(file, "text", 4) == 4 && status_of(file).st_nlink == 0);
    CHECK(linkat(AT_FDCWD, TEXT("/proc/self/fd/%d", file), AT_FDCWD, "f", AT_SYMLINK_FOLLOW) == 0);
    FAILS(linkat(AT_FDCWD, TEXT("/proc/self/fd/%d", never), AT_FDCWD, "g", AT_SYMLINK_FOLLOW), ENOENT);
    CHECK(holds("f", "text") && status_of(file).st_nlink == 1);
}

static void files_are_always_ready(void) {
    int file = create("f", "");
    struct pollfd wanted = {file, POLLIN | POLLOUT, 0};
    CHECK(poll(&wanted, 1, -1) == 1 && wanted.revents == (POLLIN | POLLOUT));
    fd_set in = {0}, out;
    FD_SET(file, &in);
    out = in;
    CHECK(select(file + 1, &in, &out, NULL, NULL) == 2);
    FAILS(epoll_ctl(epoll_create1(0), EPOLL_CTL_ADD, file, &(struct epoll_event){.events = EPOLLIN}), EPERM);
}

static void general_ioctls_work(void) {
    int file = create("f", "text"), value = 1;
    CHECK(ioctl(file, FIONBIO, &value) == 0 && fcntl(file, F_GETFL) & O_NONBLOCK);
    CHECK(reads(file, "t") && ioctl(file, FIONREAD, &value) == 0 && value == 3);
    CHECK(ioctl(file, FIOCLEX) == 0 && fcntl(file, F_GETFD) == FD_CLOEXEC);
    CHECK(!isatty(file) && errno == ENOTTY);
}

static void each_description_has_its_own_owner_and_signal(void) {
    int first = create("f", ""), second = create("g", "");
    CHECK(fcntl(first, F_SETOWN, getpid()) == 0 && fcntl(first, F_SETSIG, SIGUSR1) == 0);
    CHECK(fcntl(dup(first), F_GETOWN) == getpid() && fcntl(first, F_GETSIG) == SIGUSR1);
    CHECK(fcntl(second, F_GETOWN) == 0 && fcntl(second, F_GETSIG) == 0);
}

static void bad_pointers_give_efault(void) {
    char *volatile bad = (char *)8;
    int file = create("f", "text"), folder = open(".", O_RDONLY);
    CHECK(symlink("f", "l") == 0 && fsetxattr(file, "user.a", "v", 1, 0) == 0);
    FAILS(read(file, bad, 4), EFAULT);
    FAILS(pwrite(file, bad, 4, 0), EFAULT);
    FAILS(readv(file, (struct iovec *)bad, 1), EFAULT);
    FAILS(writev(file, &(struct iovec){bad, 4}, 1), EFAULT);
    FAILS(syscall(SYS_fstat, file, bad), EFAULT);
    FAILS(syscall(SYS_stat, "f", bad), EFAULT);
    FAILS(syscall(SYS_statfs, "f", bad), EFAULT);
    FAILS(syscall(SYS_getcwd, bad, PATH_MAX), EFAULT);
    FAILS(getdents64(folder, bad, PAGE), EFAULT);
    FAILS(readlink("l", bad, 4), EFAULT);
    FAILS(openat(folder, bad, O_RDONLY), EFAULT);
    FAILS(rename("f", bad), EFAULT);
    FAILS(link(bad, "g"), EFAULT);
    FAILS(symlink(bad, "g"), EFAULT);
    FAILS(fcntl(file, F_SETLK, bad), EFAULT);
    FAILS(futimens(file, (struct timespec *)bad), EFAULT);
    FAILS(fgetxattr(file, "user.a", bad, 4), EFAULT);
    FAILS(fsetxattr(file, bad, "v", 1, 0), EFAULT);
    CHECK(reads(file, "text") && holds("f", "text"));
}

/* The kernel would do the work out of sight. */
static void asynchronous_io_works_or_fails_loudly(void) {
    aio_context_t context = 0;
    struct io_event done;
    struct iocb request = {.aio_lio_opcode = IOCB_CMD_PWRITE, .aio_fildes = create("f", "text"),
                           .aio_buf = (long)"TE", .aio_nbytes = 2};
    int is_written = syscall(SYS_io_setup, 1, &context) == 0 &&
                     syscall(SYS_io_submit, context, 1, (struct iocb *[]){&request}) == 1 &&
                     syscall(SYS_io_getevents, context, 1, 1, &done, NULL) == 1 && done.res == 2;
    CHECK(holds("f", is_written ? "TExt" : "text"));
    if (is_on_mount()) FAILS(syscall(SYS_io_uring_setup, 1, (char[120]){0}), ENOSYS);
}

int main(int argc, char **argv) {
    closefrom(3);
    CASE(only_the_programs_own_are_listed)
    CASE(every_number_can_be_taken_and_closed)
    CASE(ranges_are_closed_now_or_at_exec)
    CASE(the_limit_on_descriptors_holds)
    CASE(the_limit_on_file_size_holds)
    CASE(spawn_applies_its_file_actions)
    CASE(a_path_descriptor_only_names_its_file)
    CASE(a_nameless_file_can_be_given_a_name)
    CASE(files_are_always_ready)
    CASE(general_ioctls_work)
    CASE(each_description_has_its_own_owner_and_signal)
    CASE(bad_pointers_give_efault)
    CASE(asynchronous_io_works_or_fails_loudly)
    return 2;
}
