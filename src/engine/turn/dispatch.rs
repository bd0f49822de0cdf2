//! Runs pending callbacks, one at a time, with the lock released.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::owner::Owner;
use crate::engine::state::{
    After, BatchGuard, Callback, Core, Data, Fired, LEVELS, Locked, NONE, State, WatcherKind, flag,
    ready,
};
use crate::engine::thread;
use crate::error::Error;
use crate::sys::clock;

/// How long a stop waits for a callback that another thread has begun. See `await_callback`.
pub(crate) const STOP_GRACE: Duration = Duration::from_millis(20);

impl<'a> Owner<'a> {
    /// Runs what is pending now in the `levels` of the queue. Returns whether that was anything.
    #[inline]
    pub(super) fn dispatch(&self, mut state: Locked<'a>, levels: u16) -> (Locked<'a>, bool) {
        let levels = state.queue.occupied() & levels;
        if levels == 0 {
            return (state, false);
        }
        let mut ends = [0; LEVELS];
        set_bits(levels).for_each(|level| ends[level] = state.queue.end(level));
        for level in set_bits(levels) {
            loop {
                state = self.between_callbacks(state);
                let State { queue, slots, .. } = &mut *state;
                let Some(index) = queue.pop(slots, level, ends[level]) else { break };
                state = self.call(state, index, 0, None);
            }
        }
        (state, true)
    }

    /// Comes before each callback. The last one's `Drop` is part of its call, and may stop the next.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn between_callbacks(&self, state: Locked<'a>) -> Locked<'a> {
        if state.ownership.must_pause {
            return self.core.pause_for_fork(state);
        } else if state.deferred.is_empty() {
            return state;
        }
        drop(state);
        self.core.lock()
    }

    /// Delivers the event in the slot's `ready` bits. The slot is neither pending nor busy.
    /// `kept` is an event to leave pending.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn call(
        &self,
        mut locked: Locked<'a>,
        index: u32,
        kept: u8,
        batch: Option<&mut BatchGuard>,
    ) -> Locked<'a> {
        let state = &mut *locked;
        let is_timer = state.slots[index].kind == WatcherKind::Timer;
        if is_timer && !state.timers.touched.is_empty() && state.is_put_off(index) {
            return locked;
        }
        let key = state.slots.key(index);
        let slot = &mut state.slots[index];
        let local = slot.has(flag::LOCAL) && slot.callback.is_some();
        let ownership = &state.ownership;
        if (local && ownership.pin != Some(self.me))
            || (ownership.is_withholding && !slot.has(flag::PULL) && ownership.spared != Some(key))
        {
            slot.set(flag::HELD | flag::DEFERRED, true);
            state.ownership.withheld.push(key);
            return locked;
        }
        slot.set(flag::WITHDRAWN, false);
        if slot.has(flag::PULL) {
            state.clock.task_woken();
            if !matches!(slot.data, Data::Compound(_)) {
                state.post_firing(index);
                if kept != 0 {
                    state.fire(index, kept);
                }
                return locked;
            }
        }
        let Some(mut callback) = slot.callback.take() else {
            slot.ready = 0;
            state.remove_if_done(index);
            return locked;
        };
        // Held from the start, because the consumer may ask for more before the callback returns.
        slot.set(if slot.has(flag::PULL) { flag::BUSY } else { flag::RUNNING }, true);
        let ready = std::mem::take(&mut slot.ready);
        let (recipe, live) = match &slot.data {
            Data::Compound(compound) => (Some(compound.recipe.clone()), compound.live.clone()),
            _ => (None, None),
        };
        let error = if ready & ready::ERROR != 0 { state.errors.remove(&index) } else { None };
        if kept != 0 {
            state.fire(index, kept);
        }
        self.core.launching.store(index, Ordering::Relaxed);
        drop(locked);

        self.core.launching.store(NONE, Ordering::Relaxed);
        let after = catch_unwind(AssertUnwindSafe(|| {
            callback.call(&mut Fired { core: self.core, key, ready, recipe, live, error, batch })
        }));
        let after = after.unwrap_or_else(|payload| {
            self.report_panic(index, payload);
            After::Skipped
        });

        let mut state = self.core.lock_leaving_touches();
        if is_timer {
            state.apply_touches();
        }
        state.end_call(index, callback, local, after);
        state
    }

    #[cold]
    fn report_panic(&self, index: u32, payload: Box<dyn std::any::Any + Send>) {
        let state = self.core.lock();
        let (kind, site) = (state.slots[index].kind, state.sites.get(state.slots[index].site));
        drop(state);
        let who = format!("the callback of a {kind:?} watcher");
        self.core.report(Error::panicked(&who, payload).with_location(site));
    }
}

#[inline]
fn set_bits(mut mask: u16) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(bit)
    })
}

impl State {
    /// Whether an earlier callback has touched this timer, whose event has just left the queue.
    #[cold]
    fn is_put_off(&mut self, index: u32) -> bool {
        self.slots[index].set(flag::WITHDRAWN, false);
        self.apply_touches();
        let slot = &mut self.slots[index];
        if slot.has(flag::WITHDRAWN) {
            slot.ready = 0;
        }
        slot.has(flag::WITHDRAWN)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end_call(&mut self, index: u32, callback: Callback, local: bool, after: After) {
        self.notify_sleepers();
        let slot = &mut self.slots[index];
        slot.set(flag::RUNNING, false);
        if slot.has(flag::REMOVED) {
            self.dispose(callback, local);
            return self.free(index);
        }
        if slot.callback.is_some() {
            // It was replaced while it ran.
            self.dispose(callback, local);
        } else if after == After::Spent {
            self.dispose(callback, local);
            self.halt(index);
        } else {
            slot.callback = Some(callback);
        }
        let slot = &mut self.slots[index];
        if after == After::Skipped && slot.has(flag::PULL) {
            self.resume(index);
        } else if !slot.has(flag::HELD) {
            if slot.has(flag::DEFERRED | flag::MUTED) || matches!(slot.data, Data::Compound(_)) {
                self.has_yielded |= slot.kind == WatcherKind::Task;
                self.release(index);
            }
            self.remove_if_done(index);
        }
    }

    /// A consumer is ready for its next event.
    pub(in crate::engine) fn resume(&mut self, index: u32) {
        if self.clock.task_returned() {
            self.request_turn();
        }
        self.release(index);
    }

    /// Ends a hold. Unless the callback still runs, what happened meanwhile is now delivered.
    pub(in crate::engine) fn release(&mut self, index: u32) {
        let slot = &mut self.slots[index];
        slot.set(flag::HELD, false);
        if slot.has(flag::RUNNING) {
            return;
        }
        if slot.has(flag::MUTED) && matches!(slot.data, Data::Phase) {
            slot.set(flag::MUTED, false);
            let list = self.phases.of(slot.kind);
            self.slots.join(list, index);
        }
        let slot = &mut self.slots[index];
        if slot.has(flag::DEFERRED) {
            slot.set(flag::DEFERRED, false);
            self.fire(index, 0);
        } else if slot.kind == WatcherKind::Idle {
            self.wake_for(clock::NOW);
        }
        self.unmute(index);
    }
}

impl Core {
    /// Lets a callback that another thread has just taken get going, so that none starts after a
    /// stop returns. Most end within the grace. Waiting longer could deadlock, because the caller
    /// may hold a lock that the callback wants.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn await_callback(&self, state: Locked<'_>, index: u32) {
        if state.slots[index].flags & (flag::RUNNING | flag::PULL | flag::HIDDEN) == flag::RUNNING
            && state.ownership.owner.is_some_and(|owner| owner != thread::key())
        {
            self.await_other_thread(state, index);
        }
    }

    #[cold]
    fn await_other_thread(&self, mut state: Locked<'_>, index: u32) {
        let key = state.slots.key(index);
        let mut deadline = clock::after(STOP_GRACE);
        while state.slots.find(key).is_some() && state.slots[index].has(flag::RUNNING) {
            if self.launching.load(Ordering::Relaxed) == index {
                deadline = clock::after(STOP_GRACE);
            }
            match clock::until(deadline) {
                Some(left) if !left.is_zero() => state = state.sleep(left),
                _ => break,
            }
        }
    }
}
