//! What closes a loop or renews its poller: a fork, a lost descriptor, a host's shutdown.

use std::sync::atomic::Ordering;

use super::state::{Core, State, WatcherKind, flag, ready};
use super::thread;
use crate::error::{Error, Result};
use crate::sys::clock::NOW;
use crate::sys::fork::Process;

impl State {
    /// Runs in the child, before anything else touches the loop.
    #[cold]
    pub(super) fn after_fork(&mut self) {
        self.process = Process::current();
        let ownership = &mut self.ownership;
        if ownership.owner != Some(thread::key()) {
            (ownership.owner, ownership.holds) = (None, 0);
            (self.depth, self.poll_in_flight) = (0, false);
        }
        (ownership.acquirers, ownership.sleepers, ownership.asleep_until) = (0, 0, NOW);
        // Waking these would reach into runtimes whose threads and pollers are the parent's.
        std::mem::forget(std::mem::take(&mut ownership.listeners));
        self.update_latest_sleep();
        (self.needs_renewal, self.notifier_is_shared, self.prepared) = (true, true, false);
        // If this fails, the next turn tries again and reports it.
        let _ = self.renew();
        self.fire_phase(WatcherKind::Fork);
        // An embedded loop has a new descriptor to hand out.
        let embeds = self.slots.watchers().filter(|(_, slot)| slot.kind == WatcherKind::Embed);
        let embeds = embeds.filter(|(_, slot)| slot.has(flag::ACTIVE));
        for index in embeds.map(|(index, _)| index).collect::<Vec<_>>() {
            self.fire(index, ready::RECHECK);
        }
    }

    pub(super) fn request_renewal(&mut self) {
        self.needs_renewal = true;
        self.wake_for(NOW);
    }

    /// Replaces the poller's kernel state. Nobody may be polling.
    #[cold]
    pub(super) fn renew(&mut self) -> Result<()> {
        let failed = |error| Error::io("cannot reopen the loop's poller", error);
        if self.notifier_is_shared {
            self.poller.notifier().renew().map_err(failed)?;
            self.notifier_is_shared = false;
        }
        self.poller.renew().map_err(failed)?;
        self.needs_renewal = false;
        self.renewals += 1;
        self.register_all();
        // The old poller may have swallowed a notification, and hosts still watch the old descriptor.
        self.collect_counters();
        self.request_turn();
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
            state.request_turn();
        } else {
            // Nobody could run the callbacks again. Futures and streams can serve themselves.
            state.remove_all(|flags| flags & (flag::PULL | flag::HIDDEN) == 0);
            state.drop_abandoned_locals(thread::key());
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
    pub(crate) fn end_with_last_watcher(&self) {
        self.lock().unreferenced = true;
    }

    /// The calling thread is ending, and takes its local watchers with it.
    pub(super) fn remove_locals(&self) {
        let mut state = self.lock();
        state.remove_all(|flags| flags & flag::LOCAL != 0);
        state.drop_abandoned_locals(thread::key());
    }

    /// Changes whenever whoever watches the poller's descriptor must fetch it anew.
    pub(crate) fn renewals(&self) -> u32 {
        self.lock().renewals
    }
}
