//! A future as a watcher, for callback code that must call async code.

use std::any::Any;
use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use super::condvar::{CondVar, Origin, Sender, Work, condvar};
use crate::engine::{
    After, Core, Fired, Handler, Loop, Options, Watcher, WatcherRef, locals, thread,
};
use crate::error::{Error, ErrorKind, Result, Site, ending};
use crate::fork::PerProcess;
use crate::host::{self, EnteredRuntime, Scheduler};
use crate::wait::{Repoll, UserCode};

/// Runs a future on the current loop, and returns its result to come.
///
/// It runs to its end even if the condvar is dropped, where [`spawn_guarded`](crate::spawn_guarded)
/// can be cancelled. A panic becomes [`ErrorKind::Panicked`], and the loop's end
/// [`ErrorKind::Closed`]. tokio's futures work as in [`await_value`](crate::await_value).
///
/// A plain thread's loop runs only while that thread waits. Spawn what must serve other threads, such
/// as a client's connection, inside [`Blocking::new`](crate::Blocking::new).
///
/// ```
/// use anyevent::spawn;
///
/// // Callback code can take the result as a callback.
/// spawn(async { 6 * 7 }).on_ready(|answer| println!("{answer:?}"));
/// assert_eq!(spawn(async { 6 * 7 }).recv()?, 42);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn spawn<F>(future: F) -> CondVar<F::Output>
where
    F: IntoFuture<IntoFuture: Send + 'static, Output: Send + 'static>,
{
    detach(start_sendable(Options::DEFAULT, future.into_future()))
}

/// As [`spawn`], on this thread's own loop, for a future that is not `Send`.
///
/// ```
/// let shared = std::rc::Rc::new(42);
/// assert_eq!(anyevent::spawn_local(async move { *shared }).recv()?, 42);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn spawn_local<F: IntoFuture<IntoFuture: 'static>>(future: F) -> CondVar<F::Output> {
    detach(start_local(future.into_future()))
}

impl Loop {
    /// As [`spawn`], on this loop.
    ///
    /// ```
    /// let worker = anyevent::Loop::new()?;
    /// assert_eq!(worker.spawn(async { 42 }).recv()?, 42);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> CondVar<F::Output>
    where
        F: IntoFuture<IntoFuture: Send + 'static, Output: Send + 'static>,
    {
        let _current = self.enter();
        spawn(future)
    }
}

/// A task's watcher, unless it could not start, and its result.
type Started<T> = (Option<Watcher>, CondVar<T>);

fn detach<T>((watcher, result): Started<T>) -> CondVar<T> {
    if let Some(watcher) = watcher {
        watcher.detach();
    }
    result
}

/// Starts a task of the crate's own. It takes a box, so that a task is compiled once for all of those.
#[track_caller]
pub(crate) fn start_boxed(
    options: Options,
    future: Pin<Box<dyn Future<Output = ()> + Send>>,
) -> Option<Watcher> {
    start_sendable(options, future).0
}

#[track_caller]
pub(super) fn start_sendable<F: Future<Output: Send + 'static> + Send + 'static>(
    options: Options,
    future: F,
) -> Started<F::Output> {
    let handler = |mut task: Task<F>| Handler::new(move |fired| task.poll(fired));
    match start(host::current(), options, future, handler) {
        (Some(task), result) => {
            let work = Work::Task(WatcherRef::clone(&task));
            (Some(task), result.of(work))
        }
        (None, failure) => (None, failure.of(Work::Job(PerProcess::new(Weak::new())))),
    }
}

#[track_caller]
pub(crate) fn start_local<F: Future + 'static>(future: F) -> Started<F::Output> {
    let handler = |mut task: Task<F>| Handler::local(move |fired| task.poll(fired));
    let (task, mut result) = start(locals::home_for_local(), Options::DEFAULT, future, handler);
    let work = task.as_deref().cloned().map(Work::Task);
    result.origin = work.map(|work| Arc::new(Origin { work, on_its_loop: None }));
    (task, result)
}

#[track_caller]
fn start<F: Future>(
    core: Result<Arc<Core>>,
    options: Options,
    future: F,
    handler: impl FnOnce(Task<F>) -> Handler,
) -> Started<F::Output> {
    let (site, (sender, result)) = (Location::caller(), condvar());
    let started = core.and_then(|core| {
        let handler = handler(Task {
            future: Some(Box::pin(future)),
            sender: sender.clone(),
            poller: TaskPoller::new(UserCode::Future, site),
            home: Arc::downgrade(&core),
        });
        Watcher::task(core, handler, Options { polls_future: true, ..options }, site)
    });
    let watcher =
        started.inspect(|watcher| watcher.recheck()).map_err(|error| sender.complete(Err(error)));
    (watcher.ok(), result)
}

struct Task<F: Future> {
    /// Empty once it has finished.
    future: Option<Pin<Box<F>>>,
    sender: Sender<F::Output>,
    poller: TaskPoller,
    home: Weak<Core>,
}

impl<F: Future> Task<F> {
    fn poll(&mut self, fired: &mut Fired) -> After {
        let Some(future) = &mut self.future else { return After::Spent };
        let mut output = None;
        let poll = |cx: &mut Context<'_>| future.as_mut().poll(cx).map(|it| output = Some(it));
        let Poll::Ready(result) = self.poller.poll(fired, poll) else {
            return After::Delivered;
        };
        // Before the result, so that whoever gets it finds the future's resources released.
        let (core, future) = (fired.core, self.future.take());
        let release = || core.guarded("a spawned future's `Drop`", || drop(future));
        if result.is_ok() {
            release()
        } else {
            ending::after_panic(release)
        }
        match (output, result) {
            (Some(output), _) => self.sender.send(output),
            (None, Err(error)) if !self.sender.is_closed() => self.sender.complete(Err(error)),
            (None, result) => result.unwrap_or_else(|error| core.report(error)),
        }
        After::Spent
    }
}

impl<F: Future> Drop for Task<F> {
    fn drop(&mut self) {
        if self.future.is_some() {
            self.sender.complete(Err(why_dropped(&self.home).with_location(self.poller.site)));
        }
    }
}

fn why_dropped(home: &Weak<Core>) -> Error {
    let gone = || Error::new(ErrorKind::Closed, "the task's loop has been dropped");
    home.upgrade().and_then(|home| home.closed()).unwrap_or_else(gone)
}

/// Polls a future from its task's callback.
pub(super) struct TaskPoller {
    code: UserCode,
    waker: Option<Waker>,
    /// Once the future has been polled in a wait that freezes a runtime.
    repoll: Option<Box<Repoll>>,
    site: Site,
}

impl TaskPoller {
    pub(super) fn new(code: UserCode, site: Site) -> Self {
        Self { code, waker: None, repoll: None, site }
    }

    /// Calls `future` with the task's waker, and inside a tokio runtime if it may need one. A panic
    /// becomes the error.
    #[inline]
    pub(super) fn poll(
        &mut self,
        fired: &mut Fired,
        mut future: impl FnMut(&mut Context<'_>) -> Poll<()>,
    ) -> Poll<Result<()>> {
        let waker = self.waker.get_or_insert_with(|| Arc::new(fired.watcher().downgrade()).into());
        let needs_runtime = self.code == UserCode::Future;
        let is_in_wait = thread::with(|context| context.waits.get().depth > 0);
        let entered = match fired.batch.take() {
            _ if !needs_runtime => None,
            Some(batch) => EnteredRuntime::for_a_batch(batch, is_in_wait),
            None => EnteredRuntime::if_needed(true, is_in_wait),
        };
        let mut poll = |waker: &Waker| {
            let _polling = thread::polling(waker, Some(fired.core), Some(fired.key));
            future(&mut Context::from_waker(waker))
        };
        let is_frozen = || is_in_wait && Scheduler::current().is_some_and(|it| !it.is_worker);
        let polled = catch_unwind(AssertUnwindSafe(|| {
            if needs_runtime && is_frozen() {
                let repoll = self.repoll.get_or_insert_with(|| Box::new(Repoll::new(waker)));
                let polled = repoll.poll(&mut poll);
                if polled.is_pending() && repoll.must_repeat() {
                    waker.wake_by_ref();
                }
                polled
            } else {
                poll(waker)
            }
        }));
        match polled {
            Ok(poll) => poll.map(Ok),
            Err(payload) => Poll::Ready(Err(explain(payload, entered).with_location(self.site))),
        }
    }
}

#[cold]
fn explain(payload: Box<dyn Any + Send>, entered: Option<EnteredRuntime>) -> Error {
    let failure = entered.as_ref().and_then(EnteredRuntime::failure);
    host::explain_panic(&*payload, failure, true)
        .unwrap_or_else(|| Error::panicked("a spawned future", payload))
}
