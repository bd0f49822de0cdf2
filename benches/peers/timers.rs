//! How late a short timer fires, what a timeout costs, and what it costs to put off one among very many.

use std::pin::pin;
use std::time::{Duration, Instant};

use anyevent::{Source, Timer, WatcherRef, condvar, postpone};
use futures::FutureExt;

use crate::hosts::On;
use crate::plan::{Outcome, Sizes};
use crate::support::{HOUR, below, each, quantile, runtime};

const SHORT: Duration = Duration::from_micros(200);

async fn lateness(count: usize, sleep: impl AsyncFn()) -> Outcome {
    let mut late = Vec::with_capacity(count);
    for _ in 0..count {
        let start = Instant::now();
        sleep().await;
        // One that fires early is not counted, which fails the run.
        late.extend(start.elapsed().checked_sub(SHORT).map(|late| late.as_nanos() as f64));
    }
    (late.len(), vec![quantile(late, 0.5)])
}

pub fn late_ours(on: On, [count, ..]: Sizes) -> Outcome {
    let timer = Timer::after(SHORT);
    on.run(lateness(count, async || {
        drop(if on == On::Native { timer.wait() } else { timer.await }.unwrap())
    }))
}

pub fn late_async_io([count, ..]: Sizes) -> Outcome {
    async_io::block_on(lateness(count, async || _ = async_io::Timer::after(SHORT).await))
}

pub fn late_tokio([count, ..]: Sizes) -> Outcome {
    runtime().block_on(lateness(count, async || tokio::time::sleep(SHORT).await))
}

/// Starts a timer, polls it once and drops it. An earlier one is pending, as in any busy program.
/// Without that, tokio would wake its driver for each.
async fn timeouts<F: IntoFuture>(count: usize, timer: impl Fn(Duration) -> F) -> Outcome {
    let mut earlier = pin!(timer(HOUR / 2).into_future());
    assert!(futures::poll!(earlier.as_mut()).is_pending());
    let (mut pending, mut start) = (0, Instant::now());
    for round in 0..count {
        pending += usize::from(futures::poll!(pin!(timer(HOUR).into_future())).is_pending());
        if round == 0 {
            // Each side's driver gets a turn.
            let _ = timer(Duration::from_millis(5)).await;
            start = Instant::now();
        }
    }
    (pending, vec![each(start, count)])
}

pub fn timeout_ours(on: On, [count, ..]: Sizes) -> Outcome {
    let work = timeouts(count, Timer::after);
    if on == On::Native { anyevent::await_value(work).unwrap() } else { on.run(work) }
}

pub fn timeout_tokio([count, ..]: Sizes) -> Outcome {
    runtime().block_on(timeouts(count, tokio::time::sleep))
}

fn scattered() -> Duration {
    HOUR + Duration::from_millis(below(3_600_000) as u64)
}

/// A callback makes the touches, as a server's would.
pub fn touch_ours(on: On, [count, ..]: Sizes) -> Outcome {
    put_off(on, count, WatcherRef::touch)
}

pub fn reset_ours([count, ..]: Sizes) -> Outcome {
    put_off(On::Native, count, |timer, delay| timer.reset(delay).unwrap())
}

/// One turn follows, so that any work which has been left for it is counted.
fn put_off(
    on: On,
    count: usize,
    restart: impl Fn(&WatcherRef, Duration) + Send + 'static,
) -> Outcome {
    on.run(async {
        let timers = (0..count).map(|_| Timer::after(scattered()).watch(drop).unwrap());
        let (timers, (done, turned)) = (&*Vec::leak(timers.collect()), condvar());
        let restart_all = move || {
            let start = Instant::now();
            (0..count).for_each(|_| restart(&timers[below(count)], scattered()));
            postpone(move || done.send(each(start, count))).unwrap();
        };
        postpone(restart_all).unwrap();
        let time = on.finish(turned).await;
        (timers.iter().filter(|timer| timer.is_active()).count(), vec![time])
    })
}

pub fn reset_tokio([count, ..]: Sizes) -> Outcome {
    runtime().block_on(tokio::task::coop::unconstrained(async {
        let mut timers: Vec<_> =
            (0..count).map(|_| Box::pin(tokio::time::sleep(scattered()))).collect();
        let live = timers.iter_mut().filter_map(|timer| timer.now_or_never().xor(Some(()))).count();
        let start = Instant::now();
        (0..count).for_each(|_| {
            timers[below(count)].as_mut().reset(tokio::time::Instant::now() + scattered())
        });
        tokio::task::yield_now().await;
        (live, vec![each(start, count)])
    }))
}
