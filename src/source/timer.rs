//! Timers on the monotonic clock.

use std::time::{Duration, Instant};

use super::event::Kind;
use super::setup::source;
use crate::engine::{Fired, First, Trigger, WatcherKind};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::clock;

/// Fires after a delay, once or again and again. Changes of the wall clock do not affect it.
///
/// It never fires early, counted on the real clock from its start. Timers with equal deadlines fire
/// in the order in which they started. A repeating timer does not drift, fires at most once a turn,
/// and skips the ticks that it missed during a stall.
///
/// ```
/// use anyevent::{Source, Timer};
/// use std::time::{Duration, Instant};
///
/// let (start, millisecond) = (Instant::now(), Duration::from_millis(1));
/// let _now_and_then = Timer::after(Duration::ZERO).then_every(millisecond).watch(|_| print!("."))?;
/// Timer::at(start + 2 * millisecond).wait()?;
/// Timer::every(millisecond).wait()?;
/// assert!(start.elapsed() >= 3 * millisecond);
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// Each future counts its delay afresh. To keep a deadline across the rounds of a `select!` loop, use
/// [`at`](Self::at), a stream, or a `&mut` of one future.
#[doc(alias = "ev_timer", alias = "AE::timer", alias = "sleep")]
#[derive(Clone, Copy, Debug)]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct Timer {
    first: First,
    interval: Option<u64>,
}

impl Timer {
    /// Fires once. Zero means the next turn, and `Duration::MAX` never.
    #[inline]
    pub fn after(delay: Duration) -> Self {
        Self { first: First::After(clock::nanos(delay)), interval: None }
    }

    /// Fires once, at this time.
    pub fn at(deadline: Instant) -> Self {
        Self { first: First::At(clock::from_instant(deadline)), interval: None }
    }

    /// Fires after each interval, which must not be zero.
    #[inline]
    pub fn every(interval: Duration) -> Self {
        Self::after(interval).then_every(interval)
    }

    /// Repeats after the first time, at an interval that must not be zero.
    #[inline]
    pub fn then_every(self, interval: Duration) -> Self {
        Self { interval: Some(clock::nanos(interval)), ..self }
    }
}

#[cold]
pub(super) fn zero_interval() -> Error {
    Error::new(ErrorKind::InvalidInput, "a repeat interval of zero would fire without pause")
        .with_remedy("give a longer interval, or use `Idle`")
}

#[allow(private_interfaces)]
impl Kind for Timer {
    type Data = ();
    const KIND: WatcherKind = WatcherKind::Timer;

    #[inline]
    fn trigger(self) -> Result<Trigger> {
        match self.interval {
            Some(0) => Err(zero_interval()),
            interval => Ok(Trigger::Timer { first: self.first, interval: interval.unwrap_or(0) }),
        }
    }

    #[inline]
    fn interpret(_: &Fired) -> Result<Option<()>> {
        Ok(Some(()))
    }
}

source!(Timer);
