//! The queue of pending events.

use std::collections::VecDeque;

/// Fork watchers, then prepare watchers, then for each priority its checks and its other events.
pub(in crate::engine) const LEVELS: usize = 12;

/// An entry is a slot's index and stamp. Cancelling changes the stamp and leaves the entry.
#[derive(Default)]
pub(in crate::engine) struct Level {
    pub(in crate::engine) entries: VecDeque<u32>,
    pub(in crate::engine) live: usize,
    /// How many entries have ever left the front.
    pub(in crate::engine) popped: u64,
}

#[derive(Default)]
pub(in crate::engine) struct Queue {
    pub(in crate::engine) levels: [Level; LEVELS],
    /// The levels that have live entries.
    pub(in crate::engine) occupied: u16,
}
