//! The current loop's time, and calls for its next turn.

use std::time::{Duration, SystemTime};

use super::setup::Source;
use super::timer::Timer;
use crate::engine::Loop;
use crate::engine::Watcher;
use crate::error::Result;
use crate::host;

/// Calls `callback` in the current loop's next turn, after those postponed before it.
///
/// ```
/// // An API that fails early can still report through its callback, after it has returned.
/// let failed = anyevent::capture::<(), _>(|done| anyevent::postpone(move || done.croak("no route")));
/// assert!(failed.is_err());
/// ```
#[doc(alias = "AE::postpone")]
#[track_caller]
pub fn postpone(callback: impl FnOnce() + Send + 'static) -> Result<()> {
    Timer::after(Duration::ZERO).once(|_| callback()).map(Watcher::detach)
}

/// As [`postpone`], on this thread's own loop, for a callback that is not `Send`.
///
/// ```
/// let shared = std::rc::Rc::new(42);
/// assert_eq!(anyevent::capture(|done| anyevent::postpone_local(move || done.send(*shared)))?, 42);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn postpone_local(callback: impl FnOnce() + 'static) -> Result<()> {
    Timer::after(Duration::ZERO).once_local(|_| callback()).map(Watcher::detach)
}

/// The current loop's [`time`](crate::Loop::time): the wall clock, read afresh.
///
/// ```
/// let cached = anyevent::now();
/// std::thread::sleep(std::time::Duration::from_millis(1));
/// assert!(anyevent::time() > cached && anyevent::now() == cached);
/// anyevent::update_now();
/// assert!(anyevent::now() > cached);
/// ```
#[doc(alias = "AE::time")]
pub fn time() -> SystemTime {
    // A loop that cannot be made has no virtual time and no turns, so the real time is its time.
    host::current().map_or_else(|_| SystemTime::now(), |core| core.with_clock(|clock| clock.wall()))
}

/// The current loop's [`now`](crate::Loop::now): when its batch of callbacks began. See [`time`].
#[doc(alias = "AE::now")]
pub fn now() -> SystemTime {
    host::current().map_or_else(|_| SystemTime::now(), |core| Loop::from_core(core).now())
}

/// Brings [`now`] up to date. See [`time`] for an example.
#[doc(alias = "now_update")]
pub fn update_now() {
    host::current().map(Loop::from_core).iter().for_each(Loop::update_now);
}
