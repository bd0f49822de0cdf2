//! A callback API, called as if it blocked.

use std::fmt;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use futures_core::FusedFuture;
use scopeguard::ScopeGuard;

use super::condvar::{CondVar, Sender, condvar, oneshot};
use super::oneshot::{ORIGINAL, Oneshot};
use crate::error::{Error, ErrorKind, Mark, Result, Suspects};
use crate::wait::{UserCode, Wait};

/// Calls `block` with a sender, and blocks until that has a result. Watchers keep firing.
///
/// What the block returns is a guard, kept until the wait ends: return the watcher or the request
/// that will call back. If that holds an [`Error`] instead, and so the sender has been dropped, the
/// wait fails as [`Abandoned`](ErrorKind::Abandoned) with that error as its cause. [`Wait`] has the
/// options.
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

/// As [`try_capture`], for a block whose error is of any type. The outer error is the wait's, and the
/// inner one is the block's.
///
/// ```
/// use anyevent::capture_fallible;
///
/// let spawn = |done: anyevent::Sender<u8>| std::thread::Builder::new().spawn(move || done.send(42));
/// let answer: std::io::Result<u8> = capture_fallible(spawn)?;
/// assert_eq!(answer?, 42);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn capture_fallible<T, G, E>(
    block: impl FnOnce(Sender<T>) -> Result<G, E>,
) -> Result<Result<T, E>> {
    Wait::new().capture_fallible(block)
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
pub fn capture_async<T, G>(block: impl FnOnce(Sender<T>) -> G) -> Captured<T, G> {
    let ((sender, result), mark) = (condvar(), Mark::now());
    Captured { guard: Some(block(sender)), suspects: mark.made_since(), result }
}

/// Drops the guard. If it held the reason why the sender was dropped, the error names that.
#[cold]
fn explain<G>(error: Error, guard: G, suspects: &Suspects) -> Error {
    let found = (error.kind() == ErrorKind::Abandoned).then(|| suspects.found_in(guard));
    found.flatten().map_or(error.clone(), |cause| cause.with_location(error.location()))
}

/// The future of [`capture_async`], which has an example.
///
/// # Cancel safety
///
/// Dropping it drops the guard and discards the result. To come back to it after a `select!`, await a
/// `&mut` of it.
#[must_use = "dropping the future drops its guard"]
pub struct Captured<T, G> {
    guard: Option<G>,
    suspects: Suspects,
    result: CondVar<T>,
}

impl<T, G> Unpin for Captured<T, G> {}

impl<T, G> Future for Captured<T, G> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let result = ready!(Pin::new(&mut self.result).poll(cx));
        let guard = self.guard.take();
        Poll::Ready(result.map_err(|error| explain(error, guard, &self.suspects)))
    }
}

impl<T, G> FusedFuture for Captured<T, G> {
    fn is_terminated(&self) -> bool {
        self.result.is_terminated()
    }
}

impl<T, G> fmt::Debug for Captured<T, G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Captured").field(&self.result).finish()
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
        self.capture_fallible(block)?
    }

    /// [`capture_fallible`] with these options. See [`Wait`] for an example.
    #[inline]
    #[track_caller]
    pub fn capture_fallible<T, G, E>(
        self,
        block: impl FnOnce(Sender<T>) -> Result<G, E>,
    ) -> Result<Result<T, E>> {
        let (frame, cancel) = self.open(UserCode::Block)?;
        let cancel = pin!(cancel);
        let ((sender, shared), mark) = (oneshot(), Mark::now());
        let shared = scopeguard::guard(shared, |shared| shared.remove_receiver(ORIGINAL));
        let guard = match frame.start(|| block(sender))? {
            Ok(guard) => guard,
            Err(error) => return Ok(Err(error)),
        };
        let suspects = mark.made_since();
        let mut waited;
        let result = match Oneshot::try_unwrap(ScopeGuard::into_inner(shared)) {
            Ok(result) => result,
            Err(shared) => {
                waited = CondVar::receiving(shared);
                waited.recv_in(&frame, cancel)
            }
        };
        result.map(Ok).map_err(|error| explain(error, guard, &suspects))
    }
}
