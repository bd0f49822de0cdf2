//! A callback's results, brought to blocking code.

use std::hint::black_box;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyevent::{Source, Timer, WhenFull, blocking_iter, capture, capture_stream};
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::oneshot;

use crate::hosts::On;
use crate::plan::{Outcome, Sizes};
use crate::support::{each, runtime};

pub fn repeat(calls: usize, mut call: impl FnMut() -> usize) -> Outcome {
    let start = Instant::now();
    ((0..calls).map(|_| black_box(call())).sum(), vec![each(start, calls)])
}

fn sent() -> oneshot::Receiver<usize> {
    let (sender, receiver) = oneshot::channel();
    black_box(sender).send(1).map(|()| receiver).unwrap()
}

pub fn ready_ours(on: On, [calls, ..]: Sizes) -> Outcome {
    on.run(async { repeat(calls, || capture(|done| black_box(done).send(1)).unwrap()) })
}

pub fn ready_tokio([calls, ..]: Sizes) -> Outcome {
    repeat(calls, || sent().blocking_recv().unwrap())
}

pub fn ready_pollster([calls, ..]: Sizes) -> Outcome {
    repeat(calls, || pollster::block_on(sent()).unwrap())
}

pub fn ready_runtime([calls, ..]: Sizes) -> Outcome {
    let runtime = runtime();
    repeat(calls, || runtime.block_on(sent()).unwrap())
}

/// Each call hands its sender to a thread that sleeps between calls.
fn remote<S: Send + 'static>(
    calls: usize,
    answer: fn(S),
    call: impl Fn(&mpsc::Sender<S>) -> usize,
) -> Outcome {
    let (requests, inbox) = mpsc::channel();
    std::thread::spawn(move || inbox.into_iter().for_each(answer));
    let cpu =
        || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap().as_nanos() as f64;
    let before = cpu();
    let (events, mut figures) = repeat(calls, || call(&requests));
    figures.push((cpu() - before) / calls as f64);
    (events, figures)
}

pub fn remote_ours(on: On, [calls, ..]: Sizes) -> Outcome {
    let answer = |done: anyevent::Sender<usize>| done.send(1);
    on.run(async { remote(calls, answer, |requests| capture(|done| requests.send(done)).unwrap()) })
}

/// With a watcher, the waiter sleeps in the poller.
pub fn remote_ticking(sizes: Sizes) -> Outcome {
    let _ticker = Timer::every(Duration::from_secs(1)).watch(drop).unwrap();
    remote_ours(On::Native, sizes)
}

pub fn remote_pollster([calls, ..]: Sizes) -> Outcome {
    let answer = |done: oneshot::Sender<usize>| done.send(1).unwrap();
    remote(calls, answer, |requests| {
        let (done, result) = oneshot::channel();
        requests.send(done).unwrap();
        pollster::block_on(result).unwrap()
    })
}

/// How many items there is room for between the producers and their reader.
const ROOM: usize = 4;

fn produce([items, threads, _]: Sizes, emit: impl Fn(usize) + Clone + Send + 'static) {
    for emit in vec![emit; threads] {
        std::thread::spawn(move || (0..items / threads).for_each(|_| emit(1)));
    }
}

pub fn producers_ours(sizes: Sizes) -> Outcome {
    let start = Instant::now();
    let stream = capture_stream(ROOM, WhenFull::Block, |it| produce(sizes, it.callback()));
    (blocking_iter(stream).map(|item| item.unwrap().unwrap()).sum(), vec![each(start, sizes[0])])
}

pub fn producers_std(sizes: Sizes) -> Outcome {
    let (start, (sender, items)) = (Instant::now(), mpsc::sync_channel(ROOM));
    produce(sizes, move |item| sender.send(item).unwrap());
    (items.into_iter().sum(), vec![each(start, sizes[0])])
}
