/* Paths: restricted, through /proc, across the mount's edge, and as programs to run. */

#include "files.h"

#include <dirent.h>
#include <linux/openat2.h>
#include <spawn.h>
#include <sys/statvfs.h>

static int open_restricted(int folder, const char *path, int resolve) {
    return syscall(SYS_openat2, folder, path, &(struct open_how){.resolve = resolve}, sizeof(struct open_how));
}

static int leads_to(const char *link, const char *target) {
    char found[PATH_MAX] = "";
    return readlink(link, found, sizeof found - 1) > 0 && strcmp(found, target) == 0;
}

static void openat2_keeps_its_restrictions(void) {
    CHECK(mkdir("d", 0755) == 0 && close(create("f", "outer")) == 0);
    CHECK(symlink("/f", "d/absolute") == 0 && symlink("../f", "d/up") == 0);
    char *magic = TEXT("/proc/self/fd/%d", create("d/f", "inner"));
    int folder = open("d", O_PATH), outside = open(getenv("T"), O_PATH);
    CHECK(reads(open_restricted(folder, "up", RESOLVE_NO_XDEV | RESOLVE_NO_MAGICLINKS), "outer"));
    CHECK(reads(open_restricted(folder, "../../up", RESOLVE_IN_ROOT), "inner"));
    CHECK(reads(open_restricted(folder, "/absolute", RESOLVE_IN_ROOT), "inner"));
    CHECK(reads(open_restricted(AT_FDCWD, "d/up", RESOLVE_BENEATH), "outer"));
    FAILS(open_restricted(folder, "up", RESOLVE_BENEATH), EXDEV);
    FAILS(open_restricted(folder, "absolute", RESOLVE_BENEATH), EXDEV);
    FAILS(open_restricted(folder, "up", RESOLVE_NO_SYMLINKS), ELOOP);
    FAILS(open_restricted(AT_FDCWD, magic, RESOLVE_NO_MAGICLINKS), ELOOP);
    FAILS(open_restricted(folder, "f", RESOLVE_BENEATH | RESOLVE_IN_ROOT), EINVAL);
    CHECK(symlink(INSIDE("f"), OUTSIDE("in")) == 0 && reads(open_restricted(outside, "in", 0), "outer"));
    FAILS(open_restricted(outside, "in", RESOLVE_BENEATH), EXDEV);
    FAILS(open_restricted(outside, "in", RESOLVE_NO_SYMLINKS), ELOOP);
    if (is_on_mount()) FAILS(open_restricted(AT_FDCWD, "..", RESOLVE_NO_XDEV), EXDEV);
}

static void openat2_reaches_the_mount_from_above(void) {
    close(create("f", "text"));
    int root = open("/", O_PATH);
    CHECK(reads(open_restricted(root, INSIDE("f") + 1, RESOLVE_BENEATH), "text"));
    CHECK(reads(open_restricted(root, INSIDE("f"), RESOLVE_IN_ROOT), "text"));
}

static void links_in_proc_follow_their_files(void) {
    CHECK(mkdir("d", 0755) == 0 && chdir("d") == 0);
    int file = create("f", "text");
    char *link = TEXT("/proc/self/fd/%d", file);
    CHECK(leads_to(link, INSIDE("d/f")) && leads_to("/proc/self/cwd", INSIDE("d")));
    CHECK(rename("f", "g") == 0 && rename("../d", "../e") == 0 && leads_to(link, INSIDE("e/g")));
    CHECK(holds("/proc/self/cwd/g", "text") && holds("/proc/thread-self/cwd/../e/g", "text"));
    CHECK(strcmp(realpath(TEXT("/dev/fd/%d", file), NULL), INSIDE("e/g")) == 0);
    IN_CHILD(close(file); CHECK(holds(TEXT("/proc/%d/fd/%d", getppid(), file), "text")));
    CHECK(holds(TEXT("/proc/self/root%s", INSIDE("e/g")), "text"));
    CHECK(unlink("g") == 0 && leads_to(link, INSIDE("e/g (deleted)")) && holds(link, "text"));
    CHECK(rmdir("../e") == 0 && getcwd(NULL, 0) == NULL && errno == ENOENT);
    FAILS(creat("new", 0644), ENOENT);
    CHECK(chdir("..") == 0 && strcmp(getcwd(NULL, 0), getenv("M")) == 0);
}

static void names_do_not_cross_the_edge(void) {
    struct statvfs space;
    int inside = create("f", "in"), outside = create(OUTSIDE("f"), "out");
    CHECK(fstatvfs(inside, &space) == 0 && space.f_namemax == NAME_MAX && space.f_bavail > 0);
    if (!is_on_mount()) return;
    CHECK(status_of(inside).st_dev != status_of(outside).st_dev);
    FAILS(rename("f", OUTSIDE("g")), EXDEV);
    FAILS(rename(OUTSIDE("f"), "g"), EXDEV);
    FAILS(link("f", OUTSIDE("g")), EXDEV);
    FAILS(link(OUTSIDE("f"), "g"), EXDEV);
    FAILS(renameat2(AT_FDCWD, "f", AT_FDCWD, OUTSIDE("f"), RENAME_EXCHANGE), EXDEV);
    FAILS(rmdir(getenv("M")), EBUSY);
    FAILS(mkdir(getenv("M"), 0755), EEXIST);
    CHECK(holds("f", "in") && holds(OUTSIDE("f"), "out"));
}

static void either_of_two_paths_may_be_malformed(void) {
    char *overlong = TEXT("%0256d", 0);
    CHECK(close(create("f", "text")) == 0);
    FAILS(rename("f", ""), ENOENT);
    FAILS(link("", "g"), ENOENT);
    FAILS(rename(overlong, "g"), ENAMETOOLONG);
    FAILS(link("f", overlong), ENAMETOOLONG);
    FAILS(renameat(AT_FDCWD, "f", 99, "g"), EBADF);
    FAILS(linkat(99, "f", AT_FDCWD, "g", 0), EBADF);
}

static void a_loop_across_the_edge_ends(void) {
    CHECK(symlink(OUTSIDE("l"), "l") == 0 && symlink(INSIDE("l"), OUTSIDE("l")) == 0);
    FAILS(open("l", O_RDONLY), ELOOP);
    FAILS(open(OUTSIDE("l"), O_WRONLY | O_CREAT, 0644), ELOOP);
}

static void a_listing_can_be_resumed_while_it_shrinks(void) {
    enum { COUNT = 3000 };
    static long places[COUNT + 2];
    static char *names[COUNT + 2];
    for (int index = 0; index < COUNT; index++) close(create(TEXT("entry-%d", index), ""));
    DIR *folder = opendir(".");
    for (int index = 0; index < COUNT + 2; index++) {
        places[index] = telldir(folder);
        names[index] = strdup(readdir(folder)->d_name);
    }
    CHECK(readdir(folder) == NULL);
    for (int index = COUNT; index > 0; index -= 7) {
        seekdir(folder, places[index]);
        CHECK(strcmp(readdir(folder)->d_name, names[index]) == 0);
    }
    rewinddir(folder);
    int removed = 0;
    for (struct dirent *entry; (entry = readdir(folder));) removed += unlink(entry->d_name) == 0;
    CHECK(removed == COUNT);
}

static void the_tree_may_be_deeper_than_a_path_is_long(void) {
    char *name = TEXT("%0200d", 0);
    for (int depth = 0; depth < 30; depth++) CHECK(mkdir(name, 0755) == 0 && chdir(name) == 0);
    CHECK(close(create("f", "text")) == 0 && system("test \"$(cat f)\" = text") == 0);
    char *here = getcwd(NULL, 0);
    CHECK(here && strlen(here) == strlen(getenv("M")) + 30 * 201);
    FAILS(access(here, F_OK), ENAMETOOLONG);
}

static int run(const char *path) { return execl(path, path, NULL); }

static void programs_are_checked_before_they_run(void) {
    CHECK(close(create("plain", "#!/bin/sh\n")) == 0 && close(create("text", "words")) == 0);
    CHECK(close(create("orphan", "#!/nonexistent\n")) == 0);
    CHECK(chmod("text", 0755) == 0 && chmod("orphan", 0755) == 0);
    FAILS(run("plain"), EACCES);
    FAILS(run("."), EACCES);
    FAILS(run("text"), ENOEXEC);
    FAILS(run("orphan"), ENOENT);
    FAILS(run("missing"), ENOENT);
}

static void a_program_runs_from_a_descriptor_and_knows_its_path(void) {
    CHECK(system("cp /bin/readlink program") == 0);
    char *arguments[] = {"readlink", "-n", "/proc/self/exe", NULL};
    IN_CHILD(dup2(create("out", ""), 1); CHECK(fexecve(open("program", O_PATH | O_CLOEXEC), arguments, environ) == 0));
    CHECK(holds("out", INSIDE("program")));
}

static void is_busy_until_killed(pid_t child) {
    int is_busy = open("program", O_WRONLY) == -1 && errno == ETXTBSY;
    CHECK(kill(child, SIGKILL) == 0 && ending(child) == SIGKILL && is_busy);
    CHECK(close(open("program", O_WRONLY)) == 0);
}

static void a_running_program_cannot_be_written(void) {
    char *arguments[] = {"sleep", "60", NULL};
    struct gate gate = new_gate();
    CHECK(system("cp /bin/sleep program") == 0 && fcntl(gate.ends[1], F_SETFD, FD_CLOEXEC) == 0);
    pid_t child = SPAWN(CHECK(execv("program", arguments) == 0));
    CHECK(close(gate.ends[1]) == 0 && read(gate.ends[0], &(char){0}, 1) == 0);
    is_busy_until_killed(child);
    for (int round = 0; round < 10; round++) {
        CHECK(posix_spawn(&child, "program", NULL, NULL, arguments, environ) == 0);
        is_busy_until_killed(child);
    }
}

int main(int argc, char **argv) {
    CASE(openat2_keeps_its_restrictions)
    CASE(openat2_reaches_the_mount_from_above)
    CASE(links_in_proc_follow_their_files)
    CASE(names_do_not_cross_the_edge)
    CASE(either_of_two_paths_may_be_malformed)
    CASE(a_loop_across_the_edge_ends)
    CASE(a_listing_can_be_resumed_while_it_shrinks)
    CASE(the_tree_may_be_deeper_than_a_path_is_long)
    CASE(programs_are_checked_before_they_run)
    CASE(a_program_runs_from_a_descriptor_and_knows_its_path)
    CASE(a_running_program_cannot_be_written)
    return 2;
}
