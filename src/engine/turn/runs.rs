//! The calls of `Loop::run` in progress. Each is a future that ends with some turn, whichever
//! thread takes it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::engine::state::{Break, Core, Deferred, RunMode, RunState, State};
use crate::engine::thread;
use crate::error::Result;
use crate::sys::clock::NOW;

impl State {
    /// Whether a run would end with this turn even if nothing happened in it.
    pub(super) fn a_run_is_over(&self) -> bool {
        let ends =
            |run: &RunState| run.broken || run.mode == RunMode::NoWait || self.keepalive == 0;
        self.runs.iter().any(|run| !run.over && self.depth <= run.depth && ends(run))
    }

    /// Whether a watcher keeps runs running, or an event has yet to be delivered.
    pub(in crate::engine) fn is_alive(&self) -> bool {
        self.keepalive > 0 || self.queue.occupied() != 0
    }

    /// Ends the runs that are complete after the turn of this `poll`.
    pub(super) fn review_runs(&mut self, poll: u64) {
        let idle = !self.is_alive();
        for run in self.runs.iter_mut().filter(|run| self.depth <= run.depth) {
            if run.broken || (poll > run.since && (idle || run.mode != RunMode::UntilDone)) {
                run.over = true;
                if let Some(waker) = run.waker.take() {
                    self.deferred.push(Deferred::Wake(waker));
                }
            }
        }
    }

    pub(in crate::engine) fn end_runs(&mut self) {
        self.deferred
            .extend(self.runs.iter_mut().filter_map(|run| run.waker.take()).map(Deferred::Wake));
    }

    /// Returns whether there was any.
    pub(in crate::engine) fn break_runs(&mut self, which: Break) -> bool {
        let count = if which == Break::All { usize::MAX } else { 1 };
        for run in self.runs.iter_mut().rev().filter(|run| !run.over).take(count) {
            run.broken = true;
        }
        self.wake_for(NOW);
        self.runs.iter().any(|run| !run.over)
    }
}

/// Resolves to whether keepalive watchers are left.
pub(crate) struct Run<'a> {
    core: &'a Core,
    id: u64,
}

impl<'a> Run<'a> {
    pub(crate) fn begin(core: &'a Arc<Core>, mode: RunMode) -> Self {
        let mut state = core.lock();
        let id = state.runs.last().map_or(0, |run| run.id + 1);
        let below = if state.ownership.owner == Some(thread::key()) { state.depth } else { 0 };
        let (since, depth) = (state.iteration, below + 1);
        state.runs.push(RunState {
            id,
            mode,
            since,
            depth,
            broken: false,
            over: false,
            waker: None,
        });
        // A poll that began earlier does not count, so it must make way for one that does.
        state.wake_for(NOW);
        Self { core, id }
    }
}

impl Future for Run<'_> {
    type Output = Result<bool>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<bool>> {
        let mut waker = Some(cx.waker().clone());
        let mut state = self.core.lock();
        if let Some(closed) = &state.closed {
            return Poll::Ready(Err(closed.clone()));
        }
        match state.runs.iter_mut().find(|run| run.id == self.id && !run.over) {
            Some(run) => std::mem::swap(&mut run.waker, &mut waker),
            None => return Poll::Ready(Ok(state.keepalive > 0)),
        }
        Poll::Pending
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        let mut state = self.core.lock();
        if let Some(at) = state.runs.iter().position(|run| run.id == self.id)
            && let Some(waker) = state.runs.remove(at).waker
        {
            state.deferred.push(Deferred::DropWaker(waker));
        }
    }
}
