//! Pending events, in the order in which a turn runs them.

use crate::engine::state::{INDEX_BITS, Queue, Slot, Slots, State, WatcherKind, flag, ready};
use crate::sys::clock::NOW;

pub(in crate::engine) const MAX_PRIORITY: i8 = 2;

/// Masks of levels: those that run before the poll, those after, and the checks among the latter.
pub(super) const BEFORE_POLL: u16 = 0b11;
pub(super) const AFTER_POLL: u16 = !BEFORE_POLL;
const CHECKS: u16 = 0b01_0101_0101 << 2;

#[inline]
fn level_of(slot: &Slot) -> usize {
    match slot.kind {
        WatcherKind::Fork => 0,
        WatcherKind::Prepare => 1,
        kind => {
            2 + 2 * (MAX_PRIORITY - slot.priority) as usize
                + usize::from(kind != WatcherKind::Check)
        }
    }
}

#[inline]
fn entry(index: u32, slot: &Slot) -> u32 {
    index | u32::from(slot.stamp) << INDEX_BITS
}

/// The slot of an entry that is still live.
#[inline]
fn resolve(slots: &Slots, level: usize, found: u32) -> Option<u32> {
    let index = found & ((1 << INDEX_BITS) - 1);
    let slot = &slots[index];
    (slot.has(flag::PENDING) && entry(index, slot) == found && level_of(slot) == level)
        .then_some(index)
}

impl Queue {
    #[inline]
    pub(in crate::engine) fn occupied(&self) -> u16 {
        self.occupied
    }

    /// The highest priority with a pending event, checks aside.
    pub(super) fn highest_priority(&self) -> Option<i8> {
        let events = self.occupied & AFTER_POLL & !CHECKS;
        (events != 0).then(|| MAX_PRIORITY - (events.trailing_zeros() as i8 - 2) / 2)
    }

    /// A mark behind a level's last entry. A batch stops there, so that it always ends.
    #[inline]
    pub(super) fn end(&self, level: usize) -> u64 {
        self.levels[level].popped + self.levels[level].entries.len() as u64
    }

    /// Takes the next pending slot before the mark `end`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn pop(
        &mut self,
        slots: &mut Slots,
        level: usize,
        end: u64,
    ) -> Option<u32> {
        while self.levels[level].popped < end {
            let found = self.levels[level].entries.pop_front()?;
            self.levels[level].popped += 1;
            if let Some(index) = resolve(slots, level, found) {
                self.forget(&mut slots[index], level);
                return Some(index);
            }
        }
        None
    }

    /// The slot that would run next, and its level.
    #[inline]
    pub(super) fn peek(&self, slots: &Slots) -> Option<(u32, usize)> {
        let level = self.occupied.trailing_zeros() as usize;
        let mut entries = self.levels.get(level)?.entries.iter();
        Some((entries.find_map(|&found| resolve(slots, level, found))?, level))
    }

    #[inline]
    fn forget(&mut self, slot: &mut Slot, level: usize) {
        slot.set(flag::PENDING, false);
        slot.stamp = slot.stamp.wrapping_add(1);
        self.levels[level].live -= 1;
        if self.levels[level].live == 0 {
            self.occupied &= !(1 << level);
        }
    }
}

impl State {
    /// Gives a watcher an event. It merges with one that has not been delivered yet.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn fire(&mut self, index: u32, bits: u8) {
        let slot = &mut self.slots[index];
        slot.ready |= bits;
        if slot.has(flag::PENDING | flag::BUSY) {
            return slot.set(flag::DEFERRED, slot.has(flag::BUSY));
        }
        slot.set(flag::PENDING, true);
        let level = level_of(slot);
        self.queue.levels[level].entries.push_back(entry(index, slot));
        self.queue.levels[level].live += 1;
        self.queue.occupied |= 1 << level;
        self.wake_for(NOW);
    }

    /// Takes back a watcher's undelivered event, and returns its bits, or zero if there was none.
    #[inline]
    pub(in crate::engine) fn unqueue(&mut self, index: u32) -> u8 {
        if self.slots[index].has(flag::PENDING | flag::DEFERRED) { self.cancel(index) } else { 0 }
    }

    #[inline(never)]
    fn cancel(&mut self, index: u32) -> u8 {
        let Self { queue, slots, .. } = self;
        let slot = &mut slots[index];
        let bits = std::mem::take(&mut slot.ready);
        slot.set(flag::DEFERRED, false);
        if slot.has(flag::PENDING) {
            let at = level_of(slot);
            queue.forget(slot, at);
            // A loop that nobody serves must not grow with each feed and stop.
            let level = &mut queue.levels[at];
            if level.entries.len() > 2 * level.live + 32 && self.depth == 0 {
                level.entries.retain(|&found| resolve(slots, at, found).is_some());
            }
        }
        bits
    }

    /// As `unqueue`, for an event that nobody will get.
    #[inline]
    pub(in crate::engine) fn discard_event(&mut self, index: u32) -> bool {
        let bits = self.unqueue(index);
        if bits & ready::ERROR != 0 {
            self.errors.remove(&index);
        }
        bits != 0
    }
}
