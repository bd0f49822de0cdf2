//! What closes a loop or renews its poller: a fork, a lost descriptor, a host's shutdown.

use std::sync::atomic::Ordering;

use super::state::{Core, State, flag};
use super::thread;
use crate::error::{Error, Result};
use crate::sys::clock::NOW;
use crate::sys::poller::Shared;

impl State {
    pub(super) fn request_renewal(&mut self) {
        self.needs_renewal = true;
        self.wake_for(NOW);
    }

    /// Opens the poller, unless it is open.
    pub(super) fn reopen(&mut self) -> Result<()> {
        if self.is_unopened { self.renew() } else { Ok(()) }
    }

    /// For a watcher that needs the poller. A forked child leaves the opening to its first turn.
    #[inline]
    pub(super) fn need_poller(&mut self) -> Result<()> {
        if self.is_unopened && !self.needs_renewal { self.renew() } else { Ok(()) }
    }

    /// Whether all that can end the loop's sleep is a deadline or a listener's wake.
    pub(super) fn has_nothing_to_poll(&self) -> bool {
        self.is_unopened && !self.needs_renewal && self.counters.entries.is_empty()
    }

    /// Replaces the poller's kernel state. Nobody may be polling.
    #[cold]
    pub(super) fn renew(&mut self) -> Result<()> {
        let failed = |error| Error::io("cannot open a poller for the loop", error);
        self.poller.notifier().renew().map_err(failed)?;
        self.poller.renew().map_err(failed)?;
        (self.needs_renewal, self.is_unopened) = (false, false);
        self.renewals += 1;
        self.register_all();
        // The old poller may have swallowed a notification, and hosts still watch the old descriptor.
        self.renew_counters();
        self.request_turn();
        Ok(())
    }
}

impl Core {
    /// Opens the poller of a loop that has had no need of one yet.
    #[track_caller]
    pub(crate) fn open(&self) -> Result<()> {
        let site = std::panic::Location::caller();
        self.lock().need_poller().map_err(|error| error.with_location(site))
    }

    pub(crate) fn has_nothing_to_poll(&self) -> bool {
        self.lock().has_nothing_to_poll()
    }

    /// Ends the loop for good: its host has gone.
    pub(crate) fn close(&self, why: Error) {
        let mut state = self.lock();
        let unserved = self.unserved_error(&mut state);
        state.closed.get_or_insert(why);
        state.remove_all(|_| true);
        state.end_runs();
        state.interrupt_poll();
        state.wake_listeners(&|_| true);
        drop(state);
        if let Some(error) = unserved {
            self.report(error);
        }
        self.release_host();
    }

    /// Why the loop has been closed.
    pub(crate) fn closed(&self) -> Option<Error> {
        self.lock().closed.clone()
    }

    /// Whether nothing will serve its callbacks again.
    pub(crate) fn has_ended(&self) -> bool {
        !self.is_driven() && (self.handles.load(Ordering::Acquire) == 0 || self.closed().is_some())
    }

    /// The last `Loop` is gone.
    pub(super) fn unreference(&self) {
        let mut state = self.lock();
        if self.is_driven() {
            state.unreferenced = true;
            state.request_turn();
        } else {
            let unserved = self.unserved_error(&mut state);
            // Nobody could run the callbacks again. Futures and streams can serve themselves.
            state.remove_all(|flags| flags & (flag::PULL | flag::HIDDEN) == 0);
            state.drop_abandoned_locals(thread::key());
            drop(state);
            if let Some(error) = unserved {
                self.report(error);
            }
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
        let locals = state.slots.matching(|flags| flags & flag::LOCAL != 0);
        for index in locals {
            state.note_drop(index);
        }
        state.remove_all(|flags| flags & flag::LOCAL != 0);
        state.drop_abandoned_locals(thread::key());
    }

    /// Changes whenever whoever watches the poller's descriptor must fetch it anew.
    pub(crate) fn renewals(&self) -> u32 {
        self.lock().renewals
    }

    /// A duplicate of the poller's descriptor, and which of its renewals that is.
    pub(crate) fn share_poller(&self) -> Result<(Shared, u32)> {
        let mut state = self.lock();
        state.reopen()?;
        let copy = self.poller.share();
        Ok((
            copy.map_err(|error| Error::io("cannot share the loop's poller", error))?,
            state.renewals,
        ))
    }
}
