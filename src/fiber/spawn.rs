//! A fiber that the thread's loop runs.

use std::any::Any;
use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::panic::{Location, resume_unwind};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use super::run::Builder;
use crate::bridge::{CondVar, start_local};
use crate::engine::Watcher;
use crate::error::{Error, Result, Site};
use crate::host;
use crate::wait::{UserCode, Wait};

/// Runs `body` in a fiber on this thread's own loop, whenever that is served: during any wait, or
/// beside a future in [`with_local`](crate::with_local).
///
/// # Safety
///
/// As for [`run_unchecked`](super::run_unchecked). A [detached](JoinHandle::detach) fiber that is still
/// waiting when its thread ends has not been dropped in time.
///
/// ```
/// use anyevent::{Source, Timer, fiber};
/// use std::time::Duration;
///
/// let nap = |millis| move || Timer::after(Duration::from_millis(millis)).wait().map(|_| millis);
/// // SAFETY: the fibers use no thread-local.
/// let [slow, quick, other] = [20, 1, 1].map(|millis| unsafe { fiber::spawn_unchecked(nap(millis)) });
/// other.detach();
/// assert_eq!((quick.join()??, slow.join()??), (1, 20));
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub unsafe fn spawn_unchecked<R: 'static>(body: impl FnOnce() -> R + 'static) -> JoinHandle<R> {
    Builder::new().start(body)
}

/// [`spawn_unchecked`] without the `unsafe`, which makes it unsound. The same contract holds.
#[deprecated(
    note = "unsound: safe code can make it read freed memory. Call `spawn_unchecked`, and keep its contract"
)]
#[track_caller]
pub fn spawn<R: 'static>(body: impl FnOnce() -> R + 'static) -> JoinHandle<R> {
    Builder::new().start(body)
}

impl Builder {
    /// [`spawn_unchecked`] with these options.
    ///
    /// # Safety
    ///
    /// As for that function.
    #[track_caller]
    pub unsafe fn spawn_unchecked<R: 'static>(
        self,
        body: impl FnOnce() -> R + 'static,
    ) -> JoinHandle<R> {
        self.start(body)
    }

    /// [`Builder::spawn_unchecked`] without the `unsafe`, which makes it unsound. The same contract holds.
    #[deprecated(
        note = "unsound: safe code can make it read freed memory. Call `spawn_unchecked`, and keep its contract"
    )]
    #[track_caller]
    pub fn spawn<R: 'static>(self, body: impl FnOnce() -> R + 'static) -> JoinHandle<R> {
        self.start(body)
    }

    #[track_caller]
    fn start<R: 'static>(self, body: impl FnOnce() -> R + 'static) -> JoinHandle<R> {
        let (mut fiber, site) = (self.fiber(body), Location::caller());
        let (watcher, result) = start_local(poll_fn(move |cx| {
            fiber.step(cx).map(|result| match result {
                Ok(Ok(value)) => Ok(value),
                Ok(Err(payload)) => Err(Failure(Some(Ok(payload)), site)),
                Err(error) => Err(Failure(Some(Err(error)), site)),
            })
        }));
        JoinHandle { watcher, result, _this_thread: PhantomData }
    }
}

/// A panic or an error, which goes to the error hook if nobody joins the fiber.
struct Failure(Option<Result<Box<dyn Any + Send>>>, Site);

impl Failure {
    fn raise(mut self) -> Error {
        match self.0.take().expect("only this and `drop` take it") {
            Ok(payload) => resume_unwind(payload),
            Err(error) => error,
        }
    }
}

impl Drop for Failure {
    fn drop(&mut self) {
        if let Some(failure) = self.0.take() {
            let error =
                failure.map_or_else(|error| error, |payload| Error::panicked("a fiber", payload));
            host::report(error.with_location(self.1));
        }
    }
}

/// Owns a fiber from [`spawn_unchecked`], which has an example. Await it or [`join`](Self::join)
/// it; a panic in the fiber then goes on here. Dropping it cancels the fiber, as for a
/// [`Fiber`](super::Fiber).
///
/// ```compile_fail,E0277
/// let handle = unsafe { anyevent::fiber::spawn_unchecked(|| ()) };
/// std::thread::spawn(move || handle.join());
/// ```
///
/// # Cancel safety
///
/// Awaiting a `&mut` of it is cancel safe, and the fiber goes on between polls.
#[must_use = "dropping the handle cancels the fiber; keep it, or call `detach`"]
pub struct JoinHandle<R> {
    watcher: Option<Watcher>,
    result: CondVar<Result<R, Failure>>,
    _this_thread: PhantomData<*const ()>,
}

impl<R> JoinHandle<R> {
    /// Waits for the fiber's end.
    #[track_caller]
    pub fn join(self) -> Result<R> {
        let (frame, cancel) = Wait::new().open(UserCode::None)?;
        frame.finish(pin!(self), pin!(cancel))?
    }

    /// Lets the fiber run on without a handle. Its panic goes to the
    /// [error hook](crate::Loop::set_error_hook). If it is still waiting when its thread ends, it is
    /// leaked.
    pub fn detach(self) {
        if let Some(watcher) = self.watcher {
            watcher.detach();
        }
    }
}

impl<R> Future for JoinHandle<R> {
    type Output = Result<R>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<R>> {
        Pin::new(&mut self.result).poll(cx).map(|result| result?.map_err(Failure::raise))
    }
}

impl<R> fmt::Debug for JoinHandle<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("ended", &self.result.is_ready()).finish()
    }
}
