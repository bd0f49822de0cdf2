//! What a fork does to a loop.

use super::state::{After, Callback, Core, Data, Locked, Parts, State, WatcherKind, flag, ready};
use crate::error::Error;
use crate::sys::clock::NOW;
use crate::sys::fork::{Process, gate};

#[cfg(unix)]
impl crate::sys::fork::Lock for Core {
    fn try_hold(&self, is_patient: bool) -> Option<Box<dyn crate::sys::fork::Held + '_>> {
        let (mut state, me) = (self.state.try_lock()?, super::thread::key());
        // A callback that is on another thread's stack is lost to the child, so the fork waits a
        // moment for its end. The owner then starts no other until the fork is over.
        let is_between_callbacks = state.poll_in_flight || state.ownership.is_paused;
        let is_calling =
            state.depth > 0 && !is_between_callbacks && state.ownership.owner != Some(me);
        if is_patient && is_calling && !state.process.has_forked() {
            state.ownership.must_pause = true;
            return None;
        }
        state.ownership.forker = Some(me);
        Some(Box::new((state, self.attachments.try_lock()?)))
    }
}

impl Core {
    /// Called by the loop's owner between two callbacks, when another thread is about to fork.
    #[cold]
    pub(super) fn pause_for_fork<'a>(&'a self, mut state: Locked<'a>) -> Locked<'a> {
        state.ownership.must_pause = false;
        // Deferred work runs the program's code, so it comes before the pause.
        drop(state);
        self.lock().ownership.is_paused = true;
        // The forking thread holds the gate until the fork is over.
        drop(gate::shared());
        let mut state = self.lock();
        state.ownership.is_paused = false;
        state
    }
}

impl State {
    /// Runs in the child, before anything else touches the loop. It opens no descriptor, because the
    /// program may be about to close all that it has.
    #[cold]
    pub(super) fn after_fork(&mut self) {
        self.process = Process::current();
        (self.needs_renewal, self.is_unopened, self.prepared) = (true, true, false);
        self.forget_other_threads();
        self.apply_touches();
        for index in self.slots.matching(|_| true) {
            let slot = &self.slots[index];
            let is_live = slot.has(flag::ACTIVE | flag::PENDING | flag::DEFERRED);
            match &slot.data {
                _ if !is_live => {}
                _ if slot.has(flag::PER_PROCESS) => self.leave_to_parent(index),
                Data::Compound(it) if it.recipe.is_per_process() => self.leave_to_parent(index),
                // An embedded loop has a new descriptor to hand out.
                _ if slot.kind == WatcherKind::Embed && slot.has(flag::ACTIVE) => {
                    let _ = self.set_parts(index, Parts::new());
                    self.fire(index, ready::RECHECK);
                }
                // These open the descriptor that they share again, and look for what they have missed.
                _ if matches!(slot.kind, WatcherKind::Stat | WatcherKind::Periodic)
                    && slot.has(flag::ACTIVE) =>
                {
                    self.fire(index, ready::RECHECK);
                }
                _ => {}
            }
        }
        self.fire_phase(WatcherKind::Fork);
    }

    fn forget_other_threads(&mut self) {
        let ownership = &mut self.ownership;
        (ownership.acquirers, ownership.sleepers, ownership.asleep_until) = (0, 0, NOW);
        (ownership.must_pause, ownership.is_paused) = (false, false);
        // Waking these would reach into runtimes whose threads and pollers are the parent's.
        std::mem::forget(std::mem::take(&mut ownership.listeners));
        let is_gone = |thread: Option<_>| thread.is_some() && thread != ownership.forker;
        let (owner_is_gone, pin_is_gone) = (is_gone(ownership.owner), is_gone(ownership.pin));
        self.update_latest_sleep();
        if owner_is_gone {
            (self.depth, self.poll_in_flight, self.ownership.holds) = (0, false, 1);
            self.ownership.is_withholding = false;
            for index in self.slots.matching(|flags| flags & flag::RUNNING != 0) {
                self.slots[index].set(flag::RUNNING, false);
                self.remove(index);
            }
            self.release_ownership();
        }
        if pin_is_gone {
            self.leak_locals();
        }
    }

    /// Stops a watcher. Only a future or stream is told why.
    fn leave_to_parent(&mut self, index: u32) {
        if self.slots[index].has(flag::PULL) {
            return self.fail(index, Error::inherited("what this watches"));
        }
        self.withdraw(index);
        let slot = &mut self.slots[index];
        if slot.has(flag::DETACHED)
            && let Some(callback) = slot.callback.take()
        {
            // It is dropped in a turn, as any other is, and not wherever the fork was noticed.
            slot.callback = Some(Callback::new(move |_| {
                let _ = &callback;
                After::Spent
            }));
            self.fire(index, ready::RECHECK);
        }
    }
}
