//! A watcher's life cycle: added, started, stopped, changed and removed.

use std::sync::Arc;

use crate::engine::state::{
    Callback, Compound, Data, Deferred, List, Recipe, Repeat, State, ThreadKey, WatcherKind, When,
    flag, ready,
};
use crate::engine::thread;
use crate::engine::trigger::timers::First;
use crate::engine::turn::queue::MAX_PRIORITY;
use crate::error::{Error, ErrorKind, Result, Site};
use crate::sys::clock::NOW;
use crate::sys::fd::RawFd;

/// What makes a watcher fire.
pub(crate) enum Trigger {
    /// An interval of zero means none.
    Timer {
        first: First,
        interval: u64,
    },
    Io {
        owner: Callback,
        fd: RawFd,
        interest: u8,
    },
    Phase,
    Manual,
    Compound(Arc<dyn Recipe>),
}

/// Who consumes a watcher's events.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Role {
    Callback,
    /// A future or stream, which asks for each event.
    Pull,
    /// The crate itself.
    Internal,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    pub(crate) priority: i8,
    pub(crate) keepalive: bool,
    pub(crate) start: bool,
    pub(crate) role: Role,
    /// It stops in a forked child.
    pub(crate) per_process: bool,
    pub(crate) polls_future: bool,
}

impl Options {
    pub(crate) const DEFAULT: Self = Self {
        priority: 0,
        keepalive: true,
        start: true,
        role: Role::Callback,
        per_process: false,
        polls_future: false,
    };
    pub(crate) const JOB: Self = Self { per_process: true, ..Self::DEFAULT };
    pub(crate) const INTERNAL: Self =
        Self { priority: MAX_PRIORITY, keepalive: false, role: Role::Internal, ..Self::DEFAULT };

    pub(crate) fn clamp_priority(priority: i32) -> i8 {
        priority.clamp((-MAX_PRIORITY).into(), MAX_PRIORITY.into()) as i8
    }
}

pub(in crate::engine) fn too_many() -> Error {
    Error::new(ErrorKind::Overflow, "this loop has 67 million watchers and can take no more")
        .with_remedy("spread them over several loops")
}

impl State {
    /// Makes an empty slot for a watcher.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn add(&mut self, kind: WatcherKind, options: Options, site: Site) -> Result<u32> {
        if let Some(closed) = &self.closed {
            return Err(closed.clone());
        }
        let index = self.slots.claim(kind).ok_or_else(too_many)?;
        let site = self.sites.number(site);
        let slot = &mut self.slots[index];
        (slot.site, slot.priority) = (site, options.priority);
        let flag_if = |on, flag| if on { flag } else { 0 };
        slot.flags = flag_if(options.role == Role::Pull, flag::PULL)
            | flag_if(options.role == Role::Internal, flag::HIDDEN)
            | flag_if(options.keepalive, flag::KEEPALIVE)
            | flag_if(options.per_process, flag::PER_PROCESS)
            | flag_if(options.polls_future, flag::FUTURE);
        if self.slots.len() == 1 && !self.ownership.listeners.is_empty() {
            self.wake_listeners(&|when| when == When::Populated);
        }
        Ok(index)
    }

    /// Gives an inactive slot, which has none, its trigger.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn set_trigger(&mut self, index: u32, trigger: Trigger) {
        match trigger {
            Trigger::Timer { first, interval } => self.set_timer(index, first, interval),
            Trigger::Io { owner, fd, interest } => {
                self.slots[index].fill(|| Data::Io { owner: Some(owner), fd, interest })
            }
            Trigger::Phase => self.slots[index].fill(|| Data::Phase),
            Trigger::Manual => self.slots[index].fill(|| Data::Manual),
            Trigger::Compound(recipe) => {
                let compound = Compound { recipe, live: None, parts: List::new() };
                self.slots[index].fill(|| Data::Compound(Box::new(compound)));
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn clear_trigger(&mut self, index: u32) {
        match std::mem::replace(&mut self.slots[index].data, Data::Vacant) {
            Data::Io { owner: Some(owner), .. } => self.drop_later(owner),
            Data::Timer { repeat: Repeat::Other, .. } => self.forget_interval(index),
            Data::Compound(compound) => self.deferred.push(Deferred::DropShared(compound.recipe)),
            _ => {}
        }
    }

    /// Starts an inactive slot. A compound one is started by `assemble`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn activate(&mut self, index: u32) -> Result<()> {
        match self.slots[index].data {
            Data::Timer { first, absolute, .. } => {
                let deadline = if absolute { first } else { self.deadline_after(first) };
                self.schedule(index, deadline, false);
            }
            Data::Io { fd, interest, .. } => {
                let attempt = || format!("cannot watch descriptor {fd}");
                self.need_poller().map_err(|error| error.with_context(&attempt()))?;
                self.link_io(index, fd, interest).map_err(|error| Error::io(attempt(), error))?;
            }
            Data::Counter { ref counter, .. } => self.link_counter(index, &counter.clone())?,
            Data::Phase => self.link_phase(index),
            Data::Manual | Data::Compound(_) | Data::Vacant => {}
        }
        self.mark_active(index);
        Ok(())
    }

    fn link_phase(&mut self, index: u32) {
        let kind = self.slots[index].kind;
        self.slots.join(self.phases.of(kind), index);
        match kind {
            // The others have run for the poll that is about to sleep.
            WatcherKind::Prepare if self.prepared && !self.slots[index].has(flag::BUSY) => {
                self.fire(index, ready::RECHECK);
            }
            WatcherKind::Idle => self.wake_for(NOW),
            // Otherwise a wait for one check would last until some other event.
            WatcherKind::Check if self.slots[index].has(flag::PULL) => self.request_turn(),
            _ => {}
        }
    }

    pub(in crate::engine) fn request_turn(&mut self) {
        self.skip_sleep = true;
        self.wake_for(NOW);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn deactivate(&mut self, index: u32) {
        let slot = &self.slots[index];
        if !slot.has(flag::ACTIVE) {
            return;
        }
        match slot.data {
            Data::Io { fd, interest, .. } => self.unlink_io(index, fd, interest),
            _ => self.unlink(index),
        }
        self.mark_inactive(index);
    }

    #[inline(never)]
    fn unlink(&mut self, index: u32) {
        let slot = &self.slots[index];
        match slot.data {
            Data::Timer { .. } => self.unschedule(index),
            Data::Counter { ref counter, .. } => self.unlink_counter(index, &counter.clone()),
            Data::Phase if slot.has(flag::MUTED) => self.slots[index].set(flag::MUTED, false),
            Data::Phase => self.slots.leave(self.phases.of(slot.kind), index),
            Data::Compound(_) => self.disassemble(index),
            Data::Io { .. } | Data::Manual | Data::Vacant => {}
        }
    }

    #[inline]
    pub(in crate::engine) fn mark_active(&mut self, index: u32) {
        let slot = &mut self.slots[index];
        slot.set(flag::ACTIVE, true);
        self.keepalive += usize::from(slot.has(flag::KEEPALIVE));
        if self.keepalive == 1 {
            self.tell_stand_ins();
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn mark_inactive(&mut self, index: u32) {
        let slot = &mut self.slots[index];
        slot.set(flag::ACTIVE, false);
        self.keepalive -= usize::from(slot.has(flag::KEEPALIVE));
        if self.keepalive == 0 {
            if !self.runs.is_empty() {
                self.wake_for(NOW);
            }
            // A callback that is about to run may start another, so a turn tells them at its end.
            if self.depth == 0 || self.poll_in_flight {
                self.tell_stand_ins();
            }
        }
    }

    pub(super) fn set_keepalive(&mut self, index: u32, on: bool) {
        let active = self.slots[index].has(flag::ACTIVE);
        if active {
            self.mark_inactive(index);
        }
        self.slots[index].set(flag::KEEPALIVE, on);
        if active {
            self.mark_active(index);
        }
    }

    /// Deactivates a watcher and forgets its undelivered event.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn halt(&mut self, index: u32) {
        self.deactivate(index);
        self.discard_event(index);
    }

    /// As `halt`, and also takes back an event that has left the queue.
    pub(in crate::engine) fn withdraw(&mut self, index: u32) {
        self.halt(index);
        self.slots[index].set(flag::WITHDRAWN, true);
    }

    /// Stops a watcher against its will, and tells it why.
    pub(in crate::engine) fn fail(&mut self, index: u32, error: Error) {
        self.halt(index);
        self.errors.insert(index, error);
        self.fire(index, ready::ERROR);
    }

    /// Frees a watcher that nobody can start again and that has nothing left to deliver.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn remove_if_done(&mut self, index: u32) {
        const LEFT: u16 = flag::ACTIVE | flag::PENDING | flag::DEFERRED | flag::RUNNING;
        if self.slots[index].flags & (flag::DETACHED | LEFT) == flag::DETACHED {
            self.remove(index);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn remove(&mut self, index: u32) {
        self.halt(index);
        self.clear_trigger(index);
        self.clear_callback(index);
        if self.slots[index].has(flag::PULL) {
            self.wake_reader(index);
        }
        let slot = &mut self.slots[index];
        if slot.has(flag::RUNNING) {
            slot.generation = slot.generation.wrapping_add(1);
            slot.set(flag::REMOVED, true);
        } else {
            self.free(index);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn free(&mut self, index: u32) {
        self.slots.release(index);
        if self.slots.is_sparse() {
            self.shrink();
        }
        if self.unreferenced && self.slots.len() == 0 {
            // The driver's work is over.
            self.request_turn();
        }
    }

    /// Puts a callback into a slot that has none, and is not flagged `LOCAL`. A `local` one must have been counted by `pin`.
    #[inline]
    pub(super) fn set_callback(&mut self, index: u32, callback: Callback, local: bool) {
        let slot = &mut self.slots[index];
        slot.callback = Some(callback);
        if local {
            slot.set(flag::LOCAL, true);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn clear_callback(&mut self, index: u32) {
        let slot = &mut self.slots[index];
        let local = slot.has(flag::LOCAL);
        if let Some(callback) = slot.callback.take() {
            self.dispose(callback, local);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn dispose(&mut self, callback: Callback, local: bool) {
        if !local {
            self.drop_later(callback);
        } else {
            self.dispose_local(callback);
        }
    }

    fn dispose_local(&mut self, callback: Callback) {
        if self.ownership.pin == Some(thread::key()) {
            self.drop_later(callback);
            self.unpin_one();
        } else {
            self.abandoned_locals.push(callback);
            self.request_turn();
        }
    }

    #[inline]
    fn drop_later(&mut self, callback: Callback) {
        if callback.needs_drop() {
            self.deferred.push(Deferred::DropCallback(callback));
        }
    }

    /// Counts one more local callback of `me`. Returns whether it is the first.
    pub(in crate::engine) fn pin(&mut self, me: ThreadKey) -> Result<bool> {
        if self.ownership.pin.is_some_and(|pin| pin != me) {
            let cause = "this loop has local watchers of another thread";
            return Err(Error::new(ErrorKind::InvalidInput, cause)
                .with_remedy("use a `Send` callback, or this thread's own loop"));
        }
        self.ownership.locals += 1;
        self.ownership.has_had_locals = true;
        if self.ownership.owner.is_some_and(|owner| owner != me) {
            self.interrupt_poll();
        }
        Ok(self.ownership.pin.replace(me).is_none())
    }

    pub(super) fn unpin_one(&mut self) {
        self.ownership.locals -= 1;
        if self.ownership.locals == 0 {
            self.ownership.pin = None;
            self.deferred.push(Deferred::Unpin);
            if self.ownership.owner.is_none() {
                self.announce_release();
            }
        }
    }

    /// Drops the local callbacks that other threads let go of, if they are this thread's.
    pub(in crate::engine) fn drop_abandoned_locals(&mut self, me: ThreadKey) {
        while self.ownership.pin == Some(me)
            && let Some(callback) = self.abandoned_locals.pop()
        {
            self.dispose(callback, true);
        }
    }

    /// Opens the loop to all, because its local callbacks' thread will not drop them and no other may.
    /// Returns how many there were.
    pub(in crate::engine) fn leak_locals(&mut self) -> usize {
        let mut leaked = std::mem::take(&mut self.abandoned_locals);
        for index in self.slots.matching(|flags| flags & flag::LOCAL != 0) {
            leaked.extend(self.slots[index].callback.take());
            self.remove(index);
        }
        (self.ownership.pin, self.ownership.locals) = (None, 0);
        self.announce_release();
        leaked.into_iter().map(std::mem::forget).count()
    }

    /// Removes every watcher whose flags are `doomed`. Their callbacks are dropped, and with them
    /// their senders, which is how those who wait find out.
    pub(in crate::engine) fn remove_all(&mut self, doomed: fn(u16) -> bool) {
        for index in self.slots.matching(doomed) {
            self.remove(index);
        }
    }
}
