//! A callback API, called as if it blocked.

use std::pin::pin;

use super::condvar::{Sender, condvar};
use crate::error::Result;
use crate::wait::{Guest, Wait};

/// Calls `block` with a sender, and blocks until that has a result. Watchers keep firing.
///
/// What the block returns is a guard, kept until the wait ends: return the watcher or the request
/// that will call back. [`Wait`] has the options.
///
/// ```
/// use anyevent::{Source, Timer, capture};
/// use std::time::Duration;
///
/// let word = capture(|done| Timer::after(Duration::from_millis(1)).once(move |_| done.send("late")))?;
/// assert_eq!(word, "late");
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "AnyEvent::Capture")]
#[inline]
#[track_caller]
pub fn capture<T, G>(block: impl FnOnce(Sender<T>) -> G) -> Result<T> {
    Wait::new().capture(block)
}

/// As [`capture`], for a block that can fail. Its error is returned at once.
///
/// ```
/// use anyevent::{ErrorKind, Signal, Source, try_capture};
///
/// let failed = try_capture(|done| Signal::named("KILL").once(move |_| done.send(())));
/// assert_eq!(failed.unwrap_err().kind(), ErrorKind::InvalidInput);
/// ```
#[inline]
#[track_caller]
pub fn try_capture<T, G>(block: impl FnOnce(Sender<T>) -> Result<G>) -> Result<T> {
    Wait::new().try_capture(block)
}

/// As [`capture`], as a future. The block runs at once; dropping the future drops the guard.
///
/// ```
/// use anyevent::{Source, Timer, capture_async};
///
/// let timer = Timer::after(std::time::Duration::from_millis(1));
/// let answer = capture_async(|done| timer.once(move |_| done.send(42)));
/// assert_eq!(futures::executor::block_on(answer)?, 42);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn capture_async<T, G>(block: impl FnOnce(Sender<T>) -> G) -> impl Future<Output = Result<T>> {
    let (sender, result) = condvar();
    let guard = block(sender);
    async move {
        let _guard = guard;
        result.await
    }
}

impl<C: IntoFuture> Wait<C> {
    /// [`capture`] with these options. See [`Wait`] for an example.
    #[inline]
    #[track_caller]
    pub fn capture<T, G>(self, block: impl FnOnce(Sender<T>) -> G) -> Result<T> {
        self.try_capture(|sender| Ok(block(sender)))
    }

    /// [`try_capture`] with these options. See [`Wait`] for an example.
    #[inline]
    #[track_caller]
    pub fn try_capture<T, G>(self, block: impl FnOnce(Sender<T>) -> Result<G>) -> Result<T> {
        let (frame, cancel) = self.open(Guest::Block)?;
        let cancel = pin!(cancel);
        let (sender, mut result) = condvar();
        let _guard = block(sender)?;
        result.recv_in(&frame, cancel)
    }
}
