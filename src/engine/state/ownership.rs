//! Which thread owns a loop, and who sleeps or waits for it.

use std::task::Waker;

use super::key::{Key, ThreadKey};

/// What a listener is woken for, once.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(in crate::engine) enum When {
    /// Work falls due before this time.
    Before(u64),
    /// The owner releases the loop.
    Released,
    /// The loop gets its first watcher.
    Populated,
}

pub(in crate::engine) struct Listener {
    /// The address of something that the listener owns.
    pub(in crate::engine) id: usize,
    pub(in crate::engine) waker: Waker,
    pub(in crate::engine) when: When,
}

#[derive(Default)]
pub(in crate::engine) struct Ownership {
    pub(in crate::engine) owner: Option<ThreadKey>,
    pub(in crate::engine) holds: u32,
    /// Threads in `acquire`, which go first.
    pub(in crate::engine) acquirers: u32,
    /// Threads in `Locked::sleep`.
    pub(in crate::engine) sleepers: u32,

    pub(in crate::engine) pin: Option<ThreadKey>,
    /// Local callbacks in slots, on the stack, or in `State::abandoned_locals`.
    pub(in crate::engine) locals: usize,
    pub(in crate::engine) has_had_locals: bool,
    /// While there are any, no other thread than `pin` makes even one call. See `Core::reserve`.
    pub(in crate::engine) reservations: usize,
    /// Watchers that fired while the owner could not call them: local ones of another thread, or any
    /// while `is_withholding`.
    pub(in crate::engine) withheld: Vec<Key>,
    /// The owner calls only the watchers of futures and streams, and the task in `spared`.
    pub(in crate::engine) is_withholding: bool,
    pub(in crate::engine) spared: Option<Key>,

    /// The progress that the loop had made when it was last marked as unserved.
    pub(in crate::engine) unserved_at: Option<u64>,

    /// The last thread that was about to fork. In a child, it is the only one that has come along.
    pub(in crate::engine) forker: Option<ThreadKey>,
    /// A thread that is about to fork waits for the running callback to end.
    pub(in crate::engine) must_pause: bool,
    /// The owner waits, between two callbacks, for that fork to be over.
    pub(in crate::engine) is_paused: bool,

    /// While the owner sleeps and has not been notified: when its next work was due. Else `NOW`.
    pub(in crate::engine) asleep_until: u64,
    pub(in crate::engine) listeners: Vec<Listener>,
    /// Nobody sleeps past this, so later work needs no wake-up. It may be too high.
    pub(in crate::engine) latest_sleep: u64,
}
