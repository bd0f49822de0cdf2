/* libuv allows one watcher for each descriptor, so it cannot run the churn. */
#include <uv.h>

#include "common.h"

static void on_timer(uv_timer_t *timer) {
    require(0, "a timeout");
}

struct connection {
    uv_poll_t poll;
    uv_timer_t timeout;
    int fd;
};

static void on_readable(uv_poll_t *poll, int status, int events) {
    struct connection *connection = (struct connection *)poll;
    uv_timer_again(&connection->timeout);
    if (serve(connection->fd))
        uv_stop(poll->loop);
}

static void server(uv_loop_t *loop) {
    struct connection *connections = calloc(pairs, sizeof *connections);
    for (long at = 0; at < pairs; at++) {
        struct connection *connection = &connections[at];
        connection->fd = ends[at][0];
        uv_poll_init(loop, &connection->poll, connection->fd);
        uv_poll_start(&connection->poll, UV_READABLE, on_readable);
        uv_timer_init(loop, &connection->timeout);
        uv_timer_start(&connection->timeout, on_timer, 3600000, 3600000);
    }
    uv_run(loop, UV_RUN_DEFAULT);
    printf("%ld %f\n", handled, (ended - started) / requests);
}

static void reset(uv_loop_t *loop, long count) {
    uv_timer_t *timers = calloc(count, sizeof *timers);
    for (long at = 0; at < count; at++) {
        uv_timer_init(loop, &timers[at]);
        uv_timer_start(&timers[at], on_timer, 3600000 + below(3600000), 0);
    }
    double start = nanos();
    for (long done = 0; done < count; done++) {
        uv_timer_t *timer = &timers[below(count)];
        uv_timer_start(timer, on_timer, 3600000 + below(3600000), 0);
    }
    uv_run(loop, UV_RUN_NOWAIT);
    double time = nanos() - start;
    for (long at = 0; at < count; at++)
        handled += uv_is_active((uv_handle_t *)&timers[at]) != 0;
    printf("%ld %f\n", handled, time / count);
}

int main(int count, char **arguments) {
    require(count > 2, "libuv");
    if (strcmp(arguments[1], "reset") == 0) {
        reset(uv_default_loop(), atol(arguments[2]));
    } else {
        open_pairs(arguments + 2);
        server(uv_default_loop());
    }
}
