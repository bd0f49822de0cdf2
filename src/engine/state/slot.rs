//! What a loop knows of one watcher, in 56 bytes.

use std::sync::Arc;

use super::callback::Callback;
use super::event::Compound;
use super::triggers::Repeat;
use crate::sys::cache::prefetch;
use crate::sys::counter::Counter;
use crate::sys::fd::RawFd;

/// Queue entries keep the other bits for a stamp.
pub(in crate::engine) const INDEX_BITS: u32 = 26;
pub(in crate::engine) const NONE: u32 = u32::MAX;

/// The sort of event that a watcher waits for.
///
/// ```
/// use anyevent::{Idle, Source, WatcherKind};
///
/// let watcher = Idle::new().watch(|_| {})?;
/// assert_eq!(watcher.kind(), Some(WatcherKind::Idle));
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum WatcherKind {
    /// See [`Timer`](crate::Timer).
    Timer,
    /// See [`Io`](crate::Io).
    Io,
    /// See [`Signal`](crate::Signal).
    Signal,
    /// See [`Child`](crate::Child).
    Child,
    /// See [`Periodic`](crate::Periodic).
    Periodic,
    /// See [`Stat`](crate::Stat).
    Stat,
    /// See [`Idle`](crate::Idle).
    Idle,
    /// See [`Prepare`](crate::Prepare).
    Prepare,
    /// See [`Check`](crate::Check).
    Check,
    /// See `Fork`, which only Unix has.
    Fork,
    /// See [`Wakeup`](crate::Wakeup).
    Wakeup,
    /// See [`Embed`](crate::Embed).
    Embed,
    /// A future given to [`spawn`](crate::spawn), or a fiber.
    Task,
}

/// Why a watcher fired.
pub(crate) mod ready {
    pub(crate) use crate::sys::poller::{READ, WRITE};
    pub(crate) const TIMER: u8 = 4;
    pub(crate) const COUNTER: u8 = 8;
    /// A phase of the turn came, or the crate asked the watcher to look again.
    pub(crate) const RECHECK: u8 = 16;
    /// The program made the event up.
    pub(crate) const FED: u8 = 32;
    pub(crate) const ERROR: u8 = 64;
}

/// A slot is in at most one of `PENDING` and `DEFERRED`, and `PENDING` excludes `BUSY`.
pub(in crate::engine) mod flag {
    /// Linked into the timer heap, the descriptor table or a list, at `Slot::position`.
    pub(crate) const ACTIVE: u16 = 1;
    /// Has a live entry in the queue.
    pub(crate) const PENDING: u16 = 1 << 1;
    /// Its callback is on some stack, and so not in the slot.
    pub(crate) const RUNNING: u16 = 1 << 2;
    /// Its last event has not been consumed.
    pub(crate) const HELD: u16 = 1 << 3;
    /// Fired while `BUSY`, and is queued when that ends.
    pub(crate) const DEFERRED: u16 = 1 << 4;
    /// Its descriptor was ready or its phase came while `BUSY`, and it is left out until that ends.
    pub(crate) const MUTED: u16 = 1 << 5;
    /// No handle owns it: it is freed once it has nothing left to do.
    pub(crate) const DETACHED: u16 = 1 << 6;
    pub(crate) const KEEPALIVE: u16 = 1 << 7;
    /// Its callback is not `Send`.
    pub(crate) const LOCAL: u16 = 1 << 8;
    /// Backs a future or stream: each event leaves it `HELD`.
    pub(crate) const PULL: u16 = 1 << 9;
    /// One of the crate's internal watchers, which listings leave out.
    pub(crate) const HIDDEN: u16 = 1 << 10;
    /// One trigger of a compound watcher, which fires in its stead.
    pub(crate) const PART: u16 = 1 << 11;
    /// Removed while `RUNNING`, and freed when that ends.
    pub(crate) const REMOVED: u16 = 1 << 12;
    /// Stopped or changed since its last event left the queue. The program must not get that event.
    pub(crate) const WITHDRAWN: u16 = 1 << 13;
    /// Works for a job of this process, and so stops in a forked child.
    pub(crate) const PER_PROCESS: u16 = 1 << 14;
    /// Its callback polls a spawned future.
    pub(crate) const FUTURE: u16 = 1 << 15;

    pub(crate) const BUSY: u16 = RUNNING | HELD;
}

pub(in crate::engine) enum Data {
    Vacant,
    /// `first` is a delay, or a deadline if `absolute`. `order` breaks ties between deadlines.
    Timer {
        deadline: u64,
        first: u64,
        order: u32,
        absolute: bool,
        repeat: Repeat,
    },
    Io {
        owner: Option<Callback>,
        fd: RawFd,
        interest: u8,
    },
    Counter {
        counter: Arc<Counter>,
        seen: u64,
    },
    /// Fired by the phase of the turn that its kind names.
    Phase,
    /// Fired only by hand.
    Manual,
    Compound(Box<Compound>),
}

pub(in crate::engine) struct Slot {
    pub(in crate::engine) callback: Option<Callback>,
    pub(in crate::engine) data: Data,
    pub(in crate::engine) generation: u32,
    /// The place in whatever it is linked into, or the next vacant slot.
    pub(in crate::engine) position: u32,
    pub(in crate::engine) flags: u16,
    /// An index into `Sites`.
    pub(in crate::engine) site: u16,
    pub(in crate::engine) ready: u8,
    pub(in crate::engine) priority: i8,
    /// Tells the live queue entry from those that were cancelled.
    pub(in crate::engine) stamp: u8,
    pub(in crate::engine) kind: WatcherKind,
}

#[cfg(target_pointer_width = "64")]
const _: () = assert!(size_of::<Slot>() == 56);

impl Slot {
    #[inline]
    pub(super) fn vacant(kind: WatcherKind, generation: u32) -> Self {
        Self {
            callback: None,
            data: Data::Vacant,
            generation,
            position: NONE,
            flags: 0,
            site: 0,
            ready: 0,
            priority: 0,
            stamp: 0,
            kind,
        }
    }

    /// A slot whose watcher was removed in its callback has no data, and is not free yet.
    #[inline]
    pub(super) fn is_free(&self) -> bool {
        matches!(self.data, Data::Vacant) && self.flags == 0
    }

    #[inline]
    pub(in crate::engine) fn has(&self, any_of: u16) -> bool {
        self.flags & any_of != 0
    }

    /// Gives it its data, for it has none.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn fill(&mut self, make: impl FnOnce() -> Data) {
        debug_assert!(matches!(self.data, Data::Vacant));
        // This builds the value in place, and spares the hot path a call to drop nothing.
        std::mem::forget(std::mem::replace(&mut self.data, make()));
    }

    /// Brings it into the cache. It may lie across two lines.
    #[inline]
    pub(in crate::engine) fn fetch(&self) {
        let start = std::ptr::from_ref(self).cast::<u8>();
        prefetch(start);
        prefetch(start.wrapping_add(size_of::<Self>() - 1));
    }

    #[inline]
    pub(in crate::engine) fn set(&mut self, flags: u16, on: bool) {
        self.flags = if on { self.flags | flags } else { self.flags & !flags };
    }
}
