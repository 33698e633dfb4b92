/* Usage: calls GROUP PEER_NAMESPACE OUR_IPV4 OUR_IPV6 PEER_IPV4 PEER_IPV6 FIRST_SEED END_SEED */
#include "calls.h"

#include <dlfcn.h>
#include <sched.h>

char **arguments;

static struct {
    const char *group, *name;
    void (*run)(void);
} scenarios[64];
static size_t scenario_count;
static int last_port = 7000;
static struct pair barrier;

void add_scenario(const char *group, const char *name, void (*run)(void)) {
    scenarios[scenario_count++] = (typeof(*scenarios)){group, name, run};
}

long show(const char *call, long result) {
    /* A success must leave errno alone. */
    printf("%s = %ld %s\n", call, result, errno ? strerrorname_np(errno) : "");
    return result;
}

long must(const char *call, int line, long result) {
    if (result < 0) {
        printf("line %d: %s: %m\n", line, call);
        exit(1);
    }
    return result;
}

int new_port(void) { return ++last_port; }

static union address parse(char **texts, int family, int port) {
    union address address = {.v6 = {.sin6_family = family, .sin6_port = htons(port)}};
    void *ip = family == AF_INET ? (void *)&address.v4.sin_addr : &address.v6.sin6_addr;
    MUST(inet_pton(family, texts[family == AF_INET6], ip) - 1);
    return address;
}

union address our_address(int family, int port) { return parse(arguments + 3, family, port); }
union address peer_address(int family, int port) { return parse(arguments + 5, family, port); }

/* It is made by libc's own functions, so that a preloaded library never learns of it. */
int peer_socket(int family) {
    void *libc = dlopen("libc.so.6", RTLD_NOW);
    typeof(setns) *enter = dlsym(libc, "setns");
    typeof(socket) *make = dlsym(libc, "socket");
    int ours = MUST(open("/proc/thread-self/ns/net", O_RDONLY));
    int theirs = MUST(open(arguments[2], O_RDONLY));
    MUST(enter(theirs, CLONE_NEWNET));
    int fd = MUST(make(family, SOCK_STREAM | SOCK_CLOEXEC, 0));
    MUST(enter(ours, CLONE_NEWNET));
    close(ours);
    close(theirs);
    set_number(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    return fd;
}

static int start_listening(int fd, int family, int port) {
    union address any = {.v6 = {.sin6_family = family, .sin6_port = htons(port)}};
    set_number(fd, SOL_SOCKET, SO_REUSEPORT, 1);
    MUST(bind(fd, &any.any, sizeof any));
    MUST(listen(fd, 128));
    return fd;
}

int listen_on(int family, int port) {
    return start_listening(MUST(socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0)), family, port);
}

int peer_listen_on(int family, int port) { return start_listening(peer_socket(family), family, port); }

/* From a port of its own choice, so that the output can have it. */
int peer_connect(int family, int port) {
    union address from = peer_address(family, new_port()), to = our_address(family, port);
    int fd = peer_socket(family);
    MUST(bind(fd, &from.any, sizeof from));
    MUST(connect(fd, &to.any, sizeof to));
    return fd;
}

struct pair accepted_pair(void) {
    int port = new_port(), listener = listen_on(AF_INET, port), peer = peer_connect(AF_INET, port);
    int ours = MUST(accept4(listener, NULL, NULL, SOCK_CLOEXEC));
    close(listener);
    set_number(ours, IPPROTO_TCP, TCP_NODELAY, 1);
    return (struct pair){ours, peer};
}

void close_pair(struct pair pair) {
    close(pair.ours);
    close(pair.peer);
}

/* Frames keep their order, so each round trip follows what was sent before it and any answer. */
void settle(void) {
    char byte = 0;
    for (int round = 0; round < 3; round++) {
        MUST(write(barrier.ours, &byte, 1) - 1);
        MUST(read(barrier.peer, &byte, 1) - 1);
        MUST(write(barrier.peer, &byte, 1) - 1);
        MUST(read(barrier.ours, &byte, 1) - 1);
    }
}

void set_number(int fd, int level, int name, int value) {
    MUST(setsockopt(fd, level, name, &value, sizeof value));
}

void set_nonblocking(int fd) { MUST(fcntl(fd, F_SETFL, O_NONBLOCK)); }

void reset(int fd) {
    MUST(setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger)));
    close(fd);
}

void put(int fd, const char *text) { MUST(write(fd, text, strlen(text))); }

void show_text(int fd, size_t len) {
    char text[256] = "";
    SHOW(recv(fd, text, len, MSG_WAITALL));
    printf("text '%s'\n", text);
}

void show_poll(int fd) {
    struct pollfd entry = {fd, POLLIN | POLLOUT | POLLRDHUP | POLLPRI | POLLRDNORM, 0};
    int count = poll(&entry, 1, 0);
    printf("poll %d %#x\n", count, entry.revents);
}

void show_option(int fd, int level, int name) {
    long value[4] = {0};
    socklen_t len = sizeof value;
    int error = getsockopt(fd, level, name, value, &len) ? errno : 0;
    printf("option %d %d: error %d, len %u, %#lx %#lx\n", level, name, error, len, value[0], value[1]);
}

static void show_name(int result, union address address, socklen_t len) {
    char text[64] = "";
    if (result < 0) {
        printf("name %s\n", strerrorname_np(errno));
        return;
    }
    int family = address.any.sa_family, port = ntohs(address.v4.sin_port);
    inet_ntop(family, family == AF_INET ? (void *)&address.v4.sin_addr : &address.v6.sin6_addr, text, 64);
    printf("name %s %d, len %u\n", text, port > last_port ? -1 : port, len);
}

void show_names(int fd) {
    union address address;
    socklen_t len = sizeof address;
    int result = getsockname(fd, &address.any, &len);
    show_name(result, address, len);
    len = sizeof address;
    result = getpeername(fd, &address.any, &len);
    show_name(result, address, len);
}

static int by_data(const void *first, const void *second) {
    return ((struct epoll_event *)first)->data.fd - ((struct epoll_event *)second)->data.fd;
}

void show_events(int set, int limit) {
    struct epoll_event events[16];
    int count = MUST(epoll_wait(set, events, COUNT(events), limit));
    qsort(events, count, sizeof *events, by_data);
    printf("events");
    for (int index = 0; index < count; index++)
        printf(" %d:%#x", events[index].data.fd, events[index].events);
    printf("\n");
}

int watch(int set, int operation, int fd, unsigned events, int data) {
    return epoll_ctl(set, operation, fd, &(struct epoll_event){events, {.u64 = data}});
}

void show_exit(pid_t child) {
    int status;
    MUST(waitpid(child, &status, 0));
    printf("status %#x\n", status);
}

unsigned char pattern_at(size_t position) { return position * 2654435761u >> 13; }

void *show_pattern(void *fd) {
    unsigned char bytes[50000];
    size_t total = 0, wrong = 0;
    ssize_t len;
    while ((len = MUST(read((long)fd, bytes, sizeof bytes))) > 0)
        for (ssize_t index = 0; index < len; index++)
            wrong += bytes[index] != pattern_at(total++);
    printf("pattern of %zu bytes, %zu wrong\n", total, wrong);
    return NULL;
}

static long read_number(const char *format, pid_t thread, const char *name) {
    char path[64];
    long number = 0;
    sprintf(path, "/proc/self/task/%d/%s", thread, name);
    FILE *file = fopen(path, "re");
    MUST(file ? 0 : -1);
    int count = fscanf(file, format, &number);
    fclose(file);
    return count == 1 ? number : -1;
}

/* In a system call that does not wait for a lock. Only a sleeper's stat has an S. */
static void wait_until_asleep(pid_t thread) {
    while (read_number("%*d %*s S %ld", thread, "stat") < 0 ||
           read_number("%ld", thread, "syscall") == SYS_futex)
        usleep(500);
}

static struct job {
    void *(*sleeper)(void *);
    void (*waker)(long);
    long argument;
    _Atomic pid_t thread;
} job;

static void *run_sleeper(void *unused) {
    struct job copy = job;
    job.thread = gettid();
    return copy.sleeper((void *)copy.argument);
}

pthread_t start_sleeper(void *(*run)(void *), long argument) {
    pthread_t thread;
    job = (struct job){.sleeper = run, .argument = argument};
    MUST(-pthread_create(&thread, NULL, run_sleeper, NULL));
    while (!job.thread)
        usleep(500);
    wait_until_asleep(job.thread);
    return thread;
}

static void *run_waker(void *unused) {
    wait_until_asleep(job.thread);
    job.waker(job.argument);
    return NULL;
}

pthread_t when_asleep(void (*run)(long), long argument) {
    pthread_t thread;
    job = (struct job){.waker = run, .argument = argument, .thread = gettid()};
    MUST(-pthread_create(&thread, NULL, run_waker, NULL));
    return thread;
}

/* Frames that are sent from one CPU cannot overtake each other. */
static void stay_on_this_cpu(void) {
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(sched_getcpu(), &cpus);
    MUST(sched_setaffinity(0, sizeof cpus, &cpus));
}

int main(int count, char **words) {
    arguments = words;
    setlinebuf(stdout);
    signal(SIGPIPE, SIG_IGN);
    stay_on_this_cpu();
    for (size_t index = 0; index < scenario_count; index++) {
        if (strcmp(scenarios[index].group, words[1]) && strcmp(scenarios[index].name, words[1]))
            continue;
        /* These run after an exec, on what they have inherited. */
        if (!strcmp(scenarios[index].group, "next_program")) {
            scenarios[index].run();
            return 0;
        }
        printf("== %s\n", scenarios[index].name);
        last_port = 7000 + 100 * index;
        pid_t child = MUST(fork());
        if (!child) {
            alarm(100);
            barrier = accepted_pair();
            scenarios[index].run();
            puts("done");
            exit(0);
        }
        show_exit(child);
    }
    return 0;
}
