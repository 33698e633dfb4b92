/* A supervisor that keeps a listener and leaves it to a child: main HOW PROGRAM
 * With no arguments, this is that child. */
#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

enum { LISTENER = 9 };

static void serve(void) {
    FILE *file = fopen("pid", "w");
    fprintf(file, "%d\n", getpid());
    fclose(file);
    for (;;) {
        int fd = accept(LISTENER, NULL, NULL);
        assert(write(fd, "served\n", 7) == 7);
        close(fd);
    }
}

int main(int count, char **words) {
    if (count == 1)
        serve();
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(8080)};
    assert(dup2(socket(AF_INET, SOCK_STREAM, 0), LISTENER) == LISTENER);
    assert(bind(LISTENER, (struct sockaddr *)&address, sizeof address) == 0);
    assert(listen(LISTENER, 16) == 0);
    char *how = words[1], **child = words + 2;
    if (!strcmp(how, "posix_spawn")) {
        assert(posix_spawn(NULL, *child, NULL, NULL, child, environ) == 0);
    } else if (!strcmp(how, "helper")) {
        fcntl(LISTENER, F_SETFL, O_NONBLOCK);
        assert(accept(LISTENER, NULL, NULL) < 0);
        fcntl(LISTENER, F_SETFL, 0);
        if (fork() == 0)
            execl(*child, *child, "--version", NULL);
        wait(NULL);
        serve();
    } else if (fork() == 0) {
        if (!strcmp(how, "execvp"))
            execvp(*child, child);
        if (!strcmp(how, "fexecve"))
            fexecve(open(*child, O_RDONLY), child, environ);
        assert(!strcmp(how, "O_ASYNC"));
        fcntl(LISTENER, F_SETFL, O_ASYNC);
        serve();
    }
    wait(NULL);
}
