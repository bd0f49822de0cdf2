//! Where watchers live: a slab of 56-byte slots under generation-tagged keys.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::callback::Callback;
use super::event::Compound;
use super::key::{Key, List};
use super::triggers::Repeat;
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
    /// Its descriptor was ready while `BUSY`, and is left out of the poll until that ends.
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
    pub(in crate::engine) fn has(&self, any_of: u16) -> bool {
        self.flags & any_of != 0
    }

    /// Brings it into the cache. It may lie across two lines.
    #[inline]
    pub(in crate::engine) fn fetch(&self) {
        std::hint::black_box((
            self.callback.is_some(),
            matches!(self.data, Data::Vacant),
            self.flags,
        ));
    }

    #[inline]
    pub(in crate::engine) fn set(&mut self, flags: u16, on: bool) {
        self.flags = if on { self.flags | flags } else { self.flags & !flags };
    }
}

pub(in crate::engine) struct Slots {
    slots: Vec<Slot>,
    vacant: u32,
    len: usize,
}

impl Slots {
    pub(in crate::engine) fn new() -> Self {
        Self { slots: Vec::new(), vacant: NONE, len: 0 }
    }

    pub(in crate::engine) fn len(&self) -> usize {
        self.len
    }

    /// Claims a slot with no data and no flags, or none if every index is taken.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn claim(&mut self, kind: WatcherKind) -> Option<u32> {
        let mut index = self.vacant;
        if let Some(slot) = self.slots.get_mut(index as usize) {
            self.vacant = slot.position;
            slot.kind = kind;
        } else {
            index = u32::try_from(self.slots.len()).ok().filter(|len| len >> INDEX_BITS == 0)?;
            self.slots.push(Slot {
                callback: None,
                data: Data::Vacant,
                generation: 0,
                position: NONE,
                flags: 0,
                site: 0,
                ready: 0,
                priority: 0,
                stamp: 0,
                kind,
            });
        }
        self.len += 1;
        Some(index)
    }

    /// Frees a slot that holds nothing any more.
    #[inline]
    pub(in crate::engine) fn release(&mut self, index: u32) {
        let slot = &mut self.slots[index as usize];
        debug_assert!(slot.callback.is_none() && matches!(slot.data, Data::Vacant));
        slot.generation = slot.generation.wrapping_add(1);
        slot.flags = 0;
        slot.ready = 0;
        slot.position = self.vacant;
        self.vacant = index;
        self.len -= 1;
    }

    #[inline]
    pub(in crate::engine) fn key(&self, index: u32) -> Key {
        Key::new(index, self[index].generation)
    }

    #[inline]
    pub(in crate::engine) fn find(&self, key: Key) -> Option<u32> {
        (self.key(key.index()) == key).then_some(key.index())
    }

    /// As `find`, for a watcher that can still be started.
    #[inline]
    pub(in crate::engine) fn find_usable(&self, key: Key) -> Option<u32> {
        self.find(key)
            .filter(|&index| self[index].callback.is_some() || self[index].has(flag::RUNNING))
    }

    /// Every watcher, without the parts of compound ones.
    pub(in crate::engine) fn watchers(&self) -> impl Iterator<Item = (u32, &Slot)> {
        let in_use = |slot: &Slot| !matches!(slot.data, Data::Vacant) && !slot.has(flag::PART);
        (0..).zip(&self.slots).filter(move |(_, slot)| in_use(slot))
    }

    /// The watchers whose flags pass `test`.
    pub(in crate::engine) fn matching(&self, test: fn(u16) -> bool) -> Vec<u32> {
        let mut matching = Vec::new();
        for (index, slot) in self.watchers() {
            if test(slot.flags) {
                matching.push(index);
            }
        }
        matching
    }

    /// Appends a slot to a list that it can leave in constant time.
    #[inline]
    pub(in crate::engine) fn join(&mut self, list: &mut List, index: u32) {
        self[index].position = list.len() as u32;
        list.push(index);
    }

    #[inline]
    pub(in crate::engine) fn leave(&mut self, list: &mut List, index: u32) {
        let position = self[index].position;
        list.swap_remove(position as usize);
        if let Some(&moved) = list.get(position as usize) {
            self[moved].position = position;
        }
    }
}

impl Index<u32> for Slots {
    type Output = Slot;

    #[inline]
    fn index(&self, index: u32) -> &Slot {
        &self.slots[index as usize]
    }
}

impl IndexMut<u32> for Slots {
    #[inline]
    fn index_mut(&mut self, index: u32) -> &mut Slot {
        &mut self.slots[index as usize]
    }
}
