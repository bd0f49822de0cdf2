//! Jobs of which only so many may run at once.

use std::collections::VecDeque;

use crate::error::Result;
use crate::fork::{Global, PerProcess};
use crate::sys::library::keep_loaded;
use crate::threads::pool;

/// A forked child has none of its parent's jobs.
pub(super) struct Queue<J>(Global<Option<State<J>>>);

struct State<J> {
    jobs: VecDeque<J>,
    /// How many of the pool's threads take jobs from here.
    workers: usize,
}

impl<J: Send> Queue<J> {
    pub(super) const fn new() -> Self {
        Self(Global::per_process())
    }

    /// Adds `job`, and a worker unless there are `limit` already. A worker calls `run_next`, which
    /// must [`pop`](Self::pop) once, until that says that it got no job.
    pub(super) fn push(&'static self, job: J, limit: usize, run_next: fn() -> bool) -> Result<()> {
        // This takes the loader's lock, which must not happen under the queue's.
        keep_loaded();
        let mut locked = self.0.lock();
        let state = locked.get_or_insert_with(|| State { jobs: VecDeque::new(), workers: 0 });
        if state.workers < limit {
            // If a job forks, the child's copy of this worker is not counted there, and must stop.
            let process = PerProcess::new(());
            pool::spawn(Box::new(move || while process.get().is_some() && run_next() {}))?;
            state.workers += 1;
        }
        state.jobs.push_back(job);
        Ok(())
    }

    /// Returns the oldest job. If there is none, the caller is taken off the count of workers, and must stop.
    pub(super) fn pop(&'static self) -> Option<J> {
        let mut locked = self.0.lock();
        let state = locked.as_mut()?;
        let job = state.jobs.pop_front();
        state.workers -= usize::from(job.is_none());
        job
    }
}
