//! A four-way heap of deadlines. Each slot records its position, so removal needs no search.

use crate::engine::state::{Heap, HeapEntry, Slots};
use crate::sys::cache::prefetch;

const WAYS: usize = 4;

impl HeapEntry {
    #[inline]
    fn precedes(&self, other: &Self) -> bool {
        // `order` wraps.
        self.deadline < other.deadline
            || (self.deadline == other.deadline
                && (self.order.wrapping_sub(other.order) as i32) < 0)
    }
}

impl Heap {
    #[inline]
    pub(in crate::engine) fn first(&self) -> Option<HeapEntry> {
        self.0.first().copied()
    }

    #[inline]
    pub(in crate::engine) fn get(&self, position: u32) -> HeapEntry {
        self.0[position as usize]
    }

    /// Brings into the cache what a rise from `position` reads first. Any position will do.
    #[inline]
    pub(in crate::engine) fn fetch(&self, position: u32) {
        let parent = |at: usize| at.saturating_sub(1) / WAYS;
        let at = position as usize;
        for at in [at, parent(at), parent(parent(at))] {
            prefetch(self.0.as_ptr().wrapping_add(at));
        }
    }

    pub(in crate::engine) fn push(&mut self, slots: &mut Slots, entry: HeapEntry) {
        self.0.push(entry);
        self.rise(slots, self.0.len() - 1, entry);
    }

    pub(in crate::engine) fn remove(&mut self, slots: &mut Slots, position: u32) {
        if let Some(last) = self.0.pop().filter(|_| (position as usize) < self.0.len()) {
            self.replace(slots, position, last);
        }
    }

    pub(in crate::engine) fn replace(
        &mut self,
        slots: &mut Slots,
        position: u32,
        entry: HeapEntry,
    ) {
        if entry.precedes(&self.get(position)) {
            self.rise(slots, position as usize, entry);
        } else {
            self.sink(slots, position as usize, entry);
        }
    }

    fn rise(&mut self, slots: &mut Slots, mut at: usize, entry: HeapEntry) {
        while at > 0 && entry.precedes(&self.0[(at - 1) / WAYS]) {
            let parent = (at - 1) / WAYS;
            self.put(slots, at, self.0[parent]);
            at = parent;
        }
        self.put(slots, at, entry);
    }

    fn sink(&mut self, slots: &mut Slots, mut at: usize, entry: HeapEntry) {
        loop {
            let children = at * WAYS + 1..self.0.len().min(at * WAYS + 1 + WAYS);
            match children.reduce(|a, b| if self.0[b].precedes(&self.0[a]) { b } else { a }) {
                Some(child) if self.0[child].precedes(&entry) => {
                    self.put(slots, at, self.0[child]);
                    at = child;
                }
                _ => return self.put(slots, at, entry),
            }
        }
    }

    #[inline]
    fn put(&mut self, slots: &mut Slots, at: usize, entry: HeapEntry) {
        self.0[at] = entry;
        slots[entry.index].position = at as u32;
    }
}
