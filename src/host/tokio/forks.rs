//! Which runtimes a forked child has inherited. They have no threads, and their reactors are shared
//! with the parent, so they must never be used.

use std::cell::Cell;

use tokio::runtime::{Handle, Id};

use super::ambient::{ambient, has_threads};
use super::worker::worker_index;
use crate::error::{Error, Result};
use crate::fork::Global;
use crate::sys::fork::{self, Process};
use crate::sys::library::at_load;

/// The runtimes that host a loop, and those that a forking thread was in.
static KNOWN: Global<Known> = Global::new(Known { hosts: Vec::new(), at_forks: Vec::new() });

struct Known {
    hosts: Vec<(Id, Process)>,
    at_forks: Vec<(Id, Process)>,
}

thread_local! {
    /// The process in which this thread has forked while it was one of tokio's workers.
    static WORKER_IN: Cell<Option<Process>> = const { Cell::new(None) };
}

// A program may fork inside a runtime before its first call to this crate.
at_load!(fork::before_each(note_runtimes));

fn note_runtimes() {
    let (current, ambient) = (Process::current(), ambient());
    let is_worker = worker_index().is_some() && ambient.as_ref().is_some_and(has_threads);
    WORKER_IN.set(WORKER_IN.get().or(is_worker.then_some(current)));
    let entered = [Handle::try_current().ok().map(|it| it.id()), ambient.map(|it| it.id())];
    let at_forks = &mut KNOWN.lock().at_forks;
    at_forks.retain(|(_, process)| *process != current);
    for id in entered {
        at_forks.extend(id.map(|id| (id, current)));
    }
}

/// Remembers, for as long as it lives, that a runtime is this process's.
pub(super) struct Noted((Id, Process));

impl Noted {
    pub(super) fn new(runtime: &Handle) -> Self {
        fork::before_each(note_runtimes);
        let entry = (runtime.id(), Process::current());
        KNOWN.lock().hosts.push(entry);
        Self(entry)
    }
}

impl Drop for Noted {
    fn drop(&mut self) {
        let hosts = &mut KNOWN.lock().hosts;
        // A forked child goes on knowing the runtimes that it has inherited.
        if let Some(at) = hosts.iter().position(|entry| *entry == self.0 && !entry.1.has_forked()) {
            hosts.remove(at);
        }
    }
}

/// Whether any runtime at all can be a parent process's.
#[inline]
pub(super) fn may_have_inherited() -> bool {
    Process::is_a_fork()
}

#[inline]
pub(super) fn is_inherited(runtime: &Handle) -> bool {
    may_have_inherited() && is_known_to_a_parent(runtime.id())
}

#[cold]
fn is_known_to_a_parent(runtime: Id) -> bool {
    let known = KNOWN.lock();
    let is_parents = |entry: &(Id, Process)| entry.0 == runtime && entry.1.has_forked();
    known.hosts.iter().any(is_parents) || known.at_forks.iter().any(is_parents)
}

#[track_caller]
pub(super) fn check_process(runtime: &Handle) -> Result<()> {
    if is_inherited(runtime) { Err(Error::inherited("this tokio runtime")) } else { Ok(()) }
}

/// Whether this thread was a worker of the parent's, whichever runtime it has entered since.
#[inline]
pub(super) fn is_parents_worker() -> bool {
    WORKER_IN.get().is_some_and(Process::has_forked)
}
