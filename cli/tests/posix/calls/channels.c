/* Pipes and sockets: with names on the mount, carrying its descriptors, and carrying its bytes. */

#include "files.h"

#include <poll.h>
#include <pthread.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/un.h>

struct parcel {
    struct msghdr message;
    struct iovec data;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(2 * sizeof(int))];
    char byte;
};

static int *descriptors_in(struct parcel *parcel) {
    parcel->data = (struct iovec){&parcel->byte, 1};
    parcel->message = (struct msghdr){.msg_iov = &parcel->data, .msg_iovlen = 1,
                                      .msg_control = parcel->control, .msg_controllen = sizeof parcel->control};
    struct cmsghdr *header = CMSG_FIRSTHDR(&parcel->message);
    *header = (struct cmsghdr){CMSG_LEN(2 * sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
    return (int *)CMSG_DATA(header);
}

static void send_two(int socket, int first, int second) {
    struct parcel parcel = {0};
    memcpy(descriptors_in(&parcel), (int[]){first, second}, 2 * sizeof(int));
    CHECK(sendmsg(socket, &parcel.message, 0) == 1);
}

static void receive_two(int socket, int *received, int flags) {
    struct parcel parcel;
    int *descriptors = descriptors_in(&parcel);
    CHECK(recvmsg(socket, &parcel.message, flags) == 1);
    memcpy(received, descriptors, 2 * sizeof(int));
}

static void a_passed_descriptor_shares_its_offset(void) {
    int ends[2], received[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    pid_t child = SPAWN(receive_two(ends[1], received, MSG_CMSG_CLOEXEC);
                        CHECK(reads(received[0], "host") && reads(received[1], "te"));
                        CHECK(fcntl(received[1], F_GETFD) == FD_CLOEXEC));
    int file = create("f", "text");
    send_two(ends[0], create(OUTSIDE("f"), "host"), file);
    JOIN(child);
    CHECK(reads(file, "xt"));
}

static void a_passed_descriptor_outlives_its_sender(void) {
    int ends[2], received[2];
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0 && mkdir("d", 0755) == 0);
    IN_CHILD(send_two(ends[0], create("f", "text"), open("d", O_PATH)); CHECK(unlink("f") == 0));
    close(create("d/g", "other"));
    receive_two(ends[1], received, MSG_PEEK);
    CHECK(reads(received[0], "te") && close(received[0]) == 0 && close(received[1]) == 0);
    receive_two(ends[1], received, 0);
    CHECK(reads(received[0], "xt") && reads(openat(received[1], "g", O_RDONLY), "other"));
}

static void a_fifo_joins_two_processes(void) {
    CHECK(mkfifo("p", 0640) == 0 && link("p", "q") == 0);
    FAILS(open("p", O_WRONLY | O_NONBLOCK), ENXIO);
    pid_t child = SPAWN(CHECK(write(open("q", O_WRONLY), "text", 4) == 4));
    int fifo = open("p", O_RDONLY);
    CHECK(poll(&(struct pollfd){fifo, POLLIN, 0}, 1, -1) == 1 && reads(fifo, "text"));
    JOIN(child);
    CHECK(read(fifo, &(char){0}, 1) == 0 && S_ISFIFO(status_of(fifo).st_mode));
    FAILS(lseek(fifo, 0, SEEK_SET), ESPIPE);
}

static void *open_fifo(void *unused) {
    CHECK(open("p", O_RDONLY) == -2);
    return unused;
}

static void on_signal(int signal) { (void)signal; }

static void opening_a_fifo_can_be_interrupted_or_cancelled(void) {
    pthread_t thread;
    void *result;
    CHECK(mkfifo("p", 0600) == 0);
    for (int round = 0; round < 100; round++) {
        CHECK(pthread_create(&thread, NULL, open_fifo, NULL) == 0 && usleep(round * round / 4) == 0);
        CHECK(pthread_cancel(thread) == 0 && pthread_join(thread, &result) == 0);
        CHECK(result == PTHREAD_CANCELED);
    }
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_signal}, NULL) == 0);
    pid_t parent = getpid(), child = SPAWN(while (usleep(10000) == 0) kill(parent, SIGUSR1));
    FAILS(open("p", O_RDONLY), EINTR);
    kill(child, SIGKILL);
    FAILS(open("p", O_WRONLY | O_NONBLOCK), ENXIO);
}

#define ADDRESS(path) (struct sockaddr *)&(struct sockaddr_un){AF_UNIX, path}, sizeof(struct sockaddr_un)

static void a_socket_is_found_by_its_name(void) {
    struct stat status;
    int listener = socket(AF_UNIX, SOCK_STREAM, 0), client = socket(AF_UNIX, SOCK_STREAM, 0);
    FAILS(connect(client, ADDRESS("s")), ENOENT);
    CHECK(bind(listener, ADDRESS("s")) == 0 && listen(listener, 1) == 0);
    FAILS(bind(client, ADDRESS("s")), EADDRINUSE);
    CHECK(rename("s", "t") == 0 && stat("t", &status) == 0 && S_ISSOCK(status.st_mode));
    FAILS(open("t", O_RDONLY), ENXIO);
    IN_CHILD(CHECK(connect(client, ADDRESS("t")) == 0 && write(client, "text", 4) == 4));
    CHECK(reads(accept(listener, NULL, NULL), "text") && close(listener) == 0);
    FAILS(connect(socket(AF_UNIX, SOCK_STREAM, 0), ADDRESS("t")), ECONNREFUSED);
}

static void a_datagram_can_be_answered(void) {
    struct sockaddr_un from = {0};
    socklen_t len = sizeof from;
    int server = socket(AF_UNIX, SOCK_DGRAM, 0), client = socket(AF_UNIX, SOCK_DGRAM, 0);
    CHECK(bind(server, ADDRESS("s")) == 0 && bind(client, ADDRESS("c")) == 0);
    CHECK(sendto(client, "?", 1, 0, ADDRESS("s")) == 1);
    CHECK(recvfrom(server, &(char){0}, 1, 0, (struct sockaddr *)&from, &len) == 1);
    CHECK(sendto(server, "!", 1, 0, (struct sockaddr *)&from, len) == 1 && reads(client, "!"));
}

static void bytes_are_spliced_in_and_out(void) {
    int ends[2], file = create("f", "0123456789"), copy = create("g", "");
    loff_t from = 6, to = 4;
    CHECK(pipe(ends) == 0 && splice(file, NULL, ends[1], NULL, 4, 0) == 4);
    CHECK(splice(ends[0], NULL, copy, NULL, 100, 0) == 4);
    CHECK(splice(file, &from, ends[1], NULL, 100, 0) == 4 && from == 10);
    CHECK(splice(ends[0], NULL, copy, &to, 100, 0) == 4 && to == 8);
    FAILS(splice(ends[0], NULL, copy, NULL, 100, SPLICE_F_NONBLOCK), EAGAIN);
    FAILS(splice(file, NULL, copy, NULL, 1, 0), EINVAL);
    CHECK(holds("g", "01236789") && reads(file, "45"));
}

static void a_full_socket_or_pipe_loses_no_byte(void) {
    static int numbers[1 << 18], received[1 << 18];
    for (int index = 0; index < 1 << 18; index++) numbers[index] = index;
    int file = create("f", ""), ends[2];
    CHECK(write(file, numbers, sizeof numbers) == sizeof numbers);
    for (int is_pipe = 0; is_pipe < 2; is_pipe++) {
        CHECK((is_pipe ? pipe(ends) : socketpair(AF_UNIX, SOCK_STREAM, 0, ends)) == 0);
        CHECK(lseek(file, 0, SEEK_SET) == 0 && (is_pipe || fcntl(ends[1], F_SETFL, O_NONBLOCK) == 0));
        for (size_t done = 0; done < sizeof numbers;) {
            ssize_t len = is_pipe ? splice(file, NULL, ends[1], NULL, 1 << 20, SPLICE_F_NONBLOCK)
                                  : sendfile(ends[1], file, NULL, 1 << 20);
            CHECK(len > 0 || errno == EAGAIN);
            CHECK((len = read(ends[0], (char *)received + done, 30000)) > 0);
            done += len;
        }
        CHECK(memcmp(numbers, received, sizeof numbers) == 0);
    }
}

static void bytes_are_copied_across_the_boundary(void) {
    int inside = create("f", "in"), outside = create(OUTSIDE("f"), "out");
    CHECK(lseek(inside, 2, SEEK_SET) == 2 && sendfile(inside, outside, NULL, 100) == 3);
    CHECK(sendfile(outside, inside, &(off_t){0}, 2) == 2);
    CHECK(holds("f", "inout") && holds(OUTSIDE("f"), "outin"));
    if (!is_on_mount()) return;
    FAILS(copy_file_range(inside, &(loff_t){0}, outside, NULL, 1, 0), EXDEV);
    FAILS(copy_file_range(outside, &(loff_t){0}, inside, NULL, 1, 0), EXDEV);
}

int main(int argc, char **argv) {
    CASE(a_passed_descriptor_shares_its_offset)
    CASE(a_passed_descriptor_outlives_its_sender)
    CASE(a_fifo_joins_two_processes)
    CASE(opening_a_fifo_can_be_interrupted_or_cancelled)
    CASE(a_socket_is_found_by_its_name)
    CASE(a_datagram_can_be_answered)
    CASE(bytes_are_spliced_in_and_out)
    CASE(a_full_socket_or_pipe_loses_no_byte)
    CASE(bytes_are_copied_across_the_boundary)
    return 2;
}
