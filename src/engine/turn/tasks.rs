//! Ends a turn by running the tasks that it has woken, since a poll costs more than most tasks do.

use std::sync::atomic::Ordering;

use super::owner::Owner;
use crate::engine::state::{Locked, State, WatcherKind, flag};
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
        let (mut count, mut guard) = (0, None);
        loop {
            state = self.between_callbacks(state);
            let next = state.queue.peek(&state.slots).filter(|&(index, _)| {
                state.slots[index].kind == WatcherKind::Task
                    && !woken.load(Ordering::Relaxed)
                    && state.has_time_for_tasks(count)
            });
            let is_future = next.is_some_and(|(index, _)| state.slots[index].has(flag::FUTURE));
            if !is_future && guard.is_some() {
                drop(state);
                self.core.guarded("leaving a runtime", || drop(guard.take()));
                state = self.core.lock();
            } else if let Some((index, level)) = next {
                let State { queue, slots, .. } = &mut *state;
                queue.pop(slots, level, u64::MAX);
                // A guard is allocated, which a task or two would not repay.
                state = self.call(state, index, 0, (is_future && count >= 2).then_some(&mut guard));
                count += 1;
            } else {
                return state;
            }
        }
    }
}
