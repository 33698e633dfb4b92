/* fork, exec and descriptor passing. The group "processes" needs no relay, and "relays" does. */
#include "calls.h"

#include <dlfcn.h>
#include <grp.h>
#include <spawn.h>

static void serve_one(int listener, const char *text) {
    int fd = MUST(accept(listener, NULL, NULL));
    put(fd, text);
    close(fd);
}

static void pass(int channel, int fd) {
    char control[CMSG_SPACE(sizeof fd)] = {0};
    struct msghdr message = {NULL, 0, &(struct iovec){"x", 1}, 1, control, sizeof control};
    *CMSG_FIRSTHDR(&message) = (struct cmsghdr){CMSG_LEN(sizeof fd), SOL_SOCKET, SCM_RIGHTS};
    memcpy(CMSG_DATA(CMSG_FIRSTHDR(&message)), &fd, sizeof fd);
    MUST(sendmsg(channel, &message, 0));
}

static int take(int channel) {
    int fd;
    char control[CMSG_SPACE(sizeof fd)], byte;
    struct msghdr message = {NULL, 0, &(struct iovec){&byte, 1}, 1, control, sizeof control};
    MUST(recvmsg(channel, &message, 0) - 1);
    memcpy(&fd, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof fd);
    return fd;
}

SCENARIO(processes, a_child_holds_its_parents_connections) {
    struct pair kept = accepted_pair(), closed = accepted_pair();
    int ends[2];
    char byte;
    MUST(pipe(ends));
    pid_t child = MUST(fork());
    if (!child) {
        close(kept.ours);
        _exit(read(ends[0], &byte, 1));
    }
    close(closed.ours);
    settle();
    show_poll(closed.peer);
    put(ends[1], "x");
    show_exit(child);
    show_text(closed.peer, 1);
    put(kept.peer, "kept");
    show_text(kept.ours, 4);
}

SCENARIO(processes, children_share_a_listener_and_its_set) {
    int port = new_port(), listener = listen_on(AF_INET, port), set = epoll_create1(0);
    MUST(watch(set, EPOLL_CTL_ADD, listener, EPOLLIN, 1));
    pid_t children[3];
    for (int index = 0; index < 3; index++)
        if (!(children[index] = MUST(fork()))) {
            if (index == 0)
                MUST(epoll_wait(set, &(struct epoll_event){0}, 1, -1));
            serve_one(listener, "child");
            _exit(0);
        }
    close(set);
    for (int index = 0; index < 3; index++)
        show_text(peer_connect(AF_INET, port), 9);
    for (int index = 0; index < 3; index++)
        show_exit(children[index]);
}

SCENARIO(processes, listeners_share_a_port) {
    int port = new_port(), counts[2] = {0};
    struct pollfd entries[] = {{listen_on(AF_INET, port), POLLIN}, {listen_on(AF_INET, port), POLLIN}};
    for (int turn = 0; turn < 40; turn++) {
        /* The daemon takes turns among the listeners that are being waited for. */
        MUST(poll(entries, 2, 1));
        int peer = peer_connect(AF_INET, port);
        MUST(poll(entries, 2, -1));
        int which = !entries[0].revents;
        close_pair((struct pair){MUST(accept(entries[which].fd, NULL, NULL)), peer});
        counts[which]++;
    }
    SHOW(counts[0] > 0 && counts[1] > 0);
}

SCENARIO(next_program, serve_inherited_listener) { serve_one(20, "next program"); }

SCENARIO(processes, a_listener_passes_through_exec_with_no_environment) {
    int port = new_port();
    MUST(dup2(listen_on(AF_INET, port), 20));
    pid_t child = MUST(vfork());
    if (!child) {
        execle(arguments[0], "calls", "serve_inherited_listener", "3", "4", "5", "6", "7", "8", NULL, (char *[]){NULL});
        _exit(9);
    }
    show_text(peer_connect(AF_INET, port), 20);
    show_exit(child);
}

SCENARIO(processes, a_listener_is_passed_to_another_process) {
    int port = new_port(), ends[2];
    MUST(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    pid_t child = MUST(fork());
    if (!child) {
        serve_one(take(ends[1]), "passed");
        _exit(0);
    }
    pass(ends[0], listen_on(AF_INET, port));
    show_text(peer_connect(AF_INET, port), 9);
    show_exit(child);
}

SCENARIO(next_program, listen_as_nobody) {
    int listener = listen_on(AF_INET, atoi(arguments[2]));
    put(20, "x");
    serve_one(listener, "nobody");
}

SCENARIO(processes, a_program_changes_user_and_starts_another) {
    int port = new_port(), ends[2];
    char text[8];
    sprintf(text, "%d", port);
    MUST(pipe(ends));
    pid_t child = MUST(fork());
    if (!child) {
        MUST(dup2(ends[1], 20));
        MUST(setgroups(0, NULL) | setgid(65534) | setuid(65534));
        MUST(execl(arguments[0], "calls", "listen_as_nobody", text, NULL));
    }
    close(ends[1]);
    MUST(read(ends[0], text, 1) - 1);
    show_text(peer_connect(AF_INET, port), 9);
    show_exit(child);
}

SCENARIO(relays, local_clients_are_served_too) {
    int port = new_port(), listener = listen_on(AF_INET, port), set = epoll_create1(0);
    int local = socket(AF_INET, SOCK_STREAM, 0);
    union address address = our_address(AF_INET, port);
    MUST(watch(set, EPOLL_CTL_ADD, listener, EPOLLIN, 1));
    SHOW(connect(local, &address.any, sizeof address));
    int remote = peer_connect(AF_INET, port);
    settle();
    show_events(set, 0);
    serve_one(listener, "served");
    serve_one(listener, "served");
    show_text(local, 9);
    show_text(remote, 9);
}

SCENARIO(relays, a_child_serves_the_connection) {
    struct pair pair = accepted_pair();
    put(pair.peer, "one two");
    show_text(pair.ours, 4);
    pid_t child = MUST(fork());
    if (!child) {
        show_text(pair.ours, 3);
        show_names(pair.ours);
        put(pair.ours, "child ");
        exit(0);
    }
    show_exit(child);
    put(pair.ours, "parent");
    close(pair.ours);
    show_text(pair.peer, 20);
}

SCENARIO(next_program, describe_inherited_connection) { show_names(20); }

SCENARIO(relays, programs_inherit_connections) {
    struct pair pair = accepted_pair(), spawned = accepted_pair(), shell = accepted_pair();
    put(pair.peer, "through cat");
    MUST(shutdown(pair.peer, SHUT_WR));
    pid_t child = MUST(fork());
    if (!child) {
        MUST(dup2(pair.ours, 0) | dup2(pair.ours, 1));
        MUST(execlp("cat", "cat", NULL));
    }
    close(pair.ours);
    show_text(pair.peer, 20);
    show_exit(child);

    posix_spawn_file_actions_t actions;
    char *words[] = {"calls", "describe_inherited_connection", NULL};
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, spawned.ours, 20);
    MUST(-posix_spawn(&child, arguments[0], &actions, NULL, words, environ));
    show_exit(child);

    MUST(dup2(shell.ours, 20));
    SHOW(system("bash -c 'printf shell >&20'"));
    show_text(shell.peer, 5);
}

SCENARIO(relays, a_passed_connection_keeps_its_settings_and_sets) {
    struct pair pair = accepted_pair();
    int ends[2], set = epoll_create1(0), copy = dup(pair.ours);
    char byte;
    MUST(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    set_nonblocking(pair.ours);
    set_number(pair.ours, IPPROTO_TCP, TCP_KEEPIDLE, 33);
    MUST(watch(set, EPOLL_CTL_ADD, pair.ours, EPOLLIN, 1));
    pass(ends[0], pair.ours);
    int passed = take(ends[1]);
    SHOW(fcntl(passed, F_GETFL));
    SHOW(fcntl(pair.ours, F_GETFD));
    SHOW(fcntl(copy, F_GETFD));
    show_option(passed, IPPROTO_TCP, TCP_KEEPIDLE);
    show_names(passed);
    put(pair.peer, "x");
    show_events(set, -1);
    SHOW(read(copy, &byte, 1));
}

SCENARIO(relays, stdio_and_splice) {
    struct pair pair = accepted_pair();
    char line[32];
    put(pair.peer, "a line\n");
    FILE *file = fdopen(pair.ours, "r");
    printf("%s", fgets(line, sizeof line, file));
    fclose(file);
    show_text(pair.peer, 1);

    pair = accepted_pair();
    SHOW(dprintf(pair.ours, "%d %d %d %d %d %s %.1f", 1, 2, 3, 4, 5, "six", 7.5));
    show_text(pair.peer, 17);

    int ends[2];
    pair = accepted_pair();
    MUST(pipe(ends));
    put(ends[1], "spliced");
    SHOW(splice(ends[0], NULL, pair.ours, NULL, 7, 0));
    show_text(pair.peer, 7);
}

static void *show_one(void *fd) {
    show_text((long)fd, 1);
    return NULL;
}

SCENARIO(relays, an_unknown_option_while_a_thread_waits) {
    struct pair pair = accepted_pair();
    pthread_t thread = start_sleeper(show_one, pair.ours);
    set_number(pair.ours, SOL_SOCKET, SO_RCVLOWAT, 1);
    put(pair.peer, "x");
    pthread_join(thread, NULL);
    reset(pair.peer);
    show_text(pair.ours, 1);
}

SCENARIO(relays, io_uring_gets_kernel_sockets) {
    struct pair pair = accepted_pair();
    syscall(SYS_io_uring_setup, 1, (char[256]){0});
    /* Like a ring, libc's own function passes by a preloaded library. */
    typeof(write) *direct = dlsym(dlopen("libc.so.6", RTLD_NOW), "write");
    SHOW(direct(pair.ours, "direct", 6));
    show_text(pair.peer, 6);
}
