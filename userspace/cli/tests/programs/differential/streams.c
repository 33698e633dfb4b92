/* Calls on one connection. */
#include "calls.h"

#include <sys/mman.h>
#include <sys/sendfile.h>

#define LARGE 3000000

static unsigned char *large_pattern(void) {
    unsigned char *bytes = malloc(LARGE);
    for (size_t index = 0; index < LARGE; index++)
        bytes[index] = pattern_at(index);
    return bytes;
}

static pthread_t start_reader(int fd) { return start_sleeper(show_pattern, fd); }

SCENARIO(streams, addresses_in_each_family) {
    int families[][2] = {{AF_INET, AF_INET}, {AF_INET6, AF_INET6}, {AF_INET6, AF_INET}};
    for (size_t index = 0; index < COUNT(families); index++) {
        int port = new_port(), listener = listen_on(families[index][0], port);
        int peer = peer_connect(families[index][1], port);
        union address from = {0};
        socklen_t len = 4;
        int fd = SHOW(accept(listener, &from.any, &len));
        printf("len %u, port %d, rest %u\n", len, ntohs(from.v4.sin_port), from.v4.sin_addr.s_addr);
        show_names(fd);
        show_option(fd, SOL_SOCKET, SO_DOMAIN);
        close_pair((struct pair){fd, peer});
    }
}

SCENARIO(streams, flags_and_wrong_calls) {
    struct pair first = accepted_pair(), second = accepted_pair();
    int fd = first.ours, on = 1;
    char byte;
    union address address = peer_address(AF_INET, 1);
    SHOW(ioctl(fd, FIONBIO, &on));
    SHOW(fcntl(fd, F_GETFL));
    SHOW(fcntl(second.ours, F_GETFL));
    SHOW(fcntl(fd, F_GETFD));
    SHOW(fcntl(SHOW(fcntl(fd, F_DUPFD, 40)), F_GETFL));
    SHOW(read(fd, &byte, 1));
    SHOW(read(fd, &byte, 0));
    SHOW(recv(fd, &byte, 0, 0));
    SHOW(write(fd, &byte, 0));
    SHOW(recv(fd, &byte, 1, MSG_OOB));
    SHOW(recv(fd, &byte, 1, MSG_ERRQUEUE));
    SHOW(pread(fd, &byte, 1, 0));
    SHOW(isatty(fd));
    SHOW(listen(fd, 1));
    SHOW(accept(fd, NULL, NULL));
    SHOW(bind(fd, &(struct sockaddr){AF_INET}, sizeof address));
    SHOW(connect(fd, &address.any, sizeof address));
    SHOW(shutdown(fd, 7));
    SHOW(syscall(SYS_close, 40));
    SHOW(syscall(SYS_close, fd));
    SHOW(close(fd));
    show_text(first.peer, 1);
}

SCENARIO(streams, options_are_kept_and_inherited) {
    int options[][3] = {
        {IPPROTO_TCP, TCP_NODELAY, 5},     {SOL_SOCKET, SO_KEEPALIVE, 1}, {IPPROTO_TCP, TCP_KEEPIDLE, 30},
        {IPPROTO_TCP, TCP_KEEPINTVL, 0},   {IPPROTO_TCP, TCP_KEEPCNT, 4}, {SOL_SOCKET, SO_SNDBUF, 50000},
        {SOL_SOCKET, SO_RCVBUF, 1},        {IPPROTO_IP, IP_TOS, 0x20},    {IPPROTO_IP, IP_TTL, 9},
        {IPPROTO_TCP, TCP_USER_TIMEOUT, -1}, {IPPROTO_TCP, TCP_CORK, 1},  {SOL_SOCKET, SO_TYPE, 1},
        {IPPROTO_IPV6, IPV6_V6ONLY, 1},    {SOL_SOCKET, 9999, 1},         {SOL_SOCKET, SO_LINGER, 1},
    };
    int port = new_port(), listener = listen_on(AF_INET, port), fd = accepted_pair().ours;
    for (size_t index = 0; index < COUNT(options); index++) {
        int *option = options[index];
        SHOW(setsockopt(fd, option[0], option[1], &option[2], sizeof(int)));
        show_option(fd, option[0], option[1]);
        setsockopt(listener, option[0], option[1], &option[2], sizeof(int));
    }
    peer_connect(AF_INET, port);
    fd = MUST(accept(listener, NULL, NULL));
    for (size_t index = 0; index < COUNT(options); index++)
        show_option(fd, options[index][0], options[index][1]);
    show_option(fd, SOL_SOCKET, SO_ACCEPTCONN);
    struct tcp_info info;
    SHOW(getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info}));
    printf("state %d\n", info.tcpi_state);
}

SCENARIO(streams, large_writes_block_until_done) {
    struct pair pair = accepted_pair();
    unsigned char *bytes = large_pattern();
    for (int turn = 0; turn < 2; turn++) {
        int from = turn ? pair.peer : pair.ours, to = turn ? pair.ours : pair.peer;
        pthread_t reader = start_reader(to);
        struct iovec pieces[] = {{bytes, 7}, {NULL, 0}, {bytes + 7, LARGE - 7}};
        SHOW(writev(from, pieces, 3));
        MUST(shutdown(from, SHUT_WR));
        pthread_join(reader, NULL);
    }
}

SCENARIO(streams, a_full_socket_becomes_writable_again) {
    struct pair pair = accepted_pair();
    int set = epoll_create1(0);
    unsigned char *bytes = large_pattern();
    set_number(pair.ours, SOL_SOCKET, SO_SNDBUF, 30000);
    set_nonblocking(pair.ours);
    MUST(watch(set, EPOLL_CTL_ADD, pair.ours, EPOLLOUT | EPOLLET, 1));
    pthread_t reader = 0;
    for (size_t sent = 0; sent < LARGE;) {
        ssize_t len = write(pair.ours, bytes + sent, LARGE - sent);
        if (len < 0 && !reader) {
            puts(strerrorname_np(errno));
            MUST(-pthread_create(&reader, NULL, show_pattern, (void *)(long)pair.peer));
        }
        if (len < 0)
            MUST(epoll_wait(set, &(struct epoll_event){0}, 1, -1));
        sent += len < 0 ? 0 : len;
    }
    close(pair.ours);
    pthread_join(reader, NULL);
}

SCENARIO(streams, a_read_after_the_hang_up_is_whole) {
    struct pair pair = accepted_pair();
    unsigned char *bytes = large_pattern(), *copy = malloc(LARGE);
    SHOW(write(pair.peer, bytes, 40000));
    close(pair.peer);
    set_nonblocking(pair.ours);
    SHOW(poll(&(struct pollfd){pair.ours, POLLRDHUP}, 1, -1));
    SHOW(read(pair.ours, copy, LARGE));
    SHOW(memcmp(bytes, copy, 40000));
    SHOW(read(pair.ours, copy, LARGE));
}

SCENARIO(streams, files_are_sent) {
    struct pair pair = accepted_pair();
    int file = MUST(memfd_create("pattern", 0));
    MUST(write(file, large_pattern(), LARGE));
    pthread_t reader = start_reader(pair.peer);
    off_t offset = 0;
    SHOW(sendfile(pair.ours, file, &offset, 1000001));
    SHOW(lseek(file, offset, SEEK_SET));
    SHOW(sendfile(pair.ours, file, NULL, 2 * LARGE));
    SHOW(lseek(file, 0, SEEK_CUR));
    SHOW(sendfile(pair.ours, file, NULL, 10));
    close(pair.ours);
    pthread_join(reader, NULL);
}

SCENARIO(streams, timeouts) {
    struct pair pair = accepted_pair();
    int listener = listen_on(AF_INET, new_port());
    struct timeval limit = {0, 20000};
    char text[8];
    SHOW(setsockopt(pair.ours, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, -1}, sizeof limit));
    SHOW(setsockopt(pair.ours, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit));
    SHOW(setsockopt(pair.ours, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit));
    SHOW(setsockopt(listener, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit));
    show_option(pair.ours, SOL_SOCKET, SO_RCVTIMEO);
    SHOW(read(pair.ours, text, 8));
    put(pair.peer, "abc");
    settle();
    SHOW(recv(pair.ours, text, 8, MSG_WAITALL | MSG_PEEK));
    SHOW(recv(pair.ours, text, 8, MSG_WAITALL));
    SHOW(accept(listener, NULL, NULL));
    unsigned char *bytes = large_pattern();
    while (write(pair.ours, bytes, LARGE) > 0)
        continue;
    puts(strerrorname_np(errno));
}

SCENARIO(streams, outgoing_connections) {
    for (int turn = 0; turn < 4; turn++) {
        int family = turn % 2 ? AF_INET6 : AF_INET, port = new_port(), set = epoll_create1(0);
        int listener = peer_listen_on(family, port);
        union address open = peer_address(family, port), closed = peer_address(family, new_port());
        int fd = socket(family, SOCK_STREAM | (turn < 2 ? 0 : SOCK_NONBLOCK), 0);
        MUST(watch(set, EPOLL_CTL_ADD, fd, EPOLLIN | EPOLLOUT | EPOLLET, 1));
        SHOW(connect(fd, &open.any, sizeof open));
        int peer = MUST(accept(listener, NULL, NULL));
        settle();
        show_events(set, -1);
        show_option(fd, SOL_SOCKET, SO_ERROR);
        SHOW(connect(fd, &open.any, sizeof open));
        SHOW(connect(fd, &open.any, sizeof open));
        show_names(fd);
        put(fd, "out");
        show_text(peer, 3);
        close_pair((struct pair){fd, peer});

        fd = socket(family, SOCK_STREAM | (turn < 2 ? 0 : SOCK_NONBLOCK), 0);
        SHOW(connect(fd, &closed.any, sizeof closed));
        SHOW(poll(&(struct pollfd){fd, POLLOUT}, 1, -1));
        show_option(fd, SOL_SOCKET, SO_ERROR);
        SHOW(write(fd, "x", 1));
        close(fd);
    }
}

SCENARIO(streams, closing_resets_with_unread_bytes_or_no_linger) {
    struct pair unread = accepted_pair(), lingering = accepted_pair();
    put(unread.peer, "unread");
    settle();
    close(unread.ours);
    show_text(unread.peer, 1);
    reset(lingering.ours);
    show_text(lingering.peer, 1);
}

SCENARIO(streams, closing_every_descriptor_spares_the_library) {
    struct pair pair = accepted_pair(), closed = accepted_pair();
    MUST(dup2(closed.ours, 50));
    close(closed.ours);
    for (int fd = 51; fd < 4200; fd++)
        close(fd);
    SHOW(close_range(50, ~0u, 0));
    closefrom(50);
    show_text(closed.peer, 1);
    put(pair.peer, "alive");
    show_text(pair.ours, 5);
    close_pair(accepted_pair());
}
