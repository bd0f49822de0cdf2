/* What the C peers share. Each mirrors a workload of the Rust side, and prints the same line:
   the number of events handled, and then its figures. */
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

static long handled;

static void require(int holds, const char *what) {
    if (!holds) {
        perror(what);
        exit(1);
    }
}

static double nanos(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

static uint64_t random_state = 1;

static size_t below(size_t bound) {
    random_state ^= random_state << 13;
    random_state ^= random_state >> 7;
    random_state ^= random_state << 17;
    return (random_state >> 32) * bound >> 32;
}

static double peak_bytes(void) {
    char line[256];
    double peak = 0, code = 0;
    FILE *status = fopen("/proc/self/status", "r");
    require(status != NULL, "/proc/self/status");
    while (fgets(line, sizeof line, status)) {
        sscanf(line, "VmHWM: %lf", &peak);
        sscanf(line, "RssFile: %lf", &code);
    }
    fclose(status);
    return (peak - code) * 1024;
}

static void open_pair(int ends[2]) {
    require(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0, "socketpair");
}

static int (*ends)[2];
static long pairs, requests;

static void send_one(void) {
    require(send(ends[below(pairs)][1], "x", 1, MSG_NOSIGNAL) == 1, "send");
}

static void open_pairs(char **arguments) {
    requests = atol(arguments[0]);
    pairs = atol(arguments[1]);
    ends = calloc(pairs, sizeof *ends);
    for (long at = 0; at < pairs; at++)
        open_pair(ends[at]);
    for (long active = atol(arguments[2]); active > 0; active--)
        send_one();
}

static double started, ended;

/* Handles what has come on a socket. Returns whether the run is over. */
static int serve(int fd) {
    char bytes[16];
    if (handled == 0)
        started = nanos();
    for (long count = recv(fd, bytes, sizeof bytes, 0); count > 0 && handled < requests; count--) {
        send_one();
        if (++handled == requests)
            ended = nanos();
    }
    return handled == requests;
}
