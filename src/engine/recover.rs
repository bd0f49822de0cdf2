//! The ends and new beginnings of a loop: a fork, a lost descriptor, a host's shutdown.

use std::sync::atomic::Ordering;

use super::core::Core;
use super::slot::{WatcherKind, flag, ready};
use super::state::State;
use super::thread;
use crate::error::{Error, Result};
use crate::sys::clock::NOW;
use crate::sys::fork::Process;

impl State {
    /// Runs in the child, before anything else touches the loop.
    #[cold]
    pub(super) fn after_fork(&mut self) {
        self.process = Process::current();
        let seating = &mut self.seating;
        if seating.holder != Some(thread::key()) {
            (seating.holder, seating.holds) = (None, 0);
            (self.depth, self.poll_in_flight) = (0, false);
        }
        (seating.seizers, seating.sleepers, seating.asleep_until) = (0, 0, NOW);
        // Waking these would reach into runtimes whose threads and pollers are the parent's.
        std::mem::forget(std::mem::take(&mut seating.listeners));
        self.update_horizon();
        (self.needs_renewal, self.bell_is_shared, self.prepared) = (true, true, false);
        // If this fails, the next turn tries again and reports it.
        let _ = self.renew();
        self.fire_phase(WatcherKind::Fork);
        // An embedded loop has a new descriptor to hand out.
        let embeds = self.slots.watchers().filter(|(_, slot)| slot.kind == WatcherKind::Embed);
        let embeds = embeds.filter(|(_, slot)| slot.has(flag::ACTIVE));
        for index in embeds.map(|(index, _)| index).collect::<Vec<_>>() {
            self.fire(index, ready::POKE);
        }
    }

    pub(super) fn request_renewal(&mut self) {
        self.needs_renewal = true;
        self.nudge(NOW);
    }

    /// Replaces the poller's kernel state. Nobody may be polling.
    #[cold]
    pub(super) fn renew(&mut self) -> Result<()> {
        let failed = |error| Error::io("cannot reopen the loop's poller", error);
        if self.bell_is_shared {
            self.poller.bell().renew().map_err(failed)?;
            self.bell_is_shared = false;
        }
        self.poller.renew().map_err(failed)?;
        self.needs_renewal = false;
        self.renewals += 1;
        self.register_all();
        // The old poller may have swallowed a ring, and hosts still watch the old descriptor.
        self.collect_beacons();
        self.hurry_up();
        Ok(())
    }
}

impl Core {
    /// Ends the loop for good: its host has gone.
    pub(crate) fn close(&self, why: Error) {
        let mut state = self.lock();
        state.closed.get_or_insert(why);
        state.remove_all(|_| true);
        state.end_runs();
        state.interrupt_poll();
        state.wake_listeners(|_| true);
        drop(state);
        self.release_host();
    }

    /// Why the loop has been closed.
    pub(crate) fn closed(&self) -> Option<Error> {
        self.lock().closed.clone()
    }

    /// The last `Loop` is gone.
    pub(super) fn unreference(&self) {
        let mut state = self.lock();
        if self.is_driven() {
            state.unreferenced = true;
            state.hurry_up();
        } else {
            // Nobody could run the callbacks again. Futures and streams can serve themselves.
            state.remove_all(|flags| flags & (flag::PULL | flag::HIDDEN) == 0);
            state.empty_graveyard(thread::key());
        }
    }

    /// Whether nothing is left and nothing can come.
    pub(crate) fn is_finished(&self) -> bool {
        self.handles.load(Ordering::Acquire) == 0 && self.is_empty()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.lock().slots.len() == 0
    }

    /// Lets the loop's last watcher end whatever drives it, as if it had no handles.
    pub(crate) fn wind_down(&self) {
        self.lock().unreferenced = true;
    }

    /// The calling thread is ending, and takes its local watchers with it.
    pub(super) fn evict_locals(&self) {
        let mut state = self.lock();
        state.remove_all(|flags| flags & flag::LOCAL != 0);
        state.empty_graveyard(thread::key());
    }

    /// Changes whenever whoever watches the poller's descriptor must fetch it anew.
    pub(crate) fn renewals(&self) -> u32 {
        self.lock().renewals
    }
}
