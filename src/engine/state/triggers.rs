//! The tables that active watchers are linked into.

use std::sync::Arc;

use super::key::{Key, List, Map};
use crate::sys::counter::{Changed, Listener};
use crate::sys::fd::RawFd;

#[derive(Clone, Copy, Eq, PartialEq)]
pub(in crate::engine) enum Repeat {
    No,
    /// The interval is the first delay.
    Same,
    /// The interval is in `Timers::intervals`, which keeps the common slot small.
    Other,
}

#[derive(Default)]
pub(in crate::engine) struct Timers {
    pub(in crate::engine) heap: Heap,
    /// Timers with no delay, started while the heap was empty: they need no clock and no sorting.
    /// Their deadline is `NOW`, and a stopped one leaves `NONE` behind.
    pub(in crate::engine) soon: Vec<u32>,
    pub(in crate::engine) soon_live: usize,
    /// Timers that were brought forward. In a large heap each move misses the cache, and the misses
    /// of a batch overlap. A slot in here may have been stopped or reused since.
    pub(in crate::engine) advanced: Vec<u32>,
    /// Touches that have yet to take effect, each with its delay.
    pub(in crate::engine) touched: Vec<(Key, u64)>,
    pub(in crate::engine) intervals: Map<u32, u64>,
    pub(in crate::engine) starts: u32,
}

#[derive(Default)]
pub(in crate::engine) struct Heap(pub(in crate::engine) Vec<HeapEntry>);

#[derive(Clone, Copy)]
pub(in crate::engine) struct HeapEntry {
    pub(in crate::engine) deadline: u64,
    pub(in crate::engine) order: u32,
    pub(in crate::engine) index: u32,
}

#[derive(Default)]
pub(in crate::engine) struct FdEntry {
    pub(in crate::engine) watchers: List,
    /// How many unmuted watchers want each direction.
    pub(in crate::engine) readers: u32,
    pub(in crate::engine) writers: u32,
    /// The poll that was under way when a watcher last began to listen. What that poll says may be
    /// older than the watcher, or be about an earlier file with this number; the next one repeats
    /// whatever still holds.
    pub(in crate::engine) outdated_poll: u32,
    pub(in crate::engine) registered: u8,
    pub(in crate::engine) always_ready: bool,
    /// It is in `Fds::restarted`.
    pub(in crate::engine) is_restarted: bool,
}

#[derive(Default)]
pub(in crate::engine) struct Fds {
    pub(in crate::engine) table: Vec<FdEntry>,
    /// Those the kernel cannot poll and somebody wants, in order.
    pub(in crate::engine) always_ready: Vec<RawFd>,
    /// Those to register again before the next poll.
    pub(in crate::engine) restarted: Vec<RawFd>,
}

pub(in crate::engine) struct CounterEntry {
    pub(in crate::engine) listener: Listener,
    pub(in crate::engine) members: List,
}

pub(in crate::engine) struct Counters {
    /// By the counter's address.
    pub(in crate::engine) entries: Map<usize, CounterEntry>,
    pub(in crate::engine) changed: Arc<Changed>,
}
