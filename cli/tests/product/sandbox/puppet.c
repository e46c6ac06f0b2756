/* A long-lived program that makes the calls that a test dictates, one line at a time, over the
 * socket that is its standard input. It answers with a value, "ok", or "!" and the error.
 *
 * A file is a path, opened for that one step, or %name for what `open`, `map` or `connect` made.
 * In data, a*4096 stands for that many of one byte, and a dot for a zero.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <err.h>
#include <faasfs.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/xattr.h>

enum { SHORTEST_RUN = 8, MAX_WORDS = 8, BUSY_TIMEOUT_MS = 60000 };

static struct slot {
    char name[16];
    int fd;
    void *pointer;
    size_t length;
} slots[32];

static FILE *out;
static char *word[MAX_WORDS], *rest, buffer[4096];
static int borrowed;

static bool is(const char *command) { return strcmp(word[0], command) == 0; }
static long number(int index) { return atol(word[index]); }

static struct slot *slot(const char *name) {
    struct slot *found = slots;
    while (found->name[0] && strcmp(found->name, name) != 0) found++;
    strcpy(found->name, name);
    return found;
}

static int done(long result) {
    return result < 0 ? fprintf(out, "!%s", strerrorname_np(errno)) : fputs("ok", out);
}

static int value(long result) { return result < 0 ? done(-1) : fprintf(out, "%ld", result); }

static int show(const char *bytes, long length) {
    if (length < 0) return done(-1);
    for (long at = 0, end = 0; at < length; at = end) {
        char shown = bytes[at] == '\n' ? '~' : bytes[at] ? bytes[at] : '.';
        while (end < length && bytes[end] == bytes[at]) end++;
        if (end - at >= SHORTEST_RUN) fprintf(out, " %c*%ld ", shown, end - at);
        else for (; at < end; at++) fputc(shown, out);
    }
    return 0;
}

static int open_with(const char *path, const char *letters) {
    int flags = strchr(letters, 'w') ? O_RDWR : O_RDONLY;
    if (strchr(letters, 'c')) flags |= O_CREAT;
    if (strchr(letters, 'x')) flags |= O_EXCL;
    if (strchr(letters, 't')) flags |= O_TRUNC;
    if (strchr(letters, 'a')) flags |= O_APPEND;
    if (strchr(letters, 'T')) flags |= O_TMPFILE;
    return open(path, flags | O_CLOEXEC, 0644);
}

static int file(const char *letters) {
    return word[1][0] == '%' ? slot(word[1])->fd : (borrowed = open_with(word[1], letters));
}

/* One call, at the descriptor's own offset if `offset` is negative. */
static int get(long offset, long length) {
    int fd = file("r");
    if (fd < 0) return done(-1);
    char *bytes = malloc(length);
    show(bytes, offset < 0 ? read(fd, bytes, length) : pread(fd, bytes, length, offset));
    free(bytes);
    return 0;
}

static int put(const char *letters, long offset, const char *text) {
    int fd = file(letters);
    if (fd < 0) return done(-1);
    bool is_run = text[0] && text[1] == '*';
    long length = is_run ? atol(text + 2) : (long)strlen(text);
    char *bytes = is_run ? memset(malloc(length), text[0], length) : strdup(text);
    long written = offset < 0 ? write(fd, bytes, length) : pwrite(fd, bytes, length, offset);
    if (written >= 0 && written != length) fprintf(out, "!short write of %ld", written);
    else done(written);
    free(bytes);
    return 0;
}

static int status(void) {
    struct stat found;
    if ((word[1][0] == '%' ? fstat(file(""), &found) : stat(word[1], &found)) < 0) return done(-1);
    if (is("mode")) return fprintf(out, "%o", found.st_mode & 07777);
    if (is("mtime")) return fprintf(out, "%ld.%09ld", found.st_mtime, found.st_mtim.tv_nsec);
    return value(is("size") ? found.st_size : (long)found.st_nlink);
}

static int by_name(const void *left, const void *right) { return strcmp(left, right); }

static int list(void) {
    static char names[64][256];
    int fd = file("r"), count = 0;
    DIR *folder = fd < 0 ? NULL : fdopendir(dup(fd));
    if (!folder) return done(-1);
    rewinddir(folder);
    for (struct dirent *entry; errno = 0, entry = readdir(folder);)
        if (strcmp(entry->d_name, ".") && strcmp(entry->d_name, ".."))
            strcpy(names[count++], entry->d_name);
    if (errno) done(-1);
    qsort(names, count, sizeof *names, by_name);
    for (int index = 0; index < count; index++) fprintf(out, "%s ", names[index]);
    return closedir(folder);
}

/* flock|posix|ofd FILE shared|exclusive|unlock|wait|test [START LENGTH] */
static int lock(void) {
    char how = word[2][0];
    if (is("flock")) {
        int operation = how == 's' ? LOCK_SH : how == 'u' ? LOCK_UN : LOCK_EX;
        return done(flock(file("w"), operation | (how == 'w' ? 0 : LOCK_NB)));
    }
    struct flock range = {.l_start = number(3), .l_len = number(4)};
    range.l_type = how == 's' ? F_RDLCK : how == 'u' ? F_UNLCK : F_WRLCK;
    int command = how == 'w' ? F_SETLKW : how == 't' ? F_GETLK : F_SETLK;
    int result = fcntl(file("w"), command + (is("ofd") ? F_OFD_SETLK - F_SETLK : 0), &range);
    if (result < 0 || how != 't') return done(result);
    if (range.l_type == F_UNLCK) return fputs("free", out);
    return fprintf(out, "held %ld %ld", range.l_start, range.l_len);
}

/* map FILE %NAME LENGTH */
static int map(void) {
    struct slot *made = slot(word[2]);
    made->length = number(3);
    made->pointer = mmap(NULL, made->length, PROT_READ | PROT_WRITE, MAP_SHARED, file("w"), 0);
    return done(made->pointer == MAP_FAILED ? -1 : 0);
}

static int print_row(void *unused, int count, char **values, char **names) {
    (void)unused, (void)names;
    for (int index = 0; index < count; index++) {
        const char *text = values[index] ? values[index] : "null";
        show(text, strlen(text));
        fputc(' ', out);
    }
    return 0;
}

/* SQLite is loaded on first use, so that other tests do not need it. */
static void *sqlite(const char *name) {
    static void *library;
    if (!library) library = dlopen("libsqlite3.so.0", RTLD_NOW);
    if (!library) errx(1, "%s", dlerror());
    return dlsym(library, name);
}

static int sql(void) {
    enum { WRITE_CREATE_URI = 0x46 };
    int (*open_database)(const char *, void **, int, const char *) = sqlite("sqlite3_open_v2");
    int (*execute)(void *, const char *, void *, void *, char **) = sqlite("sqlite3_exec");
    int (*set_patience)(void *, int) = sqlite("sqlite3_busy_timeout");
    int (*close_database)(void *) = sqlite("sqlite3_close");
    const char *(*message)(void *) = sqlite("sqlite3_errmsg");
    void **connection = &slot(word[1])->pointer;
    const char *statement = strchr(rest, ' ');
    int failed = is("connect")      ? open_database(word[2], connection, WRITE_CREATE_URI, NULL)
                 : is("disconnect") ? close_database(*connection)
                 : is("patient")    ? set_patience(*connection, BUSY_TIMEOUT_MS)
                                    : execute(*connection, statement, print_row, NULL, NULL);
    return failed ? fprintf(out, "!%s", message(*connection)) : 0;
}

static int shell(void) {
    FILE *output = popen(rest, "r");
    show(buffer, fread(buffer, 1, sizeof buffer, output));
    int ending = pclose(output);
    return ending ? fprintf(out, "!status %d", WEXITSTATUS(ending)) : 0;
}

static int obey(void) {
    if (is("begin")) return done(faasfs_begin());
    if (is("commit")) return done(faasfs_commit());
    if (is("abort")) return done(faasfs_abort());
    if (is("reason")) return show(buffer, faasfs_reason(buffer, sizeof buffer));

    if (is("open")) return done(slot(word[1])->fd = open_with(word[2], word[3]));
    if (is("close")) return done(close(file("")));
    if (is("get")) return get(0, 1 << 24);
    if (is("read")) return get(-1, number(2));
    if (is("pread")) return get(number(2), number(3));
    if (is("put")) return put("wct", -1, word[2]);
    if (is("write")) return put("w", -1, word[2]);
    if (is("append")) return put("wa", -1, word[2]);
    if (is("pwrite")) return put("w", number(2), word[3]);
    if (is("seek")) return value(lseek(file("r"), number(2), SEEK_SET));
    if (is("tell")) return value(lseek(file("r"), 0, SEEK_CUR));
    if (is("end")) return value(lseek(file("r"), 0, SEEK_END));
    if (is("truncate")) return done(ftruncate(file("w"), number(2)));
    if (is("size") || is("links") || is("mode") || is("mtime")) return status();
    if (is("chmod")) return done(chmod(word[1], strtol(word[2], NULL, 8)));
    if (is("setxattr")) return done(setxattr(word[1], "user.x", word[2], strlen(word[2]), 0));
    if (is("getxattr")) return show(buffer, getxattr(word[1], "user.x", buffer, sizeof buffer));

    if (is("find")) return done(access(word[1], F_OK));
    if (is("ls")) return list();
    if (is("mkdir")) return done(mkdir(word[1], 0755));
    if (is("rmdir")) return done(rmdir(word[1]));
    if (is("rm")) return done(unlink(word[1]));
    if (is("mv")) return done(rename(word[1], word[2]));
    if (is("symlink")) return done(symlink(word[1], word[2]));
    if (is("cd")) return done(chdir(word[1]));
    if (is("pwd"))
        return getcwd(buffer, sizeof buffer) ? fputs(strrchr(buffer, '/'), out) : done(-1);
    if (is("name")) {
        sprintf(buffer, "/proc/self/fd/%d", file(""));
        return done(linkat(AT_FDCWD, buffer, AT_FDCWD, word[2], AT_SYMLINK_FOLLOW));
    }

    if (is("flock") || is("posix") || is("ofd")) return lock();
    if (is("map")) return map();
    if (is("peek")) return show((char *)slot(word[1])->pointer + number(2), number(3));
    if (is("poke")) {
        memcpy((char *)slot(word[1])->pointer + number(2), word[3], strlen(word[3]));
        return done(0);
    }
    if (is("msync")) return done(msync(slot(word[1])->pointer, slot(word[1])->length, MS_SYNC));
    if (is("unmap")) return done(munmap(slot(word[1])->pointer, slot(word[1])->length));

    if (is("connect") || is("disconnect") || is("patient") || is("sql")) return sql();
    if (is("sh")) return shell();
    if (is("pid")) return value(getpid());
    if (is("exit")) exit(number(1));
    return fprintf(out, "!unknown command");
}

int main(void) {
    char line[4096], words[sizeof line];
    out = fdopen(STDIN_FILENO, "w");
    if (chdir(getenv("FAASFS_MOUNT")) < 0) err(1, "chdir");
    while (fgets(line, sizeof line, stdin)) {
        line[strcspn(line, "\n")] = '\0';
        rest = line + strcspn(line, " ");
        rest += *rest == ' ';
        char *unsplit = strcpy(words, line);
        for (int index = 0; index < MAX_WORDS; index++)
            word[index] = unsplit ? strsep(&unsplit, " ") : "";
        borrowed = -1;
        obey();
        if (borrowed >= 0) close(borrowed);
        fputc('\n', out);
        fflush(out);
    }
    return 0;
}
