//! `Wait`, and the plainest thing to do with one.

use std::future::poll_fn;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::begun::{Begun, is_large};
use super::cancel;
use super::enter::{RuntimeGuard, UserCode};
use super::frame::Frame;
use super::helper::Helper;
use crate::error::{Result, Site};

/// Drives a future to its end from synchronous code, wherever that code runs. Watchers keep firing.
///
/// With the `tokio` feature, tokio's sockets, timers and spawns work inside the future even where
/// there is no runtime, or only a frozen one. Make them inside it, in an `async` block. Where
/// the caller has a runtime that runs, they belong to that one and end with it, so keep a client's
/// connections in a [`Blocking`](crate::Blocking).
///
/// [`WaitMode`](crate::WaitMode) tells what happens to other tasks, and [`Wait`] has the options.
///
/// ```
/// # #[cfg(feature = "tokio")] {
/// fn nap() -> anyevent::Result<u32> {
///     anyevent::await_value(async {
///         tokio::time::sleep(std::time::Duration::from_millis(1)).await;
///         42
///     })
/// }
///
/// assert_eq!(nap()?, 42);
/// assert_eq!(tokio::runtime::Runtime::new()?.block_on(async { nap() })?, 42);
/// # }
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "block_on")]
#[track_caller]
pub fn await_value<F: IntoFuture>(future: F) -> Result<F::Output> {
    // Calling `Wait::await_value` would put one more copy of the future on a debug build's stack.
    let mut begun = Wait::new().begin(None, Location::caller());
    if const { is_large::<F>() } {
        begun.finish_large(Box::new(future))
    } else {
        begun.finish_small(future)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    pub(super) timeout: Option<Duration>,
    pub(super) deadline: Option<Instant>,
    pub(super) stall_after: Option<Duration>,
    pub(super) max_depth: Option<usize>,
    pub(super) refuse_freezing: bool,
    pub(super) isolated: bool,
    pub(super) on_helper: bool,
}

/// Options for a blocking call. A result that is already there wins over all of them but the depth,
/// except in [an iterator](Self::blocking_iter), a reader or a writer.
///
/// ```
/// use anyevent::{ErrorKind, Wait};
/// use std::time::Duration;
///
/// let wait = Wait::new().timeout(Duration::from_millis(1));
/// assert_eq!(wait.capture(|done| done.send(42))?, 42);
/// assert_eq!(wait.await_value(std::future::pending::<()>()).unwrap_err().kind(), ErrorKind::TimedOut);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use = "a `Wait` only holds options"]
pub struct Wait<C = Uncancellable> {
    pub(super) limits: Limits,
    pub(super) cancel: C,
}

/// The future that cancels a [`Wait`] by default. It never ends.
///
/// ```
/// let wait: anyevent::Wait<anyevent::Uncancellable> = anyevent::Wait::new();
/// ```
///
/// # Cancel safety
///
/// It has nothing to lose.
#[derive(Clone, Copy, Debug)]
pub struct Uncancellable(());

impl Future for Uncancellable {
    type Output = ();

    #[inline]
    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<()> {
        Poll::Pending
    }
}

impl Wait {
    /// The options of a plain [`capture`](crate::capture) or [`await_value`].
    #[inline]
    pub fn new() -> Self {
        Self { limits: Limits::default(), cancel: Uncancellable(()) }
    }

    /// Fails the wait as [`Cancelled`](crate::ErrorKind::Cancelled) when `future` ends, whatever
    /// its output. Give it a [`Canceller`](crate::Canceller) to cancel from another thread. If it ends
    /// because one of this crate's sources has failed, as for a misspelt signal, the wait gets that error.
    ///
    /// A [`Signal`](crate::Signal) given here is never dropped. It cancels a wait, or has its usual
    /// effect if it comes too late for every wait that listens. One that the process ignores, as under
    /// `nohup`, stays ignored.
    ///
    /// ```
    /// use anyevent::{Signal, Wait};
    ///
    /// let until_ctrl_c = Wait::new().cancel_on(Signal::named("INT"));
    /// assert_eq!(until_ctrl_c.await_value(async { 42 })?, 42);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn cancel_on<C: IntoFuture>(self, future: C) -> Wait<C> {
        Wait { limits: self.limits, cancel: future }
    }
}

impl Default for Wait {
    fn default() -> Self {
        Self::new()
    }
}

impl<C: IntoFuture> Wait<C> {
    /// Fails the wait as [`TimedOut`](crate::ErrorKind::TimedOut) this long after it begins. It
    /// cannot interrupt a poll, but this crate's futures and streams yield even if they are always
    /// ready. See [`Wait`] for an example.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeout = Some(timeout);
        self
    }

    /// Fails the wait as [`TimedOut`](crate::ErrorKind::TimedOut) at this time.
    ///
    /// ```
    /// let wait = anyevent::Wait::new().deadline(std::time::Instant::now());
    /// assert!(wait.await_value(std::future::pending::<()>()).is_err());
    /// ```
    pub fn deadline(mut self, deadline: Instant) -> Self {
        self.limits.deadline = Some(deadline);
        self
    }

    /// Sets when a wait that [freezes](crate::WaitMode::Freeze) a runtime, and has no timeout, fails
    /// as [`Stalled`](crate::ErrorKind::Stalled). It counts from the future's last wake, so one that
    /// keeps moving goes on. The default is 30 seconds. A worker that is handed off counts as frozen
    /// for as long as its runtime has no thread left to run a task.
    ///
    /// A wait [on the helper](Self::on_helper) has no such limit unless it is set here.
    ///
    /// ```
    /// let impatient = anyevent::Wait::new().stall_after(std::time::Duration::from_secs(2));
    /// ```
    pub fn stall_after(mut self, patience: Duration) -> Self {
        self.limits.stall_after = Some(patience);
        self
    }

    /// Fails the wait as [`Refused`](crate::ErrorKind::Refused) rather than
    /// [freeze](crate::WaitMode::Freeze) a runtime.
    ///
    /// ```
    /// # #[cfg(feature = "tokio")] {
    /// let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    /// let wait = anyevent::Wait::new().refuse_freezing();
    /// let refused = runtime.block_on(async { wait.await_value(std::future::pending::<()>()) });
    /// assert_eq!(refused.unwrap_err().kind(), anyevent::ErrorKind::Refused);
    /// # }
    /// ```
    pub fn refuse_freezing(mut self) -> Self {
        self.limits.refuse_freezing = true;
        self
    }

    /// Sets how deep waits may nest, for this wait and those inside it. The default is 128.
    ///
    /// ```
    /// use anyevent::{ErrorKind, Wait, await_value};
    ///
    /// let inner = Wait::new().max_depth(1).await_value(async { await_value(async {}) })?;
    /// assert_eq!(inner.unwrap_err().kind(), ErrorKind::TooDeep);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn max_depth(mut self, depth: usize) -> Self {
        self.limits.max_depth = Some(depth);
        self
    }

    /// Serves only the watchers that the block or future itself starts, for a caller that holds a
    /// lock which other callbacks may want.
    ///
    /// They go to a private loop. No other callback and no task runs on this thread meanwhile, and a
    /// fiber is not suspended. Watchers that outlive the wait are then served by the current loop.
    ///
    /// ```
    /// use anyevent::{Idle, Source, Timer, Wait};
    ///
    /// let (sender, other_ran) = anyevent::condvar();
    /// let _other = Idle::new().watch(move |_| sender.send(()))?;
    /// Wait::new().isolated().await_value(Timer::after(std::time::Duration::from_millis(1)))??;
    /// assert!(!other_ran.is_ready());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn isolated(mut self) -> Self {
        self.limits.isolated = true;
        self
    }

    /// Has whatever the wait creates live in the helper runtime, and not in the caller's: tokio's
    /// sockets, timers and tasks, and this crate's watchers and tasks. They go on running after the
    /// wait. This is what [`Blocking`](crate::Blocking) does for each call.
    ///
    /// The wait does not fail as [`Stalled`](crate::ErrorKind::Stalled) unless
    /// [`stall_after`](Self::stall_after) is set, or a part of its future has yielded to a frozen runtime
    /// that cannot wake it. If it freezes a runtime for 30 seconds, it tells the
    /// [error hook](crate::Loop::set_error_hook) once, and goes on.
    ///
    /// ```
    /// use anyevent::{Source, Timer, Wait};
    ///
    /// let (sender, ticks) = std::sync::mpsc::channel();
    /// let ticker = Timer::every(std::time::Duration::from_millis(1));
    /// let start = async { ticker.watch(move |_| _ = sender.send("tick")) };
    /// let _ticker = Wait::new().on_helper().await_value(start)??;
    /// assert_eq!(ticks.recv(), Ok("tick")); // although this thread serves no loop
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn on_helper(mut self) -> Self {
        self.limits.on_helper = true;
        self
    }

    /// [`await_value`] with these options. See [`Wait`] for an example.
    #[track_caller]
    pub fn await_value<F: IntoFuture>(self, future: F) -> Result<F::Output> {
        let mut begun = self.begin(None, Location::caller());
        if const { is_large::<F>() } {
            begun.finish_large(Box::new(future))
        } else {
            begun.finish_small(future)
        }
    }

    /// Begins an `await_value`, in `helper` if one is given. Errors and reports name `site`.
    #[inline]
    pub(crate) fn begin(self, helper: Option<&Helper>, site: Site) -> Begun<C::IntoFuture> {
        match Frame::open(&self.limits, helper, UserCode::Future, site) {
            Ok(frame) => Begun::Open(frame, Some(cancel::make(self.cancel))),
            Err(error) => {
                let helper = helper.cloned().or_else(|| self.helper());
                Begun::Refused { error, _runtime: RuntimeGuard::for_a_value(helper.as_ref()) }
            }
        }
    }

    /// Whether a wait on a helper would fail if its future went long without a wake.
    pub(crate) fn can_stall(&self) -> bool {
        self.limits.stall_after.is_some()
    }

    /// The helper that these options ask for, if it can be started.
    pub(crate) fn helper(&self) -> Option<Helper> {
        self.limits.on_helper.then(Helper::shared)?.ok()
    }

    /// These options, with those of `defaults` where none is set. Either's future cancels the wait.
    pub(crate) fn or<D: IntoFuture>(self, defaults: Wait<D>) -> Wait<impl IntoFuture> {
        let (ours, theirs) = (self.limits, defaults.limits);
        let limits = Limits {
            timeout: ours.timeout.or(theirs.timeout),
            deadline: ours.deadline.or(theirs.deadline),
            stall_after: ours.stall_after.or(theirs.stall_after),
            max_depth: ours.max_depth.or(theirs.max_depth),
            refuse_freezing: ours.refuse_freezing || theirs.refuse_freezing,
            isolated: ours.isolated || theirs.isolated,
            on_helper: ours.on_helper || theirs.on_helper,
        };
        let cancel = MakeFuture(|| {
            let (first, second) = (self.cancel.into_future(), defaults.cancel.into_future());
            async {
                let (mut first, mut second) = (pin!(first), pin!(second));
                poll_fn(|cx| match first.as_mut().poll(cx) {
                    Poll::Ready(_) => Poll::Ready(()),
                    Poll::Pending => second.as_mut().poll(cx).map(drop),
                })
                .await;
            }
        });
        Wait { limits, cancel }
    }

    /// Begins the wait. What it awaits is made afterwards, so that it is made inside the frame.
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[track_caller]
    pub(crate) fn open(self, code: UserCode) -> Result<(Frame, C::IntoFuture)> {
        let frame = Frame::open(&self.limits, None, code, Location::caller())?;
        Ok((frame, cancel::make(self.cancel)))
    }
}

/// Makes a future when the wait opens, so that a `Signal` in it is caught before the first poll.
struct MakeFuture<F>(F);

impl<F: FnOnce() -> T, T: Future> IntoFuture for MakeFuture<F> {
    type Output = T::Output;
    type IntoFuture = T;

    fn into_future(self) -> T {
        self.0()
    }
}
