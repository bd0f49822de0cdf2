//! Watchers that are made, fire once and are destroyed. Half are timers of no delay, and half watch
//! one writable descriptor. The memory figure is the growth of the peak resident size.
//!
//! smol is left out: with this many tasks waiting on one descriptor, a sample takes minutes.

use std::time::{Duration, Instant};

use anyevent::{Io, Source, Timer, condvar, postpone};

use crate::hosts::On;
use crate::plan::{Outcome, Sizes};
use crate::support::{count, each, handled, open_pair, peak_bytes, runtime};

async fn measure(watchers: usize, work: impl Future) -> Outcome {
    let (before, start) = (peak_bytes(), Instant::now());
    work.await;
    (handled(), vec![each(start, watchers), (peak_bytes() - before) / watchers as f64])
}

pub fn ours(on: On, [watchers, ..]: Sizes) -> Outcome {
    let (socket, _peer) = &*Box::leak(Box::new(open_pair()));
    on.run(measure(watchers, async {
        let (done, destroyed) = condvar();
        // From a callback, so that a host's own thread cannot take a turn before all are in place.
        let started = postpone(move || {
            let mut all = Vec::with_capacity(watchers);
            for _ in 0..watchers / 2 {
                all.push(Timer::after(Duration::ZERO).watch(|_| _ = count()).unwrap());
                all.push(Io::writable(socket).watch(|_| _ = count()).unwrap());
            }
            let last_of_the_turn = Timer::after(Duration::ZERO).priority(-1);
            last_of_the_turn.once(move |_| (drop(all), done.send(())).1).unwrap().detach();
        });
        started.unwrap();
        on.finish(destroyed).await;
    }))
}

/// A task is what a watcher is there.
pub fn tokio([watchers, ..]: Sizes) -> Outcome {
    let (socket, _peer) = open_pair();
    runtime().block_on(measure(watchers, async {
        let socket = &*Box::leak(Box::new(tokio::net::UnixStream::from_std(socket).unwrap()));
        let mut all = Vec::with_capacity(watchers);
        for _ in 0..watchers / 2 {
            all.push(tokio::spawn(async { (tokio::time::sleep(Duration::ZERO).await, count()).1 }));
            all.push(tokio::spawn(async { socket.writable().await.map(|()| count()).unwrap() }));
        }
        for task in all {
            task.await.unwrap();
        }
    }))
}
