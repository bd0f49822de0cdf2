//! Watchers that are made, fire once and are destroyed. Half are timers of no delay, and half watch
//! one writable descriptor. The memory figure is the growth of the peak resident size.
//!
//! smol is left out: with this many tasks waiting on one descriptor, a sample takes minutes.

use std::time::{Duration, Instant};

use anyevent::{Idle, Io, Source, Timer, condvar};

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
        let mut all = Vec::with_capacity(watchers);
        for _ in 0..watchers / 2 {
            all.push(Timer::after(Duration::ZERO).watch(|_| _ = count()).unwrap());
            all.push(Io::writable(socket).once(|_| _ = count()).unwrap());
        }
        let (done, idle) = condvar();
        let _last = Idle::new().once(move |_| done.send(()));
        on.finish(idle).await;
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
