//! A future as a watcher, for callback code that must call async code.

use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use super::condvar::{CondVar, Origin, Sender, Work, condvar};
use crate::engine::{After, Core, Fired, Handler, Loop, Options, Watcher, WatcherRef, thread};
use crate::error::{Error, ErrorKind, Result, Site};
use crate::host::{self, EnteredRuntime, Scheduler};
use crate::wait::Repoll;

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
    watcher.into_iter().for_each(Watcher::detach);
    result
}

#[track_caller]
pub(crate) fn start_sendable<F: Future<Output: Send + 'static> + Send + 'static>(
    options: Options,
    future: F,
) -> Started<F::Output> {
    let handler = |mut task: Task<F>| Handler::new(move |fired| task.poll(fired));
    match start(host::current(), options, future, handler) {
        (Some(task), result) => {
            let work = Work::Task(WatcherRef::clone(&task));
            (Some(task), result.of(work))
        }
        failed => failed,
    }
}

#[track_caller]
pub(crate) fn start_local<F: Future + 'static>(future: F) -> Started<F::Output> {
    let handler = |mut task: Task<F>| Handler::local(move |fired| task.poll(fired));
    let (task, mut result) = start(thread::home(), Options::DEFAULT, future, handler);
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
        let (future, sender, home) =
            (Some(Box::pin(future)), sender.clone(), Arc::downgrade(&core));
        let handler = handler(Task { future, sender, waker: None, repoll: None, home, site });
        Watcher::task(core, handler, Options { polls_future: true, ..options }, site)
    });
    let watcher =
        started.inspect(|watcher| watcher.recheck()).map_err(|error| sender.complete(Err(error)));
    (watcher.ok(), result)
}

struct Task<F: Future> {
    future: Option<Pin<Box<F>>>,
    sender: Sender<F::Output>,
    waker: Option<Waker>,
    /// Once it has been polled in a wait that freezes a runtime.
    repoll: Option<Box<Repoll>>,
    home: Weak<Core>,
    site: Site,
}

impl<F: Future> Task<F> {
    fn poll(&mut self, fired: &mut Fired) -> After {
        let Some(future) = &mut self.future else { return After::Spent };
        let waker = self.waker.get_or_insert_with(|| Arc::new(fired.watcher().downgrade()).into());
        let blocked = thread::with(|context| context.waits.get().depth > 0);
        let entered = match fired.batch.take() {
            Some(batch) => EnteredRuntime::for_a_batch(batch, blocked),
            None => EnteredRuntime::if_needed(true, blocked),
        };
        let mut poll = |waker: &Waker| {
            let _polling = thread::polling(waker, Some(fired.core));
            future.as_mut().poll(&mut Context::from_waker(waker))
        };
        let poll = catch_unwind(AssertUnwindSafe(|| {
            if blocked && Scheduler::current().is_some_and(|scheduler| !scheduler.is_worker) {
                self.repoll
                    .get_or_insert_with(|| Box::new(Repoll::new(waker, waker.clone())))
                    .poll(poll)
            } else {
                poll(waker)
            }
        }));
        let result = match poll {
            Ok(Poll::Pending) => return After::Delivered,
            Ok(Poll::Ready(value)) => Ok(value),
            Err(payload) => {
                let cause = host::explain_panic(
                    &*payload,
                    entered.as_ref().and_then(EnteredRuntime::failure),
                    true,
                );
                Err(cause
                    .unwrap_or_else(|| Error::panicked("a spawned future", payload))
                    .with_location(self.site))
            }
        };
        // Before the result, so that whoever gets it finds the future's resources released.
        let (core, future) = (fired.core, self.future.take());
        core.guarded("a spawned future's `Drop`", || drop(future));
        match result {
            Err(error) if self.sender.is_closed() => core.report(error),
            result => self.sender.complete(result),
        }
        After::Spent
    }
}

impl<F: Future> Drop for Task<F> {
    fn drop(&mut self) {
        if self.future.is_some() {
            let gone = || Error::new(ErrorKind::Closed, "the task's loop has been dropped");
            let closed = self.home.upgrade().and_then(|home| home.closed()).unwrap_or_else(gone);
            self.sender.complete(Err(closed.with_location(self.site)));
        }
    }
}
