//! One part of a command's work, such as a pipe, which can move to another loop.

use std::sync::Arc;

use super::job::Job;
use crate::Result;

/// What a part's watcher owns. If the watcher is dropped before it takes the state, as when its loop
/// ends, the job gets the state back, and later gives it to `start` again.
pub(super) struct Part<T: Send + 'static> {
    job: Arc<Job>,
    state: Option<T>,
    start: fn(&Arc<Job>, Self) -> Result<()>,
}

impl<T: Send> Part<T> {
    /// Has `start` put a watcher for the part on the current loop.
    pub(super) fn start(
        job: &Arc<Job>,
        state: T,
        start: fn(&Arc<Job>, Self) -> Result<()>,
    ) -> Result<()> {
        start(job, Self { job: job.clone(), state: Some(state), start })
    }

    /// `None` once it has been taken.
    pub(super) fn get(&mut self) -> Option<(&Arc<Job>, &mut T)> {
        Some((&self.job, self.state.as_mut()?))
    }

    /// Ends the part, which is then never started again.
    pub(super) fn take(&mut self) -> Option<(&Arc<Job>, T)> {
        Some((&self.job, self.state.take()?))
    }
}

impl<T: Send> Drop for Part<T> {
    fn drop(&mut self) {
        if let Some(state) = self.state.take() {
            let start = self.start;
            self.job.interrupt(Box::new(move |job| Self::start(job, state, start)));
        }
    }
}
