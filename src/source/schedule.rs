//! The times at which a `Periodic` fires.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::engine::{WatcherRef, WeakWatcher};
use crate::error::{Error, Result};
use crate::sync::lock_static;
use crate::sys::wall_clock;

type Reschedule = Box<dyn FnMut(SystemTime) -> Option<SystemTime> + Send>;

pub(super) enum Schedule {
    At(SystemTime),
    Every { interval: Duration, offset: Duration },
    By(Mutex<Function>),
}

pub(super) struct Function {
    /// Empty while it runs.
    call: Option<Reschedule>,
    answer: Option<SystemTime>,
    /// The watcher, if it has asked again meanwhile.
    waiting: Option<WeakWatcher>,
}

pub(super) enum Next {
    At(SystemTime),
    Never,
    /// The function is running. The watcher is made to recheck once that has its answer.
    Later,
}

impl Schedule {
    pub(super) fn by(call: Reschedule) -> Self {
        Self::By(Mutex::new(Function { call: Some(call), answer: None, waiting: None }))
    }

    pub(super) fn next(&self, watcher: &WatcherRef, now: SystemTime) -> Result<Next> {
        match self {
            Self::At(time) => Ok(Next::At(*time)),
            Self::Every { interval, offset } => {
                Ok(next_multiple(now, *interval, *offset).map_or(Next::Never, Next::At))
            }
            Self::By(function) => ask(function, watcher, now),
        }
    }

    /// What follows a [`Next::Later`].
    pub(super) fn last_answer(&self, watcher: &WatcherRef) -> Next {
        let Self::By(function) = self else { return Next::Never };
        let mut function = lock_static(function);
        match function.call {
            Some(_) => function.answer.map_or(Next::Never, Next::At),
            None => function.later(watcher),
        }
    }
}

impl Function {
    fn later(&mut self, watcher: &WatcherRef) -> Next {
        self.waiting = Some(watcher.downgrade());
        Next::Later
    }
}

/// Calls the function unlocked, because it may use its own watcher.
fn ask(function: &Mutex<Function>, watcher: &WatcherRef, now: SystemTime) -> Result<Next> {
    let mut locked = lock_static(function);
    let Some(mut call) = locked.call.take() else { return Ok(locked.later(watcher)) };
    drop(locked);
    let answer = catch_unwind(AssertUnwindSafe(|| call(now)));
    let mut locked = lock_static(function);
    (locked.call, locked.answer) = (Some(call), *answer.as_ref().unwrap_or(&None));
    let waiting = locked.waiting.take();
    drop(locked);
    waiting.iter().for_each(WeakWatcher::recheck);
    let answer = answer.map_err(|payload| Error::panicked("a `Periodic`'s schedule", payload))?;
    Ok(answer.map_or(Next::Never, Next::At))
}

fn next_multiple(now: SystemTime, interval: Duration, offset: Duration) -> Option<SystemTime> {
    let signed = |span: Duration| span.as_nanos() as i128;
    let since =
        now.duration_since(UNIX_EPOCH).map_or_else(|early| -signed(early.duration()), signed);
    let ahead = signed(interval) - (since - signed(offset)).rem_euclid(signed(interval));
    // Rounded down to what the clock can tell, it would be due again at once.
    let ahead = ahead + (-ahead).rem_euclid(wall_clock::RESOLUTION.into());
    let ahead = Duration::new((ahead / 1_000_000_000) as u64, (ahead % 1_000_000_000) as u32);
    // Too far ahead to name is as good as five centuries.
    now.checked_add(ahead).or_else(|| now.checked_add(Duration::from_nanos(u64::MAX)))
}
