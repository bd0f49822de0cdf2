//! Ends a turn by running the tasks that it has woken, since a poll costs more than most tasks do.

use std::sync::atomic::Ordering;

use super::owner::Owner;
use crate::engine::state::{Locked, State};
use crate::sync::AtomicBool;
use crate::sys::clock;

/// The most tasks that run before the next poll. tokio has the same limit.
const MOST: u32 = 61;
/// No more begin once the turn is seen to have taken so many nanoseconds.
const LONGEST: u64 = 1_000_000;

impl State {
    /// Whether more tasks may run, after the `count` that have.
    #[inline]
    fn has_time_for_tasks(&self, count: u32) -> bool {
        // The clock is read often while the tasks may be slow, and seldom once they have proved quick.
        let is_late =
            || count.is_power_of_two() && clock::now() - self.clock.turn_start() > LONGEST;
        count < MOST && !self.has_yielded && !self.runs.iter().any(|run| run.broken) && !is_late()
    }
}

impl<'a> Owner<'a> {
    /// It stops early at an event of another kind, and once the waiter is `woken`.
    #[inline]
    pub(super) fn run_woken_tasks(&self, mut state: Locked<'a>, woken: &AtomicBool) -> Locked<'a> {
        let mut count = 0;
        loop {
            state = self.finish_deferred(state);
            if state.queue.occupied() != 0
                && !woken.load(Ordering::Relaxed)
                && state.has_time_for_tasks(count)
                && let State { queue, slots, .. } = &mut *state
                && let Some(index) = queue.pop_task(slots)
            {
                state = self.call(state, index, 0);
                count += 1;
            } else {
                return state;
            }
        }
    }
}
