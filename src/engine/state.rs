//! Everything behind a loop's mutex.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::Waker;

use smallvec::SmallVec;

use super::callback::Callback;
use super::clock::Clock;
use super::compound::Live;
use super::counters::Counters;
use super::fds::Fds;
use super::owner::Ownership;
use super::queue::Queue;
use super::runs::RunState;
use super::slot::{List, Sites, Slots, WatcherKind};
use super::timers::Timers;
use crate::error::Error;
use crate::sys::fork::Process;
use crate::sys::poller::{Events, Poller};

/// Something to do after unlocking, because it runs foreign code or a system call.
pub(super) enum Deferred {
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
}

pub(super) struct State {
    pub(super) deferred: SmallVec<[Deferred; 2]>,
    pub(super) poller: Arc<Poller>,
    pub(super) clock: Clock,
    pub(super) ownership: Ownership,

    pub(super) slots: Slots,
    pub(super) sites: Sites,
    /// The compound watcher of each part.
    pub(super) owners: HashMap<u32, u32>,
    /// The cause of each `ready::ERROR`.
    pub(super) errors: HashMap<u32, Error>,
    /// How many watchers are active and keep `Loop::run` running.
    pub(super) keepalive: usize,

    pub(super) timers: Timers,
    pub(super) fds: Fds,
    pub(super) counters: Counters,
    pub(super) phases: Phases,
    pub(super) queue: Queue,

    /// How many polls have begun.
    pub(super) iteration: u64,
    /// How many turns are on the owner's stack.
    pub(super) depth: u32,
    /// The prepare watchers have run for the coming poll.
    pub(super) prepared: bool,
    /// The coming poll must not block.
    pub(super) skip_sleep: bool,
    /// A poll has begun whose events are not collected yet.
    pub(super) poll_in_flight: bool,
    /// The last poll found ready descriptors, which a host's edge-triggered reactor will not repeat.
    pub(super) saw_io: bool,
    pub(super) events: Events,
    pub(super) io_collect: u64,
    pub(super) timeout_collect: u64,
    pub(super) runs: Vec<RunState>,

    pub(super) process: Process,
    /// The poller is the parent's, or reports a descriptor that cannot be deleted.
    pub(super) needs_renewal: bool,
    /// The same, for the notifier.
    pub(super) notifier_is_shared: bool,
    /// How many times the poller was renewed.
    pub(super) renewals: u32,
    /// The last `Loop` is gone, so the host's driver ends with the last watcher.
    pub(super) unreferenced: bool,
    /// Why nothing can be started any more.
    pub(super) closed: Option<Error>,
}

impl State {
    pub(super) fn new(poller: Arc<Poller>) -> Self {
        let mut clock = Clock::default();
        clock.start_turn();
        Self {
            deferred: SmallVec::new(),
            poller,
            clock,
            ownership: Ownership::default(),
            slots: Slots::new(),
            sites: Sites::default(),
            owners: HashMap::new(),
            errors: HashMap::new(),
            keepalive: 0,
            timers: Timers::default(),
            fds: Fds::default(),
            counters: Counters::default(),
            phases: Phases::default(),
            queue: Queue::default(),
            iteration: 0,
            depth: 0,
            prepared: false,
            skip_sleep: false,
            poll_in_flight: false,
            saw_io: false,
            events: Events::default(),
            io_collect: 0,
            timeout_collect: 0,
            runs: Vec::new(),
            process: Process::current(),
            needs_renewal: false,
            notifier_is_shared: false,
            renewals: 0,
            unreferenced: false,
            closed: None,
        }
    }
}

/// The active watchers that the turn itself fires.
#[derive(Default)]
pub(super) struct Phases {
    pub(super) fork: List,
    pub(super) prepare: List,
    pub(super) check: List,
    pub(super) idle: List,
}

impl Phases {
    pub(super) fn of(&mut self, kind: WatcherKind) -> &mut List {
        match kind {
            WatcherKind::Fork => &mut self.fork,
            WatcherKind::Prepare => &mut self.prepare,
            WatcherKind::Check => &mut self.check,
            _ => &mut self.idle,
        }
    }
}
