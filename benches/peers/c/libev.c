#include <ev.h>

#include "common.h"

static void on_timer(EV_P_ ev_timer *timer, int events) {
    handled++;
}

static void on_writable(EV_P_ ev_io *io, int events) {
    handled++;
}

/* Each watcher has a life of its own, and so an allocation of its own. */
static void churn(EV_P_ long count) {
    int pair[2];
    open_pair(pair);
    double before = peak_bytes(), start = nanos();
    void **watchers = malloc(count * sizeof *watchers);
    for (long at = 0; at < count; at += 2) {
        ev_timer *timer = watchers[at] = malloc(sizeof *timer);
        ev_timer_init(timer, on_timer, 0., 0.);
        ev_timer_start(EV_A_ timer);
        ev_io *io = watchers[at + 1] = malloc(sizeof *io);
        ev_io_init(io, on_writable, pair[0], EV_WRITE);
        ev_io_start(EV_A_ io);
    }
    ev_run(EV_A_ EVRUN_ONCE);
    /* Newest first. In any other order, each stop would scan the descriptor's list. */
    for (long at = count - 2; at >= 0; at -= 2) {
        ev_io_stop(EV_A_ watchers[at + 1]);
        free(watchers[at + 1]);
        free(watchers[at]);
    }
    free(watchers);
    double time = nanos() - start;
    printf("%ld %f %f\n", handled, time / count, (peak_bytes() - before) / count);
}

struct connection {
    ev_io io;
    ev_timer timeout;
};

static void on_readable(EV_P_ ev_io *io, int events) {
    ev_timer_again(EV_A_ &((struct connection *)io)->timeout);
    if (serve(io->fd))
        ev_break(EV_A_ EVBREAK_ALL);
}

static void server(EV_P) {
    struct connection *connections = calloc(pairs, sizeof *connections);
    for (long at = 0; at < pairs; at++) {
        ev_io_init(&connections[at].io, on_readable, ends[at][0], EV_READ);
        ev_io_start(EV_A_ &connections[at].io);
        ev_timer_init(&connections[at].timeout, on_timer, 0., 3600.);
        ev_timer_again(EV_A_ &connections[at].timeout);
    }
    ev_run(EV_A_ 0);
    printf("%ld %f\n", handled, (ended - started) / requests);
}

static void reset(EV_P_ long count) {
    ev_timer *timers = calloc(count, sizeof *timers);
    for (long at = 0; at < count; at++) {
        ev_timer_init(&timers[at], on_timer, 0., 3600. + below(3600000) * 1e-3);
        ev_timer_again(EV_A_ &timers[at]);
    }
    double start = nanos();
    for (long done = 0; done < count; done++) {
        ev_timer *timer = &timers[below(count)];
        timer->repeat = 3600. + below(3600000) * 1e-3;
        ev_timer_again(EV_A_ timer);
    }
    ev_run(EV_A_ EVRUN_NOWAIT);
    double time = nanos() - start;
    long live = 0;
    for (long at = 0; at < count; at++)
        live += ev_is_active(&timers[at]) != 0;
    printf("%ld %f\n", live, time / count);
}

int main(int count, char **arguments) {
    struct ev_loop *loop = ev_loop_new(EVBACKEND_EPOLL);
    require(loop != NULL && count > 2, "libev");
    if (strcmp(arguments[1], "churn") == 0) {
        churn(EV_A_ atol(arguments[2]));
    } else if (strcmp(arguments[1], "reset") == 0) {
        reset(EV_A_ atol(arguments[2]));
    } else {
        open_pairs(arguments + 2);
        server(EV_A);
    }
}
