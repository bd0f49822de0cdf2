//! Timers.
//!
//! A heap entry may be *earlier* than its timer's deadline: putting a timer off, as a timeout does
//! at each sign of life, only writes the slot. The entry is corrected if it ever reaches the top.
//! An entry is *later* only while its timer is listed in `advanced`, which is worked off before
//! anybody looks at the top.
//!
//! A callback's touches only join `touched`. They take effect together, with one reading of the clock,
//! before anything else can see their timers: at the next `Core::lock`, before a timer's callback, and
//! at the end of the turn.

use crate::engine::state::{
    Data, HeapEntry, Key, NONE, Repeat, State, Timers, WatcherKind, flag, ready,
};
use crate::engine::thread;
use crate::sys::clock::{NEVER, NOW};

/// The most that `Timers::advanced` holds, and `Timers::touched`.
const BATCH: usize = 64;

/// When a timer fires first.
#[derive(Clone, Copy, Debug)]
pub(crate) enum First {
    After(u64),
    /// On the real clock.
    At(u64),
}

impl State {
    /// Makes the slot `index` a timer. An interval of zero means none.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn set_timer(&mut self, index: u32, first: First, interval: u64) {
        let (first, absolute) = match first {
            First::After(delay) => (delay, false),
            First::At(deadline) => (self.clock.adopt(deadline), true),
        };
        let repeat = match interval {
            0 => Repeat::No,
            _ if interval == first && !absolute => Repeat::Same,
            _ => {
                self.timers.intervals.insert(index, interval);
                Repeat::Other
            }
        };
        self.slots[index].fill(|| Data::Timer {
            deadline: NEVER,
            first,
            order: 0,
            absolute,
            repeat,
        });
    }

    pub(in crate::engine) fn forget_interval(&mut self, index: u32) {
        self.timers.intervals.remove(&index);
    }

    #[inline]
    pub(in crate::engine) fn interval(&self, index: u32) -> Option<u64> {
        match self.slots[index].data {
            Data::Timer { repeat: Repeat::Same, first, .. } => Some(first),
            Data::Timer { repeat: Repeat::Other, .. } => self.timers.intervals.get(&index).copied(),
            _ => None,
        }
    }

    /// The deadline of a delay that starts now.
    #[inline]
    pub(in crate::engine) fn deadline_after(&mut self, delay: u64) -> u64 {
        if delay == 0 && self.timers.heap.first().is_none() {
            return NOW;
        }
        self.clock.now().saturating_add(delay)
    }

    /// Sets the deadline of a timer, which is `linked` if it has one already.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn schedule(&mut self, index: u32, new: u64, mut linked: bool) {
        let Data::Timer { deadline: old, .. } = self.slots[index].data else { return };
        if linked && (old == NOW || new == NOW) {
            self.unschedule(index);
            linked = false;
        }
        let Self { timers, slots, .. } = self;
        timers.starts = timers.starts.wrapping_add(1);
        let entry = HeapEntry { deadline: new, order: timers.starts, index };
        let slot = &mut slots[index];
        if let Data::Timer { deadline, order, .. } = &mut slot.data {
            (*deadline, *order) = (entry.deadline, entry.order);
        }
        if new == NOW {
            slot.position = timers.soon.len() as u32;
            timers.soon.push(index);
            timers.soon_live += 1;
        } else if !linked {
            timers.heap.push(slots, entry);
        } else if new < old {
            self.note_advanced(index);
        }
        self.wake_for(new);
    }

    #[inline]
    fn note_advanced(&mut self, index: u32) {
        self.timers.advanced.push(index);
        if self.timers.advanced.len() == BATCH {
            self.raise_advanced();
        }
    }

    fn raise_advanced(&mut self) {
        let Self { timers: Timers { heap, advanced, .. }, slots, .. } = self;
        advanced.iter().for_each(|&index| heap.fetch(slots[index].position));
        for index in advanced.drain(..) {
            let slot = &slots[index];
            if let Data::Timer { deadline, order, .. } = slot.data
                && slot.has(flag::ACTIVE)
                && deadline != NOW
                && deadline < heap.get(slot.position).deadline
            {
                heap.replace(slots, slot.position, HeapEntry { deadline, order, index });
            }
        }
    }

    /// The top of the heap, which no timer is due before.
    #[inline]
    fn top(&mut self) -> Option<HeapEntry> {
        if !self.timers.advanced.is_empty() {
            self.raise_advanced();
        }
        self.timers.heap.first()
    }

    #[inline]
    pub(in crate::engine) fn unschedule(&mut self, index: u32) {
        let Self { timers, slots, .. } = self;
        let position = slots[index].position;
        if !matches!(slots[index].data, Data::Timer { deadline: NOW, .. }) {
            return timers.heap.remove(slots, position);
        }
        timers.soon[position as usize] = NONE;
        timers.soon_live -= 1;
        // A loop that nobody serves must not grow with each start and stop.
        if timers.soon.len() > 2 * timers.soon_live + 32 {
            timers.soon.retain(|&index| index != NONE);
            for (position, &index) in (0..).zip(&timers.soon) {
                slots[index].position = position;
            }
        }
    }

    /// Whether a timer with no delay waits for the next turn.
    #[inline]
    pub(in crate::engine) fn has_soon_timer(&self) -> bool {
        self.timers.soon_live > 0
    }

    /// The earliest timer in the heap, with its true deadline.
    #[inline]
    pub(in crate::engine) fn first_timer(&mut self) -> Option<HeapEntry> {
        loop {
            let entry = self.top()?;
            match self.slots[entry.index].data {
                Data::Timer { deadline, order, .. }
                    if order != entry.order || deadline != entry.deadline =>
                {
                    let corrected = HeapEntry { deadline, order, ..entry };
                    self.timers.heap.replace(&mut self.slots, 0, corrected);
                }
                _ => return Some(entry),
            }
        }
    }

    /// Fires every timer that is due at `now`, in order.
    #[inline]
    pub(in crate::engine) fn collect_timers(&mut self, now: u64) {
        if !self.timers.soon.is_empty() {
            self.collect_soon();
        }
        // The top entry is never later than its deadline, so most turns stop at this test.
        while self.top().is_some_and(|entry| entry.deadline <= now)
            && let Some(HeapEntry { deadline, index, .. }) = self.first_timer()
            && deadline <= now
            && deadline != NEVER
        {
            if let Some(interval) = self.interval(index) {
                // The next point of the same grid: no drift, and no burst after a stall.
                let steps = (now - deadline) / interval + 1;
                let next = deadline.saturating_add(steps.saturating_mul(interval));
                // It keeps its `order`, so that equal timers always fire as they were started.
                if let Data::Timer { deadline, .. } = &mut self.slots[index].data {
                    *deadline = next;
                }
            } else {
                self.timers.heap.remove(&mut self.slots, 0);
                self.mark_inactive(index);
            }
            self.fire(self.owner_of(index), ready::TIMER);
        }
    }

    fn collect_soon(&mut self) {
        let mut soon = std::mem::take(&mut self.timers.soon);
        self.timers.soon_live = 0;
        for index in soon.drain(..).filter(|&index| index != NONE) {
            match self.interval(index) {
                Some(interval) => {
                    self.schedule(index, self.clock.now().saturating_add(interval), false);
                }
                None => self.mark_inactive(index),
            }
            self.fire(self.owner_of(index), ready::TIMER);
        }
        // A burst's buffer is given back; an ordinary one is kept.
        if soon.capacity() <= 4096 {
            self.timers.soon = soon;
        }
    }

    /// Starts a timer afresh, to fire after `delay`.
    #[inline]
    pub(in crate::engine) fn restart_timer(&mut self, index: u32, delay: u64) {
        let deadline = self.deadline_after(delay);
        self.restart_timer_at(index, deadline);
    }

    fn restart_timer_at(&mut self, index: u32, deadline: u64) {
        self.unqueue(index);
        let linked = self.slots[index].has(flag::ACTIVE);
        self.slots[index].set(flag::WITHDRAWN, true);
        self.schedule(index, deadline, linked);
        if !linked {
            self.mark_active(index);
        }
    }

    /// As `restart_timer`, if `key` turns out to be a timer's.
    #[inline]
    pub(in crate::engine) fn touch(&mut self, key: Key, delay: u64) {
        self.timers.touched.push((key, delay));
        // Only a callback is sure to be followed by `leave_turn`.
        let is_in_a_callback = self.depth > 0 && self.ownership.owner == Some(thread::key());
        if !is_in_a_callback || self.timers.touched.len() == BATCH {
            self.apply_each_touch();
        }
    }

    #[inline]
    pub(in crate::engine) fn apply_touches(&mut self) {
        if !self.timers.touched.is_empty() {
            self.apply_each_touch();
        }
    }

    #[inline(never)]
    fn apply_each_touch(&mut self) {
        let (now, mut touched) = (self.clock.now(), std::mem::take(&mut self.timers.touched));
        // Fetched together, the slots that are not in the cache cost little more than one.
        touched.iter().for_each(|(key, _)| self.slots[key.index()].fetch());
        for (key, delay) in touched.drain(..) {
            let is_timer = |&index: &u32| self.slots[index].kind == WatcherKind::Timer;
            if let Some(index) = self.slots.find_usable(key).filter(is_timer) {
                self.restart_timer_at(index, now.saturating_add(delay));
            }
        }
        self.timers.touched = touched;
    }

    /// Undoes one step of `depth`.
    #[inline]
    pub(in crate::engine) fn leave_turn(&mut self) {
        self.depth -= 1;
        self.apply_touches();
        self.tell_stand_ins();
    }

    /// When an active watcher's timer, or the timer among its parts, fires next.
    pub(in crate::engine) fn deadline_of(&self, index: u32) -> Option<u64> {
        let slot = &self.slots[index];
        match &slot.data {
            _ if !slot.has(flag::ACTIVE) => None,
            Data::Timer { deadline, .. } => Some(*deadline),
            // Any timer after the first only has it look again.
            Data::Compound(compound) => {
                compound.parts.iter().find_map(|&part| self.deadline_of(part))
            }
            _ => None,
        }
    }
}
