//! Tells a program that it has started watchers on a loop which nobody ever served.

use std::time::Duration;

use super::state::{Core, Data, Locked, State, WatcherKind, flag};
use crate::error::{Error, ErrorKind};
use crate::sys::{clock, poller};

/// A loop that is younger than this may simply not have had its first turn yet.
const YOUNG: Duration = Duration::from_millis(20);

impl State {
    fn is_young(&self) -> bool {
        clock::now() - self.clock.turn_start() < clock::nanos(YOUNG)
    }

    /// Whether a turn would fire this watcher or part.
    fn is_due(&self, index: u32) -> bool {
        let slot = &self.slots[index];
        let is_triggered = || match &slot.data {
            Data::Timer { deadline, .. } => *deadline <= self.clock.now(),
            Data::Io { fd, interest, .. } => poller::ready_now(*fd, *interest) != 0,
            Data::Counter { counter, seen } => counter.count() > *seen,
            Data::Compound(compound) => compound.parts.iter().any(|&part| self.is_due(part)),
            Data::Phase => slot.kind == WatcherKind::Idle,
            Data::Manual | Data::Vacant => false,
        };
        slot.has(flag::PENDING) || (slot.has(flag::ACTIVE) && is_triggered())
    }

    /// Remembers a callback watcher that `Loop::run` would have waited for, if it is due.
    fn note_if_due(&mut self, index: u32) {
        let slot = &self.slots[index];
        // A job moves to another loop, or tells its own callback. An embedded loop reports for itself.
        let counts = slot.has(flag::KEEPALIVE)
            && !slot.has(flag::PULL | flag::HIDDEN | flag::PER_PROCESS)
            && slot.kind != WatcherKind::Embed;
        if self.unserved.is_none() && counts && self.is_due(index) {
            self.unserved = Some((slot.kind, self.sites.get(slot.site)));
        }
    }

    /// For a watcher whose handle is dropped, as most are before their loop ends.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn note_drop(&mut self, index: u32) {
        if self.iteration == 0 {
            self.note_early_drop(index);
        }
    }

    #[cold]
    fn note_early_drop(&mut self, index: u32) {
        if !self.is_young() {
            self.note_if_due(index);
        }
    }
}

impl Core {
    /// For a loop that is ending, before its watchers are removed.
    pub(super) fn unserved_error(&self, state: &mut Locked<'_>) -> Option<Error> {
        // A forked child need not serve what it has inherited.
        if state.iteration > 0 || self.is_inherited() || (self.is_driven() && state.is_young()) {
            return None;
        }
        for index in state.slots.matching(|_| true) {
            state.note_if_due(index);
        }
        let (kind, site) = state.unserved.take()?;
        let remedy = match self.is_driven() {
            true => format!("run its {} host, or wait on the loop", self.host_name),
            false => {
                "wait on that thread, as with `Loop::run`; under smol or async-io, first choose \
                 the host with `host::set_model`"
                    .into()
            }
        };
        let cause =
            format!("a loop has ended that nobody ever served, though a {kind:?} watcher was due");
        Some(Error::new(ErrorKind::Closed, cause).with_location(site).with_remedy(remedy))
    }
}
