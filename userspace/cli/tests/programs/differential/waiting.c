/* Waiting: epoll, poll and select, with threads and signals. */
#include "calls.h"

#include <setjmp.h>

static void put_byte(long fd) { put(fd, "x"); }
static void connect_to(long port) { peer_connect(AF_INET, port); }

SCENARIO(waiting, epoll_refuses_wrong_calls) {
    int fd = accepted_pair().ours, set = epoll_create1(0), file = open("/dev/null", O_RDONLY);
    SHOW(watch(set, EPOLL_CTL_MOD, fd, EPOLLIN, 0));
    SHOW(watch(set, EPOLL_CTL_DEL, fd, 0, 0));
    SHOW(watch(file, EPOLL_CTL_ADD, fd, EPOLLIN, 0));
    SHOW(watch(99, EPOLL_CTL_ADD, fd, EPOLLIN, 0));
    SHOW(watch(fd, EPOLL_CTL_ADD, fd, EPOLLIN, 0));
    SHOW(watch(set, 9, fd, EPOLLIN, 0));
    SHOW(epoll_ctl(set, EPOLL_CTL_ADD, fd, NULL));
    SHOW(watch(set, EPOLL_CTL_ADD, fd, EPOLLEXCLUSIVE | EPOLLONESHOT, 0));
    SHOW(watch(set, EPOLL_CTL_ADD, fd, EPOLLEXCLUSIVE | EPOLLIN, 0));
    SHOW(watch(set, EPOLL_CTL_ADD, fd, EPOLLIN, 0));
    SHOW(watch(set, EPOLL_CTL_MOD, fd, EPOLLIN, 0));
    SHOW(epoll_wait(set, &(struct epoll_event){0}, 1, 5));
    SHOW(epoll_wait(fd, &(struct epoll_event){0}, 1, 5));
}

SCENARIO(waiting, mixed_and_nested_sets) {
    struct pair pair = accepted_pair();
    int inner = epoll_create1(0), outer = epoll_create1(0), ends[2];
    MUST(pipe(ends));
    MUST(watch(outer, EPOLL_CTL_ADD, inner, EPOLLIN, 1));
    MUST(watch(inner, EPOLL_CTL_ADD, pair.ours, EPOLLIN, 2));
    MUST(watch(inner, EPOLL_CTL_ADD, ends[0], EPOLLIN, 3));
    show_events(outer, 0);
    show_poll(inner);
    for (int turn = 0; turn < 2; turn++) {
        pthread_t thread = when_asleep(put_byte, turn ? ends[1] : pair.peer);
        show_events(outer, -1);
        pthread_join(thread, NULL);
        show_poll(outer);
        show_events(inner, 0);
        char byte;
        SHOW(read(turn ? ends[0] : pair.ours, &byte, 1));
    }
    put_byte(ends[1]);
    put_byte(pair.peer);
    settle();
    show_events(outer, 0);
    show_events(inner, 0);
    int seen = 0;
    for (int turn = 0; turn < 2; turn++) {
        struct epoll_event event;
        SHOW(epoll_wait(inner, &event, 1, 0));
        seen |= 1 << event.data.fd;
    }
    printf("with room for one event: %#x\n", seen);
    close(inner);
    show_events(outer, 0);
}

SCENARIO(waiting, poll_and_select_on_mixed_sets) {
    struct pair pair = accepted_pair();
    int ends[2], port = new_port(), listener = listen_on(AF_INET, port);
    MUST(pipe(ends));
    struct pollfd entries[] = {{pair.ours, POLLIN}, {-1, POLLIN}, {ends[0], POLLIN}, {listener, POLLIN}};
    SHOW(poll(entries, 4, 5));
    pthread_t thread = when_asleep(connect_to, port);
    SHOW(poll(entries, 4, -1));
    pthread_join(thread, NULL);
    put_byte(ends[1]);
    entries[1].fd = 90;
    SHOW(poll(entries, 4, -1));
    for (int index = 0; index < 4; index++)
        printf("revents %#x\n", entries[index].revents);
    fd_set readers;
    struct timeval limit = {0, 5000};
    FD_ZERO(&readers);
    FD_SET(pair.ours, &readers);
    SHOW(select(100, &readers, NULL, NULL, &limit));
    printf("left %ld, set %d\n", limit.tv_usec, FD_ISSET(pair.ours, &readers));
    FD_SET(pair.ours, &readers);
    thread = when_asleep(put_byte, pair.peer);
    SHOW(select(100, &readers, NULL, NULL, NULL));
    pthread_join(thread, NULL);
    FD_SET(ends[1] + 9, &readers);
    SHOW(select(60, &readers, NULL, NULL, NULL));
}

SCENARIO(waiting, listeners_in_epoll) {
    unsigned modes[] = {0, EPOLLET, EPOLLONESHOT, EPOLLEXCLUSIVE};
    for (size_t index = 0; index < COUNT(modes); index++) {
        int port = new_port(), listener = listen_on(AF_INET, port), set = epoll_create1(0);
        set_nonblocking(listener);
        MUST(watch(set, EPOLL_CTL_ADD, listener, EPOLLIN | modes[index], 1));
        for (int turn = 0; turn < 2; turn++) {
            peer_connect(AF_INET, port);
            settle();
            show_events(set, 0);
            show_events(set, 0);
        }
        for (int turn = 0; turn < 3; turn++)
            SHOW(accept(listener, NULL, NULL));
        show_events(set, 0);
    }
}

static void *echo(void *fd) {
    char byte;
    while (MUST(read((long)fd, &byte, 1)))
        MUST(write((long)fd, &byte, 1));
    return NULL;
}

SCENARIO(waiting, a_thread_for_each_connection) {
    struct pair pairs[6];
    pthread_t threads[6];
    for (int index = 0; index < 6; index++) {
        pairs[index] = accepted_pair();
        threads[index] = start_sleeper(echo, pairs[index].ours);
    }
    int echoed = 0;
    for (int turn = 0; turn < 120; turn++) {
        char byte;
        put_byte(pairs[turn * 7 % 11 % 6].peer);
        echoed += read(pairs[turn * 7 % 11 % 6].peer, &byte, 1);
    }
    printf("echoed %d\n", echoed);
    /* Whichever thread waited for the daemon, the others must go on without it. */
    for (int index = 0; index < 6; index++) {
        void *result;
        put_byte(pairs[index].peer);
        show_text(pairs[index].peer, 1);
        index % 2 ? pthread_cancel(threads[index]) : shutdown(pairs[index].ours, SHUT_RD);
        pthread_join(threads[index], &result);
        SHOW(result == PTHREAD_CANCELED);
    }
}

static void *show_next_events(void *set) {
    show_events((long)set, -1);
    return NULL;
}

SCENARIO(waiting, another_thread_adds_to_a_set) {
    int set = epoll_create1(0);
    pthread_t thread = start_sleeper(show_next_events, set);
    MUST(watch(set, EPOLL_CTL_ADD, accepted_pair().ours, EPOLLOUT, 1));
    pthread_join(thread, NULL);
}

static struct pair interrupted;
static pthread_t main_thread;
static sigjmp_buf escape;
static volatile int handled;

/* It uses the very socket that the interrupted call waits for. */
static void on_signal(int number) {
    handled++;
    if (number == SIGUSR2)
        siglongjmp(escape, 1);
    send(interrupted.ours, "h", 1, MSG_NOSIGNAL);
}

static void interrupt(long number) {
    pthread_kill(main_thread, number);
    char byte;
    if (number == SIGUSR1 && MUST(read(interrupted.peer, &byte, 1)))
        put_byte(interrupted.peer);
}

static void handle(int number, int flags) {
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = flags};
    MUST(sigaction(number, &action, NULL));
    MUST(sigaction(number, NULL, &action));
    SHOW(action.sa_handler == on_signal && !(action.sa_flags & SA_SIGINFO));
}

SCENARIO(waiting, signals_interrupt_or_restart) {
    interrupted = accepted_pair();
    main_thread = pthread_self();
    int flags[] = {0, SA_RESTART, SA_RESTART | SA_NODEFER | SA_RESETHAND};
    char byte;
    for (size_t index = 0; index < COUNT(flags); index++) {
        handle(SIGUSR1, flags[index]);
        pthread_t thread = when_asleep(interrupt, SIGUSR1);
        if (SHOW(read(interrupted.ours, &byte, 1)) < 0)
            SHOW(read(interrupted.ours, &byte, 1));
        pthread_join(thread, NULL);
    }
    SHOW(signal(SIGUSR1, on_signal) == SIG_DFL);
    SHOW(signal(SIGUSR1, on_signal) == on_signal);

    handle(SIGUSR2, 0);
    pthread_t thread = when_asleep(interrupt, SIGUSR2);
    if (!sigsetjmp(escape, 1))
        SHOW(read(interrupted.ours, &byte, 1));
    pthread_join(thread, NULL);

    int set = epoll_create1(0);
    MUST(watch(set, EPOLL_CTL_ADD, interrupted.ours, EPOLLIN, 1));
    handle(SIGHUP, SA_RESTART);
    thread = when_asleep(interrupt, SIGHUP);
    SHOW(epoll_wait(set, &(struct epoll_event){0}, 1, -1));
    pthread_join(thread, NULL);

    sigset_t mask, none;
    sigemptyset(&none);
    sigemptyset(&mask);
    sigaddset(&mask, SIGHUP);
    sigprocmask(SIG_BLOCK, &mask, NULL);
    raise(SIGHUP);
    SHOW(ppoll(&(struct pollfd){interrupted.ours, POLLIN}, 1, NULL, &none));
    sigprocmask(SIG_BLOCK, NULL, &mask);
    SHOW(sigismember(&mask, SIGHUP));
    SHOW(handled);

    handle(SIGPIPE, 0);
    MUST(shutdown(interrupted.ours, SHUT_WR));
    SHOW(send(interrupted.ours, "x", 1, MSG_NOSIGNAL));
    SHOW(handled);
    SHOW(write(interrupted.ours, "x", 1));
    SHOW(handled);
}

static void send_from_handler(int number) {
    int saved = errno;
    handled += send(interrupted.ours, "h", 1, MSG_DONTWAIT) == 1;
    errno = saved;
}

SCENARIO(waiting, handlers_use_a_socket_at_any_moment) {
    interrupted = accepted_pair();
    struct pair busy = accepted_pair();
    timer_t timer;
    signal(SIGUSR1, send_from_handler);
    MUST(timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_signo = SIGUSR1}, &timer));
    MUST(timer_settime(timer, 0, &(struct itimerspec){{0, 200000}, {0, 200000}}, NULL));
    char bytes[4096];
    while (handled < 300)
        recv(busy.ours, bytes, 1, MSG_DONTWAIT);
    MUST(timer_delete(timer));
    signal(SIGUSR1, SIG_IGN);
    close(interrupted.ours);
    SHOW(recv(interrupted.peer, bytes, sizeof bytes, MSG_WAITALL) == handled);
}
