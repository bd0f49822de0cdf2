//! Everything behind a loop's mutex.

use std::sync::{Arc, Weak};
use std::task::Waker;

use smallvec::SmallVec;

use super::callback::Callback;
use super::clock::Clock;
use super::core::Core;
use super::event::{Live, WatcherRef};
use super::key::{Key, List, Map};
use super::mailbox::Mailbox;
use super::ownership::Ownership;
use super::queue::Queue;
use super::runs::RunState;
use super::sites::Sites;
use super::slot::WatcherKind;
use super::slots::Slots;
use super::triggers::{Counters, Fds, Timers};
use crate::error::{Error, Site};
use crate::sys::counter::Changed;
use crate::sys::fork::Process;
use crate::sys::poller::{self, Events, Poller};

/// Something to do after unlocking, because it runs foreign code or a system call.
pub(in crate::engine) enum Deferred {
    Wake(Waker),
    DropWaker(Waker),
    DropCallback(Callback),
    DropShared(Live),
    /// Interrupt the poll.
    InterruptPoll,
    /// Tell threads that wait for a callback's end or to acquire the loop.
    WakeSleepers,
    /// The last local watcher has gone.
    Unpin,
    UpdateStandIns,
}

pub(in crate::engine) struct State {
    /// The one that it is in.
    pub(super) core: Weak<Core>,
    pub(in crate::engine) deferred: SmallVec<[Deferred; 2]>,
    pub(in crate::engine) poller: Arc<Poller>,
    pub(in crate::engine) clock: Clock,
    pub(in crate::engine) ownership: Ownership,

    pub(in crate::engine) slots: Slots,
    pub(in crate::engine) sites: Sites,
    /// The compound watcher of each part.
    pub(in crate::engine) owners: Map<u32, u32>,
    /// The cause of each `ready::ERROR`.
    pub(in crate::engine) errors: Map<u32, Error>,
    /// One for each future or stream that has had an event or a poll.
    pub(in crate::engine) mailboxes: Map<Key, Mailbox>,
    /// Local callbacks that another thread has let go of.
    pub(in crate::engine) abandoned_locals: Vec<Callback>,
    /// How many watchers are active and keep `Loop::run` running.
    pub(in crate::engine) keepalive: usize,

    pub(in crate::engine) timers: Timers,
    pub(in crate::engine) fds: Fds,
    pub(in crate::engine) counters: Counters,
    pub(in crate::engine) phases: Phases,
    pub(in crate::engine) queue: Queue,

    /// How many polls have begun.
    pub(in crate::engine) iteration: u64,
    /// How many turns are on the owner's stack.
    pub(in crate::engine) depth: u32,
    /// The prepare watchers have run for the coming poll.
    pub(in crate::engine) prepared: bool,
    /// The coming poll must not block.
    pub(in crate::engine) skip_sleep: bool,
    /// A task has woken itself since the last poll, to let others go first.
    pub(in crate::engine) has_yielded: bool,
    /// A poll has begun whose events are not collected yet.
    pub(in crate::engine) poll_in_flight: bool,
    /// The last poll found ready descriptors, which a host's edge-triggered reactor will not repeat.
    pub(in crate::engine) saw_io: bool,
    pub(in crate::engine) events: Events,
    pub(in crate::engine) io_collect: u64,
    pub(in crate::engine) timeout_collect: u64,
    pub(in crate::engine) runs: Vec<RunState>,
    /// One on each hosted loop that this one is attached to.
    pub(in crate::engine) stand_ins: Vec<WatcherRef>,

    pub(in crate::engine) process: Process,
    /// The poller is the parent's, or reports a descriptor that cannot be deleted.
    pub(in crate::engine) needs_renewal: bool,
    /// The poller has not been needed yet, or a fork has closed it. So nobody can be polling.
    pub(in crate::engine) is_unopened: bool,
    /// How many times the poller was renewed.
    pub(in crate::engine) renewals: u32,
    /// The last `Loop` is gone, so the host's driver ends with the last watcher.
    pub(in crate::engine) unreferenced: bool,
    /// The first watcher that went, while it was due, before the first turn.
    pub(in crate::engine) unserved: Option<(WatcherKind, Site)>,
    /// Why nothing can be started any more.
    pub(in crate::engine) closed: Option<Error>,
}

impl State {
    pub(in crate::engine) fn new(core: Weak<Core>, poller: Arc<Poller>) -> Self {
        let mut clock = Clock::default();
        clock.start_turn();
        let changed = Changed::new(poller.notifier().clone());
        Self {
            core,
            deferred: SmallVec::new(),
            poller,
            clock,
            ownership: Ownership::default(),
            slots: Slots::new(),
            sites: Sites::default(),
            owners: Map::default(),
            errors: Map::default(),
            mailboxes: Map::default(),
            abandoned_locals: Vec::new(),
            keepalive: 0,
            timers: Timers::default(),
            fds: Fds::default(),
            counters: Counters { entries: Map::default(), changed },
            phases: Phases::default(),
            queue: Queue::default(),
            iteration: 0,
            depth: 0,
            prepared: false,
            skip_sleep: false,
            has_yielded: false,
            poll_in_flight: false,
            saw_io: false,
            events: Events::default(),
            io_collect: 0,
            timeout_collect: 0,
            runs: Vec::new(),
            stand_ins: Vec::new(),
            process: Process::current(),
            needs_renewal: false,
            is_unopened: poller::STARTS_UNOPENED,
            renewals: 0,
            unreferenced: false,
            unserved: None,
            closed: None,
        }
    }

    /// Gives back the memory that a burst of watchers has left in the tables.
    #[cold]
    pub(in crate::engine) fn shrink(&mut self) {
        self.slots.shrink();
        self.owners.shrink_to_fit();
        self.errors.shrink_to_fit();
        self.mailboxes.shrink_to_fit();
        self.timers.heap.0.shrink_to_fit();
        self.timers.soon.shrink_to_fit();
        self.timers.intervals.shrink_to_fit();
        self.counters.entries.shrink_to_fit();
        let Phases { fork, prepare, check, idle } = &mut self.phases;
        [fork, prepare, check, idle].into_iter().for_each(List::shrink_to_fit);
        self.fds.table.iter_mut().for_each(|entry| entry.watchers.shrink_to_fit());
        self.counters.entries.values_mut().for_each(|entry| entry.members.shrink_to_fit());
        for level in &mut self.queue.levels {
            if level.live == 0 {
                level.popped += level.entries.drain(..).len() as u64;
            }
            level.entries.shrink_to_fit();
        }
    }
}

/// The active watchers that the turn itself fires.
#[derive(Default)]
pub(in crate::engine) struct Phases {
    pub(in crate::engine) fork: List,
    pub(in crate::engine) prepare: List,
    pub(in crate::engine) check: List,
    pub(in crate::engine) idle: List,
}

impl Phases {
    pub(in crate::engine) fn of(&mut self, kind: WatcherKind) -> &mut List {
        match kind {
            WatcherKind::Fork => &mut self.fork,
            WatcherKind::Prepare => &mut self.prepare,
            WatcherKind::Check => &mut self.check,
            _ => &mut self.idle,
        }
    }
}
