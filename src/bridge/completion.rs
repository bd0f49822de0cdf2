//! Has the callback of a task or job run on the loop where that began.

use std::sync::{Arc, Weak};

use super::condvar::{CondVar, Origin, Sender, Work, condvar};
use super::oneshot::{Callback, Timing};
use super::posted::{call_as_owner, post};
use crate::engine::{After, Core, Handler, Options, Watcher, WatcherRef, thread};
use crate::error::{Result, Site};
use crate::host;
use crate::sys::fork::Process;

/// As [`condvar`], for a result that another thread of this process brings. In a forked child it fails.
#[track_caller]
pub(crate) fn job_condvar<T: Send + 'static>() -> (Sender<T>, CondVar<T>) {
    // The job needs no loop, and so goes on if none can be made.
    let home = host::current().map_or_else(|_| Weak::new(), |core| Arc::downgrade(&core));
    let (sender, result) = condvar();
    (sender, result.of(Work::Job(Process::current(), home)))
}

/// The result of a job that was over as it began.
#[track_caller]
pub(crate) fn finished_job<T: Send + 'static>(result: Result<T>) -> CondVar<T> {
    let (sender, finished) = job_condvar();
    sender.complete(result);
    finished
}

impl<T: Send + 'static> CondVar<T> {
    /// Says that the watchers of `core` bring the result. In a forked child it fails.
    pub(crate) fn of_loop(self, core: &Arc<Core>) -> Self {
        self.of(Work::Loop(Process::current(), core.clone()))
    }

    pub(super) fn of(mut self, work: Work) -> Self {
        self.origin = Some(Arc::new(Origin { work, on_its_loop: Some(Self::on_its_loop) }));
        self
    }

    fn on_its_loop(&self, work: &Work, callback: Callback<T>) -> Callback<T> {
        let began_on = match work {
            Work::Loop(_, core) => Some(core.clone()),
            Work::Task(task) => Some(task.core().clone()),
            Work::Job(_, core) => core.upgrade(),
        };
        let Some(core) = began_on.filter(|it| !it.has_ended()).or_else(|| host::current().ok())
        else {
            return callback;
        };
        let outstanding = match work {
            Work::Job(process, _) if !self.is_ready() => self.keep_running(&core, *process),
            _ => None,
        };
        let (site, outstanding) =
            (self.shared.site, outstanding.map(|it| scopeguard::guard(it, |it| it.stop())));
        Box::new(move |result, timing| {
            deliver(&core, site, timing, move || {
                drop(outstanding);
                callback(result, timing);
            });
        })
    }

    /// Starts a watcher that stands for the job. A forked child drops it, which fails the job there.
    fn keep_running(&self, core: &Arc<Core>, process: Process) -> Option<WatcherRef> {
        let result = scopeguard::guard(Arc::downgrade(&self.shared), move |result| {
            result.upgrade().inspect(|result| result.fail_if_forked(process));
        });
        let handler = Handler::new(move |_| {
            let _ = &result;
            After::Skipped
        });
        Watcher::task(core.clone(), handler, Options::JOB, self.shared.site)
            .ok()
            .map(Watcher::into_detached)
    }
}

fn deliver(core: &Arc<Core>, site: Site, timing: Timing, call: impl FnOnce() + Send + 'static) {
    if timing == Timing::Later && thread::with(|context| context.is_serving(core)) {
        // The work has ended in one of the loop's own callbacks.
        return call();
    }
    match (timing == Timing::AtOnce || core.has_ended()).then(|| core.acquire_if_free()).flatten() {
        Some(owner) => call_as_owner(&owner, site, call),
        None => post(core, site, call),
    }
}
