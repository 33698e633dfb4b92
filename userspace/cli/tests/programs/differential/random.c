/* Seeded random sequences of calls on a connection, its duplicates and two epoll sets. */
#include "calls.h"

static unsigned long state;
static int descriptors[3], sets[2], peer, shut;
static size_t sent[2];

static unsigned below(unsigned limit) {
    state = state * 6364136223846793005ul + 1442695040888963407ul;
    return (state >> 33) % limit;
}

static size_t some_length(void) { return below(4) ? below(20) : below(1400); }

static void show_bytes(const unsigned char *bytes, ssize_t len) {
    unsigned hash = 0;
    for (ssize_t index = 0; index < len; index++)
        hash = hash * 31 + bytes[index];
    printf("hash %x\n", hash);
}

static void send_some(int fd, size_t *position) {
    unsigned char bytes[1400];
    size_t len = some_length(), cut = below(len + 1);
    for (size_t index = 0; index < len; index++)
        bytes[index] = pattern_at(*position + index);
    struct iovec pieces[] = {{bytes, cut}, {bytes + cut, len - cut}};
    struct msghdr message = {.msg_iov = pieces, .msg_iovlen = 2};
    int kind = below(4);
    ssize_t count = kind == 0   ? SHOW(write(fd, bytes, len))
                    : kind == 1 ? SHOW(send(fd, bytes, len, MSG_NOSIGNAL))
                    : kind == 2 ? SHOW(writev(fd, pieces, 2))
                                : SHOW(sendmsg(fd, &message, 0));
    *position += count < 0 ? 0 : count;
}

static void receive_some(int fd) {
    unsigned char bytes[2800];
    size_t len = 2 * some_length(), cut = below(len + 1);
    struct iovec pieces[] = {{bytes, cut}, {bytes + cut, len - cut}};
    struct msghdr message = {.msg_iov = pieces, .msg_iovlen = 2};
    int kind = below(4), flags = (below(3) ? 0 : MSG_PEEK) | (below(3) ? 0 : MSG_WAITALL);
    show_bytes(bytes, kind == 0   ? SHOW(read(fd, bytes, len))
                      : kind == 1 ? SHOW(recv(fd, bytes, len, flags))
                      : kind == 2 ? SHOW(readv(fd, pieces, 2))
                                  : SHOW(recvmsg(fd, &message, flags)));
}

static void change_a_set(int which) {
    unsigned choices[] = {EPOLLIN, EPOLLOUT, EPOLLRDHUP, EPOLLET, EPOLLONESHOT}, events = 0;
    for (size_t index = 0; index < COUNT(choices); index++)
        events |= below(index < 4 ? 2 : 4) == 0 ? choices[index] : 0;
    int operations[] = {EPOLL_CTL_ADD, EPOLL_CTL_ADD, EPOLL_CTL_MOD, EPOLL_CTL_MOD, EPOLL_CTL_DEL};
    int set = below(2), operation = operations[below(5)];
    printf("set %d, operation %d, events %#x: ", set, operation, events);
    SHOW(watch(sets[set], operation, descriptors[which], events, which));
}

static void show_select(int fd) {
    fd_set all[3];
    for (int index = 0; index < 3; index++) {
        FD_ZERO(&all[index]);
        FD_SET(fd, &all[index]);
    }
    SHOW(select(fd + 1, &all[0], &all[1], &all[2], &(struct timeval){0}));
    printf("%d%d%d\n", FD_ISSET(fd, &all[0]), FD_ISSET(fd, &all[1]), FD_ISSET(fd, &all[2]));
}

static void end_something(int fd) {
    int kind = below(6);
    printf("end %d\n", kind);
    if (kind < 3)
        SHOW(shutdown(fd, kind)), shut |= kind + 1;
    else if (kind == 3)
        SHOW(shutdown(peer, SHUT_WR));
    else if (peer >= 0)
        kind == 4 ? (void)close(peer) : reset(peer), peer = -1;
}

/* Says whether it may have sent something. */
static int step(void) {
    int which = below(3), fd = descriptors[which], unread = 0;
    switch (below(20)) {
    case 0 ... 1: return send_some(fd, &sent[0]), 1;
    /* A known difference: Linux resets a connection that gets bytes after both shutdowns. */
    case 2 ... 4: return shut != 3 && (printf("peer "), send_some(peer, &sent[1]), 1);
    case 5 ... 7: return receive_some(fd), 1;
    case 8: return printf("peer "), receive_some(peer), 0;
    case 9 ... 10: return change_a_set(which), 0;
    case 11 ... 13: return show_events(sets[below(2)], 0), 0;
    case 14: return show_poll(fd), show_select(fd), 0;
    case 15: return SHOW(ioctl(fd, FIONREAD, &unread) ?: unread), 0;
    case 16: return below(2) ? show_option(fd, SOL_SOCKET, SO_ERROR) : show_names(fd), 0;
    case 17: return SHOW(close(fd)), descriptors[which] = SHOW(dup(descriptors[(which + 1) % 3])), 0;
    default: return below(2) && (end_something(fd), 1);
    }
}

SCENARIO(random, random_sequences) {
    /* This scenario takes more ports than the others have between them. */
    while (new_port() < 14000)
        continue;
    for (int seed = atoi(arguments[7]); seed < atoi(arguments[8]); seed++) {
        printf("seed %d\n", seed);
        state = seed * 0x9e3779b97f4a7c15ul;
        shut = sent[0] = sent[1] = 0;
        struct pair pair = accepted_pair();
        set_nonblocking(pair.ours);
        set_nonblocking(peer = pair.peer);
        for (int index = 0; index < 3; index++)
            descriptors[index] = index ? dup(pair.ours) : pair.ours;
        sets[0] = epoll_create1(0), sets[1] = epoll_create1(0);
        for (int count = 0; count < 50; count++)
            if (step())
                settle();
        for (int index = 0; index < 3; index++)
            close(descriptors[index]);
        settle();
        show_poll(peer);
        close(peer), close(sets[0]), close(sets[1]);
    }
}
