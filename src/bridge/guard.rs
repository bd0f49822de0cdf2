//! Cancels work when it is dropped.

use std::fmt;
use std::panic::resume_unwind;
use std::sync::Arc;

use super::condvar::{CondVar, Origin, Work};
use super::task::start_sendable;
use crate::engine::{Options, STOP_GRACE, ThreadKey, Watcher, WatcherRef, thread};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::ForkMutex;
use crate::sync::Condvar;
use crate::sys::{clock, stack};
use crate::wait::drop_in_runtime;

/// Cancels a task, a look-up, an attempt to connect or a command when it is dropped.
///
/// Its callback is then dropped without a call. If another thread is in that callback, the drop waits
/// for its end, but for 20 ms at most. Once the work has ended, a drop does nothing.
///
/// ```
/// use anyevent::{Loop, process::shell};
///
/// let guard = shell("exec sleep 60").on_ready_guarded(|_| unreachable!());
/// drop(guard); // kills it
/// shell("exit").on_ready_guarded(|output| println!("{output:?}")).detach();
/// Loop::current()?.run()?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[must_use = "dropping a guard cancels its work; keep it, or call `detach`"]
pub struct Guard(Option<Box<dyn FnOnce() + Send + Sync>>);

impl Guard {
    pub(super) fn new(cancel: impl FnOnce() + Send + Sync + 'static) -> Self {
        Self(Some(Box::new(cancel)))
    }

    /// Lets the work go on without a guard.
    pub fn detach(mut self) {
        self.0 = None;
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if let Some(cancel) = self.0.take() {
            // What it cancels may hold another guard.
            stack::catch(cancel).unwrap_or_else(|payload| resume_unwind(payload));
        }
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").finish_non_exhaustive()
    }
}

/// As [`spawn`](crate::spawn), until the guard is dropped. That drops the future, and fails the
/// condvar as [`ErrorKind::Cancelled`].
///
/// ```
/// let (guard, result) = anyevent::spawn_guarded(std::future::pending::<()>());
/// drop(guard);
/// assert_eq!(result.recv().unwrap_err().kind(), anyevent::ErrorKind::Cancelled);
/// ```
#[track_caller]
pub fn spawn_guarded<F>(future: F) -> (Guard, CondVar<F::Output>)
where
    F: IntoFuture<IntoFuture: Send + 'static, Output: Send + 'static>,
{
    let (task, result) = start_sendable(Options::DEFAULT, future.into_future());
    let (task, shared) = (task.map(Watcher::into_detached), result.shared.clone());
    let guard = Guard::new(move || {
        let cancelled = Error::new(ErrorKind::Cancelled, "the task's guard was dropped");
        shared.complete(Err(cancelled.with_location(shared.site)));
        task.inspect(cancel);
    });
    (guard, result)
}

/// Drops a task's future where it has a runtime, as its polls had.
fn cancel(task: &WatcherRef) {
    if task.is_active() {
        drop_in_runtime(None, || task.stop());
    }
}

impl<T: Send + 'static> CondVar<T> {
    /// As [`on_ready`](Self::on_ready), until the guard is dropped.
    ///
    /// Unless a clone still wants the result, that also cancels the work: a [task](crate::spawn) is
    /// dropped, and a background job or look-up that has not begun never does. One that has begun runs
    /// to its end.
    ///
    /// ```
    /// let (sender, answer) = anyevent::condvar::<u8>();
    /// drop(answer.on_ready_guarded(|_| unreachable!()));
    /// assert!(sender.is_closed());
    /// ```
    pub fn on_ready_guarded(self, callback: impl FnOnce(Result<T>) + Send + 'static) -> Guard {
        let (shared, origin) = (self.shared.clone(), self.origin.clone());
        let stage = ForkMutex::new(Stage::Waiting(callback));
        let revocable = Arc::new(Revocable { stage, ended: Condvar::default() });
        let weak = Arc::downgrade(&revocable);
        let number = self.register(Box::new(move |result, _| revocable.call(result)));
        Guard::new(move || {
            let callback = weak.upgrade().and_then(|revocable| revocable.revoke());
            let is_unwanted = number.is_some_and(|number| shared.cancel(number));
            if let (true, Some(Origin { work: Work::Task(task), .. })) =
                (is_unwanted, origin.as_deref())
            {
                cancel(task);
            }
            drop(callback);
        })
    }
}

/// A callback that can be taken back even when its result is on the way.
struct Revocable<F> {
    stage: ForkMutex<Stage<F>>,
    ended: Condvar,
}

enum Stage<F> {
    Waiting(F),
    Running(ThreadKey),
    Over,
}

impl<F> Revocable<F> {
    fn call<A>(&self, argument: A)
    where
        F: FnOnce(A),
    {
        let stage = self.enter(Stage::Running(thread::key()));
        let _at_the_end = scopeguard::guard((), |()| {
            self.enter(Stage::Over).inspect(|_| self.ended.notify_all());
        });
        if let Some(Stage::Waiting(callback)) = stage {
            callback(argument);
        }
    }

    /// Returns the stage before.
    fn enter(&self, stage: Stage<F>) -> Option<Stage<F>> {
        Some(std::mem::replace(&mut *self.stage.lock()?, stage))
    }

    fn revoke(&self) -> Option<F> {
        let (mut stage, deadline) = (self.stage.lock()?, clock::after(STOP_GRACE));
        while matches!(*stage, Stage::Running(it) if it != thread::key())
            && let Some(left) = clock::until(deadline).filter(|left| !left.is_zero())
        {
            stage = self.ended.wait(stage, Some(left));
        }
        match std::mem::replace(&mut *stage, Stage::Over) {
            Stage::Waiting(callback) => Some(callback),
            _ => None,
        }
    }
}
