/* Mappings agree with reads and writes, and with each other, in every process. */

#include "files.h"

#include <pthread.h>
#include <sys/mman.h>

#define READ_WRITE (PROT_READ | PROT_WRITE)

static char *map(int fd, size_t len, int protection, int flags) {
    char *pages = mmap(NULL, len, protection, flags, fd, 0);
    CHECK(pages != MAP_FAILED);
    return pages;
}

static void processes_see_each_others_stores_and_writes(void) {
    int file = create("f", "....");
    char *mine = map(file, 4, READ_WRITE, MAP_SHARED);
    IN_CHILD(mine[0] = 'a');
    IN_CHILD(map(open("f", O_RDWR), 4, READ_WRITE, MAP_SHARED)[1] = 'b');
    CHECK(system("printf c | dd of=f bs=1 seek=2 conv=notrunc status=none") == 0);
    mine[3] = 'd';
    CHECK(memcmp(mine, "abcd", 4) == 0 && system("test $(cat f) = abcd") == 0);
}

static void a_reader_with_a_warm_cache_sees_a_later_mapping(void) {
    int file = create("f", "old");
    CHECK(holds("f", "old"));
    pid_t child = SPAWN(memcpy(map(file, 3, READ_WRITE, MAP_SHARED), "new", 3); raise(SIGKILL));
    CHECK(ending(child) == SIGKILL && reads(file, "new"));
}

static void a_mapping_outlives_its_descriptor_and_name(void) {
    int file = create("f", "text");
    char *pages = map(file, 4, READ_WRITE, MAP_SHARED);
    CHECK(close(file) == 0 && unlink("f") == 0);
    /* Enough to make the windows of unmapped files be reused. */
    for (int index = 0; index < 1200; index++) {
        file = create(TEXT("%d", index), "other");
        char *other = map(file, 5, READ_WRITE, MAP_SHARED);
        other[0] = 'O';
        CHECK(memcmp(other, "Other", 6) == 0 && munmap(other, 5) == 0 && close(file) == 0);
    }
    CHECK(memcmp(pages, "text", 5) == 0 && holds("0", "Other") && holds("1199", "Other"));
}

static void a_mapping_grows_with_its_file(void) {
    int file = create("f", "text");
    char *pages = map(file, PAGE, READ_WRITE, MAP_SHARED);
    CHECK(pwrite(file, "far", 3, 9 * PAGE) == 3);
    pages = mremap(pages, PAGE, 20 * PAGE, MREMAP_MAYMOVE);
    CHECK(pages != MAP_FAILED && memcmp(pages + 9 * PAGE, "far", 4) == 0);
    CHECK(ftruncate(file, 20 * PAGE) == 0);
    memcpy(pages + 15 * PAGE, "new", 3);
    CHECK(lseek(file, 15 * PAGE, SEEK_SET) > 0 && reads(file, "new"));
    CHECK(ftruncate(file, 2) == 0 && ftruncate(file, 20 * PAGE) == 0);
    CHECK(memcmp(pages, "te\0\0", 4) == 0 && pages[15 * PAGE] == 0);
}

static void protection_can_be_raised_if_the_descriptor_allows(void) {
    char *pages = map(create("f", "text"), 4, PROT_NONE, MAP_SHARED);
    CHECK(mprotect(pages, 4, READ_WRITE) == 0);
    pages[0] = 'T';
    CHECK(msync(pages, 4, MS_SYNC) == 0 && holds("f", "Text"));
}

static void protection_cannot_exceed_the_descriptor(void) {
    close(create("f", "text"));
    int reader = open("f", O_RDONLY);
    FAILS(mmap(NULL, 4, READ_WRITE, MAP_SHARED, reader, 0), EACCES);
    FAILS(mmap(NULL, 4, PROT_READ, MAP_PRIVATE, open("f", O_WRONLY), 0), EACCES);
    FAILS(mmap(NULL, 4, PROT_READ, MAP_PRIVATE, open(".", O_RDONLY), 0), ENODEV);
    FAILS(mmap(NULL, 4, PROT_READ, MAP_PRIVATE, reader, 1), EINVAL);
    FAILS(mprotect(map(reader, 4, PROT_READ, MAP_SHARED), 4, READ_WRITE), EACCES);
}

static void private_stores_stay_private(void) {
    close(create("f", "text"));
    char *pages = map(open("f", O_RDONLY), 4, READ_WRITE, MAP_PRIVATE);
    pages[0] = 'T';
    IN_CHILD(CHECK(pages[0] == 'T'); pages[1] = 'E');
    CHECK(memcmp(pages, "Text", 4) == 0 && holds("f", "text"));
    CHECK(madvise(pages, PAGE, MADV_DONTNEED) == 0 && memcmp(pages, "text", 4) == 0);
}

static void a_file_is_read_into_and_written_from_its_own_mapping(void) {
    int file = create("f", "ab....");
    char *pages = map(file, 6, READ_WRITE, MAP_SHARED);
    CHECK(pread(file, pages + 2, 2, 0) == 2 && pwrite(file, pages + 1, 2, 4) == 2);
    CHECK(holds("f", "ababba"));
}

static void one_page_mapped_twice_makes_a_ring(void) {
    int file = create("f", "");
    char *ring = map(-1, 2 * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS);
    CHECK(ftruncate(file, PAGE) == 0);
    for (char *half = ring; half < ring + 2 * PAGE; half += PAGE)
        CHECK(mmap(half, PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, file, 0) == half);
    memcpy(ring + PAGE - 2, "text", 4);
    CHECK(reads(file, "xt"));
}

static void a_store_changes_the_mtime_by_msync(void) {
    int file = create("f", "text");
    CHECK(futimens(file, (struct timespec[]){{1, 0}, {1, 0}}) == 0);
    char *pages = map(file, 4, READ_WRITE, MAP_SHARED);
    CHECK(status_of(file).st_mtime == 1);
    pages[0] = 'T';
    CHECK(msync(pages, 4, MS_SYNC) == 0 && status_of(file).st_mtime > 1);
}

struct counter {
    pthread_mutex_t mutex;
    long value;
};

static void count(void) {
    struct counter *counter = (void *)map(open("f", O_RDWR), PAGE, READ_WRITE, MAP_SHARED);
    for (int round = 0; round < 20000; round++) {
        CHECK(pthread_mutex_lock(&counter->mutex) == 0);
        counter->value++;
        if (round % 1000 == 0) sched_yield();
        CHECK(pthread_mutex_unlock(&counter->mutex) == 0);
    }
}

static void a_mutex_in_a_file_excludes_other_processes(void) {
    pthread_mutexattr_t shared;
    int file = create("f", "");
    CHECK(ftruncate(file, PAGE) == 0 && pthread_mutexattr_init(&shared) == 0);
    struct counter *counter = (void *)map(file, PAGE, READ_WRITE, MAP_SHARED), copy;
    pthread_mutexattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
    CHECK(pthread_mutex_init(&counter->mutex, &shared) == 0);
    pid_t child = SPAWN(count());
    count();
    JOIN(child);
    CHECK(read(file, &copy, sizeof copy) == sizeof copy && copy.value == 40000);
}

int main(int argc, char **argv) {
    CASE(processes_see_each_others_stores_and_writes)
    CASE(a_reader_with_a_warm_cache_sees_a_later_mapping)
    CASE(a_mapping_outlives_its_descriptor_and_name)
    CASE(a_mapping_grows_with_its_file)
    CASE(protection_can_be_raised_if_the_descriptor_allows)
    CASE(protection_cannot_exceed_the_descriptor)
    CASE(private_stores_stay_private)
    CASE(a_file_is_read_into_and_written_from_its_own_mapping)
    CASE(one_page_mapped_twice_makes_a_ring)
    CASE(a_store_changes_the_mtime_by_msync)
    CASE(a_mutex_in_a_file_excludes_other_processes)
    return 2;
}
