//! A result that arrives later.

use std::error::Error as StdError;
use std::fmt;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};

use futures_core::FusedFuture;

use super::counted::Counted;
use super::oneshot::{Callback, Key, ORIGINAL, Oneshot, Timing};
use crate::engine::{Core, WatcherRef};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::PerProcess;
use crate::wait::{Budget, Fallback, Frame, UserCode, Wait};

/// Makes the two ends of a result that arrives later: await it, block for it, or be called back.
///
/// ```
/// let (sender, answer) = anyevent::condvar();
/// std::thread::spawn(move || sender.send(42));
/// assert_eq!(answer.recv()?, 42);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "cv", alias = "AE::cv")]
#[inline]
#[track_caller]
pub fn condvar<T>() -> (Sender<T>, CondVar<T>) {
    let (sender, shared) = oneshot();
    (sender, CondVar::receiving(shared))
}

/// The second is counted as the receiver.
#[inline]
#[track_caller]
pub(super) fn oneshot<T>() -> (Sender<T>, Counted<Oneshot<T>>) {
    let site = Location::caller();
    let (sending, receiving) = Counted::pair(|| Oneshot::new(site));
    (Sender(sending), receiving)
}

/// Gives a [`CondVar`] its result. The first result wins, and later ones are harmless.
///
/// When the last clone is dropped without one, the result is [`ErrorKind::Abandoned`]. See
/// [`condvar`] for an example.
pub struct Sender<T>(Counted<Oneshot<T>>);

impl<T> Sender<T> {
    /// Sends the value, or drops it if it comes too late. See [`condvar`] for an example.
    #[inline]
    pub fn send(&self, value: T) {
        self.0.complete(Ok(value));
    }

    /// Sends the value, or hands it back if there is a result already or no receiver.
    ///
    /// ```
    /// let (sender, _first) = anyevent::condvar();
    /// assert_eq!((sender.try_send(1), sender.try_send(2)), (Ok(()), Err(2)));
    /// ```
    pub fn try_send(&self, value: T) -> Result<(), T> {
        self.0.complete(Ok(value)).and_then(Result::ok).map_or(Ok(()), Err)
    }

    /// Fails the condvar as [`ErrorKind::Croaked`].
    ///
    /// Text or an `io::Error` becomes part of that error's message. Any other `error` is its
    /// `source`. [`Error::get_ref`] reaches either.
    ///
    /// ```
    /// let error = anyevent::capture::<(), _>(|done| done.croak("no such host")).unwrap_err();
    /// assert_eq!(error.kind(), anyevent::ErrorKind::Croaked);
    /// assert!(error.to_string().contains("no such host"));
    /// ```
    #[track_caller]
    pub fn croak(&self, error: impl Into<Box<dyn StdError + Send + Sync>>) {
        self.complete(Err(croaked(error)));
    }

    /// Gives the condvar this very result. An error keeps its kind.
    ///
    /// ```
    /// use anyevent::{Error, ErrorKind, capture};
    ///
    /// let late = capture::<(), _>(|done| done.complete(Err(Error::new(ErrorKind::TimedOut, "late"))));
    /// assert_eq!(late.unwrap_err().kind(), ErrorKind::TimedOut);
    /// ```
    pub fn complete(&self, result: Result<T>) {
        self.0.complete(result);
    }

    /// Turns the sender into a closure that sends its argument, to pass to a callback API.
    ///
    /// ```
    /// fn legacy_add(a: u32, b: u32, callback: impl Fn(u32) + Send + 'static) {
    ///     std::thread::spawn(move || callback(a + b));
    /// }
    /// assert_eq!(anyevent::capture(|done| legacy_add(40, 2, done.callback()))?, 42);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[inline]
    pub fn callback(self) -> impl Fn(T) + Clone {
        move |value| self.send(value)
    }

    /// Whether a result would be refused, so that working for one is pointless.
    ///
    /// ```
    /// let (sender, answer) = anyevent::condvar::<u8>();
    /// drop(answer);
    /// assert!(sender.is_closed());
    /// ```
    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    /// Whether a receiver has been polled, and found no result.
    pub(crate) fn is_awaited(&self) -> bool {
        self.0.is_awaited()
    }

    /// Whether work that has not begun should be left undone.
    pub(crate) fn is_cancelled(&self) -> bool {
        self.0.is_cancelled()
    }
}

#[track_caller]
pub(super) fn croaked(error: impl Into<Box<dyn StdError + Send + Sync>>) -> Error {
    Error::new(ErrorKind::Croaked, "the sender croaked").caused_by(error)
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.add_sender();
        Self(self.0.clone())
    }
}

impl<T> Drop for Sender<T> {
    #[inline]
    fn drop(&mut self) {
        self.0.remove_sender();
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("closed", &self.is_closed()).finish()
    }
}

/// A result that arrives later, from a [`Sender`]. It is a future, and every clone gets the result.
///
/// ```
/// let (sender, first) = anyevent::condvar();
/// let second = first.clone();
/// sender.send("both");
/// assert!(first.is_ready());
/// assert_eq!((futures::executor::block_on(first)?, second.recv()?), ("both", "both"));
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// Awaiting a `&mut` of it, or a clone, is cancel safe. Dropping the last clone discards the result. The
/// work that would have sent it goes on.
#[doc(alias = "AnyEvent::CondVar")]
pub struct CondVar<T> {
    pub(super) shared: Counted<Oneshot<T>>,
    /// Empty once it has had its result.
    pub(super) key: Option<Key>,
    pub(super) origin: Option<Arc<Origin<T>>>,
    fallback: Fallback,
    budget: Budget,
}

/// Where a result comes from, if that is the crate's own work.
pub(super) struct Origin<T> {
    pub(super) work: Work,
    /// Wraps a callback so that it runs on the work's loop. Only a value that is `Send` has this.
    pub(super) on_its_loop: Option<OnItsLoop<T>>,
}

type OnItsLoop<T> = fn(&CondVar<T>, &Work, Callback<T>) -> Callback<T>;

pub(super) enum Work {
    /// This task does it. In a forked child it goes on.
    Task(WatcherRef),
    /// Some watchers of this loop do it, for this process.
    Loop(PerProcess<Arc<Core>>),
    /// It needs no loop. Its callback belongs to this one, which was current at its start.
    Job(PerProcess<Weak<Core>>),
}

impl Work {
    /// The loop that must be served for the result to come.
    pub(super) fn needs(&self) -> Option<&Arc<Core>> {
        match self {
            Self::Task(task) => Some(task.core()),
            Self::Loop(core) => core.get(),
            Self::Job(_) => None,
        }
    }

    /// Whether this is a forked child, and only the parent will get the result.
    fn is_the_parents(&self) -> bool {
        match self {
            Self::Task(_) => false,
            Self::Loop(core) => core.get().is_none(),
            Self::Job(core) => core.get().is_none(),
        }
    }
}

impl<T> CondVar<T> {
    /// Blocks until the result is there. Watchers keep firing. See [`condvar`] for an example.
    #[doc(alias = "wait")]
    #[track_caller]
    pub fn recv(self) -> Result<T> {
        Wait::new().recv(self)
    }

    /// Whether the result has come. See [`CondVar`] for an example.
    #[doc(alias = "ready")]
    pub fn is_ready(&self) -> bool {
        self.fail_if_inherited();
        self.shared.is_ready()
    }

    #[inline]
    pub(super) fn receiving(shared: Counted<Oneshot<T>>) -> Self {
        let (fallback, budget) = Default::default();
        Self { shared, key: Some(ORIGINAL), origin: None, fallback, budget }
    }

    fn fail_if_inherited(&self) {
        if self.origin.as_ref().is_some_and(|origin| origin.work.is_the_parents()) {
            self.shared.leave_to_parent();
        }
    }

    /// Has `callback` called with the result: inside `send`, or at once if the result is there.
    ///
    /// If the result is that of a [task](crate::spawn) or of one of the toolbox's jobs, the callback
    /// belongs to the loop that was current when that began. It runs with that loop current, and
    /// never inside this call, nor beside or inside another of the loop's callbacks.
    /// [`Loop::run`](crate::Loop::run) goes on until it has been called. If nobody serves the loop for
    /// 20 ms, another thread calls it.
    ///
    /// Its panic goes to the [error hook](crate::Loop::set_error_hook), not to the sender. State that is not
    /// `Send` goes into a [`Local`](crate::Local).
    ///
    /// ```
    /// let (sender, answer) = anyevent::condvar();
    /// answer.on_ready(|answer| println!("{answer:?}"));
    /// sender.send(42);
    /// ```
    #[doc(alias = "cb")]
    pub fn on_ready(self, callback: impl FnOnce(Result<T>) + Send + 'static) {
        self.register(Box::new(|result, _| callback(result)));
    }

    /// Returns the callback's number, if it has to wait for the result.
    pub(super) fn register(mut self, mut callback: Callback<T>) -> Option<u64> {
        self.fail_if_inherited();
        if let Some(Origin { work, on_its_loop: Some(wrap) }) = self.origin.as_deref() {
            callback = wrap(&self, work, callback);
        }
        if let Some(key) = self.key.take() {
            return self.shared.on_ready(key, callback);
        } else if let Poll::Ready(spent) = self.shared.poll(&mut None, Waker::noop()) {
            callback(spent, Timing::AtOnce);
        }
        None
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn recv_in(&mut self, frame: &Frame, cancel: Pin<&mut impl Future>) -> Result<T> {
        match self.shared.take_sole(&mut self.key) {
            Some(result) => result,
            None => frame.finish(Pin::new(self), cancel)?,
        }
    }
}

impl<C: IntoFuture> Wait<C> {
    /// [`CondVar::recv`] with these options.
    ///
    /// ```
    /// let (_sender, never) = anyevent::condvar::<()>();
    /// assert!(anyevent::Wait::new().timeout(std::time::Duration::ZERO).recv(never).is_err());
    /// ```
    #[track_caller]
    pub fn recv<T>(self, mut condvar: CondVar<T>) -> Result<T> {
        let (frame, cancel) = self.open(UserCode::None)?;
        condvar.recv_in(&frame, pin!(cancel))
    }
}

impl<T> Future for CondVar<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        self.fail_if_inherited();
        let Self { shared, key, origin, fallback, budget } = self.get_mut();
        if shared.is_ready() {
            ready!(budget.poll_spend(cx));
        }
        let mut poll =
            shared.take_sole(key).map_or_else(|| shared.poll(key, cx.waker()), Poll::Ready);
        if poll.is_pending() {
            let home = origin.as_ref().and_then(|origin| origin.work.needs());
            let Err(error) = fallback.serve(cx, home) else { return poll };
            if let Some(key) = key.take() {
                shared.remove_receiver(key);
            }
            poll = Poll::Ready(Err(error.with_location(shared.site)));
        }
        fallback.finish();
        poll
    }
}

impl<T> FusedFuture for CondVar<T> {
    fn is_terminated(&self) -> bool {
        self.key.is_none()
    }
}

impl<T: Clone> Clone for CondVar<T> {
    fn clone(&self) -> Self {
        let key = self.key.map(|_| self.shared.add_receiver(T::clone));
        Self {
            shared: self.shared.clone(),
            key,
            origin: self.origin.clone(),
            fallback: Fallback::default(),
            budget: Budget::default(),
        }
    }
}

impl<T> Drop for CondVar<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.shared.remove_receiver(key);
        }
    }
}

impl<T> fmt::Debug for CondVar<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CondVar").field("ready", &self.is_ready()).finish()
    }
}
