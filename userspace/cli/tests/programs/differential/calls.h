/* A program that makes socket calls and prints their results. It plays both ends: its own sockets
 * go through libc as usual, and the peer's are kernel sockets in another network namespace. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))
/* Prints a call and its result. */
#define SHOW(call) (errno = 0, show(#call, (long)(call)))
/* For a step that only prepares a comparison. */
#define MUST(call) must(#call, __LINE__, (long)(call))

#define SCENARIO(group, name)                                                                      \
    static void name(void);                                                                        \
    __attribute__((constructor)) static void add_##name(void) { add_scenario(#group, #name, name); } \
    static void name(void)

struct pair {
    int ours, peer;
};

union address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

extern char **arguments;

void add_scenario(const char *group, const char *name, void (*run)(void));
long show(const char *call, long result);
long must(const char *call, int line, long result);

int new_port(void);
union address our_address(int family, int port);
union address peer_address(int family, int port);
int peer_socket(int family);
int listen_on(int family, int port);
int peer_listen_on(int family, int port);
int peer_connect(int family, int port);
struct pair accepted_pair(void);
void close_pair(struct pair pair);

/* Returns when all that either end has sent has had its effect. */
void settle(void);
void set_number(int fd, int level, int name, int value);
void set_nonblocking(int fd);
void reset(int fd);
void put(int fd, const char *text);
/* Waits for so many bytes or the end of the stream, and prints them. */
void show_text(int fd, size_t len);
void show_poll(int fd);
void show_option(int fd, int level, int name);
void show_names(int fd);
void show_events(int set, int limit);
int watch(int set, int operation, int fd, unsigned events, int data);
void show_exit(pid_t child);

unsigned char pattern_at(size_t position);
/* Reads to the end of the stream, and prints how much there was and whether it was the pattern. */
void *show_pattern(void *fd);
/* Starts a thread, and returns when that thread sleeps. */
pthread_t start_sleeper(void *(*run)(void *), long argument);
/* Runs a function on another thread once this one sleeps. */
pthread_t when_asleep(void (*run)(long), long argument);
