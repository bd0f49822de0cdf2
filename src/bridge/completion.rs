//! Has the callback of a task or job run on the loop where that began.

use std::sync::{Arc, Weak};

use super::condvar::{CondVar, Origin, Sender, Work, condvar};
use super::oneshot::{Callback, Timing};
use super::posted::{call_as_owner, post, post_for_later};
use crate::engine::{After, Core, Handler, Options, Watcher, WatcherRef, thread};
use crate::error::{Result, Site};
use crate::fork::PerProcess;
use crate::host;

/// As [`condvar`], for a result that another thread of this process brings. In a forked child it fails.
#[track_caller]
pub(crate) fn job_condvar<T: Send + 'static>() -> (Sender<T>, CondVar<T>) {
    // The job needs no loop, and so goes on if none can be made.
    let home = host::current().map_or_else(|_| Weak::new(), |core| Arc::downgrade(&core));
    let (sender, result) = condvar();
    (sender, result.of(Work::Job(PerProcess::new(home))))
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
        self.of(Work::Loop(PerProcess::new(core.clone())))
    }

    pub(super) fn of(mut self, work: Work) -> Self {
        self.origin = Some(Arc::new(Origin { work, on_its_loop: Some(Self::on_its_loop) }));
        self
    }

    /// Wraps `callback` so that it runs on the loop where `work` began, or on the current loop if that
    /// one has ended.
    fn on_its_loop(&self, work: &Work, callback: Callback<T>) -> Callback<T> {
        let Some(core) = home_of(work) else { return callback };
        let site = self.shared.site;
        let outstanding = if matches!(work, Work::Job(_)) && !self.is_ready() {
            let result = self.shared.clone();
            let in_a_child = move || result.leave_to_parent();
            keep_running(&core, site, Box::new(in_a_child))
        } else {
            None
        };
        let outstanding = outstanding.map(|it| scopeguard::guard(it, |it| it.stop()));
        Box::new(move |result, timing| {
            let call = move || {
                drop(outstanding);
                callback(result, timing);
            };
            deliver(&core, site, timing, Box::new(call));
        })
    }
}

fn home_of(work: &Work) -> Option<Arc<Core>> {
    let began_on = match work {
        Work::Job(core) => core.get().and_then(Weak::upgrade),
        _ => work.needs().cloned(),
    };
    let current = || host::current().or_else(|_| thread::own()).ok();
    began_on.filter(|core| !core.has_ended()).or_else(current)
}

/// Starts a watcher that stands for a job on another thread, and so keeps `Loop::run` running. A
/// forked child drops that watcher in its first turn, and then calls `in_a_child`.
fn keep_running(
    core: &Arc<Core>,
    site: Site,
    in_a_child: Box<dyn FnOnce() + Send>,
) -> Option<WatcherRef> {
    let on_drop = scopeguard::guard(PerProcess::new(()), |process| {
        if process.get().is_none() {
            in_a_child();
        }
    });
    let handler = Handler::new(move |_| {
        let _dropped_with_the_watcher = &on_drop;
        After::Skipped
    });
    Watcher::task(core.clone(), handler, Options::JOB, site).ok().map(Watcher::into_detached)
}

fn deliver(core: &Arc<Core>, site: Site, timing: Timing, call: Box<dyn FnOnce() + Send>) {
    if timing == Timing::AtOnce {
        // The caller of `on_ready` may hold a lock that the callback wants.
        return post_for_later(core, site, call);
    } else if thread::with(|context| context.is_serving(core)) {
        // The work has ended in one of the loop's own callbacks.
        return call();
    }
    match core.has_ended().then(|| core.acquire_if_free(None)).flatten() {
        Some(owner) => call_as_owner(&owner, site, call),
        None => post(core, site, call),
    }
}
