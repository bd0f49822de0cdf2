//! Where watchers live: a slab of slots under generation-tagged keys, which shrinks after a burst.

use std::ops::{Index, IndexMut};

use super::key::{Key, List, Map};
use super::slot::{Data, INDEX_BITS, NONE, Slot, WatcherKind, flag};

/// A slab of this many slots, which is under a megabyte, never shrinks.
const SMALL: usize = 1 << 14;
/// A larger one does once no more than one slot in so many is in use.
const SPARSE: usize = 64;

pub(in crate::engine) struct Slots {
    slots: Vec<Slot>,
    /// The slots that were in use beyond the end of `slots` when that was cut.
    outliers: Map<u32, Slot>,
    /// What is read in place of a slot that has been cut off.
    cut_off: Slot,
    /// Counts the slots that have been freed. A slot's next key takes its generation from here, so that
    /// cutting the slot off forgets nothing.
    generation: u32,
    vacant: u32,
    len: usize,
}

impl Slots {
    pub(in crate::engine) fn new() -> Self {
        let (outliers, cut_off) = (Map::default(), Slot::vacant(WatcherKind::Task, 0));
        Self { slots: Vec::new(), outliers, cut_off, generation: 0, vacant: NONE, len: 0 }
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
            if !self.outliers.is_empty() {
                self.take_outliers_back();
            }
            index = u32::try_from(self.slots.len()).ok().filter(|len| len >> INDEX_BITS == 0)?;
            // Unlike `push`, this builds it in place.
            let generation = self.generation;
            self.slots.resize_with(index as usize + 1, || Slot::vacant(kind, generation));
        }
        self.len += 1;
        Some(index)
    }

    #[cold]
    fn take_outliers_back(&mut self) {
        while let Some(slot) = self.outliers.remove(&(self.slots.len() as u32)) {
            self.slots.push(slot);
        }
    }

    /// Frees a slot that holds nothing any more.
    #[inline]
    pub(in crate::engine) fn release(&mut self, index: u32) {
        debug_assert!(self[index].callback.is_none() && matches!(self[index].data, Data::Vacant));
        self.len -= 1;
        self.generation = self.generation.wrapping_add(1);
        let Some(slot) = self.slots.get_mut(index as usize) else {
            return self.release_outlier(index);
        };
        (slot.generation, slot.flags, slot.ready) = (self.generation, 0, 0);
        slot.position = std::mem::replace(&mut self.vacant, index);
    }

    #[cold]
    fn release_outlier(&mut self, index: u32) {
        self.outliers.remove(&index);
    }

    /// Whether it holds far more memory than its watchers need.
    #[inline]
    pub(in crate::engine) fn is_sparse(&self) -> bool {
        let room = self.slots.len() + self.outliers.capacity();
        self.len * SPARSE < room && room > SMALL
    }

    /// Keeps as many slots as are in use. Those beyond that which are in use become outliers.
    pub(in crate::engine) fn shrink(&mut self) {
        let (kept, mut in_use) = (self.len.min(self.slots.len()), 0);
        self.vacant = NONE;
        for (index, slot) in (0..).zip(&mut self.slots[..kept]) {
            match slot.is_free() {
                true => slot.position = std::mem::replace(&mut self.vacant, index),
                false => in_use += 1,
            }
        }
        let outliers = self.len - in_use;
        self.outliers.reserve(outliers - self.outliers.len());
        while self.outliers.len() < outliers
            && self.slots.len() > kept
            && let Some(slot) = self.slots.pop()
        {
            if !slot.is_free() {
                self.outliers.insert(self.slots.len() as u32, slot);
            }
        }
        // SAFETY: it only gets shorter. The slots that are left hold nothing, so they need not be read.
        unsafe { self.slots.set_len(kept) };
        self.slots.shrink_to_fit();
        self.outliers.shrink_to_fit();
    }

    #[cold]
    fn outlier(&self, index: u32) -> Option<&Slot> {
        self.outliers.get(&index)
    }

    #[cold]
    fn outlier_mut(&mut self, index: u32) -> &mut Slot {
        self.outliers.get_mut(&index).expect("only a slot that is in use is changed")
    }

    #[inline]
    pub(in crate::engine) fn key(&self, index: u32) -> Key {
        Key::new(index, self[index].generation)
    }

    #[inline]
    pub(in crate::engine) fn find(&self, key: Key) -> Option<u32> {
        let index = key.index();
        let slot = self.slots.get(index as usize).or_else(|| self.outlier(index))?;
        (Key::new(index, slot.generation) == key).then_some(index)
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
        let outliers = self.outliers.iter().map(|(&index, slot)| (index, slot));
        (0..).zip(&self.slots).chain(outliers).filter(move |(_, slot)| in_use(slot))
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
        self.slots.get(index as usize).or_else(|| self.outlier(index)).unwrap_or(&self.cut_off)
    }
}

impl IndexMut<u32> for Slots {
    #[inline]
    fn index_mut(&mut self, index: u32) -> &mut Slot {
        if (index as usize) < self.slots.len() {
            &mut self.slots[index as usize]
        } else {
            self.outlier_mut(index)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_key_finds_nothing_across_a_shrink_and_a_wrap() {
        let mut slots = Slots { generation: u32::MAX - 2, ..Slots::new() };
        let mut stale = Vec::new();
        for _ in 0..6 {
            let index = slots.claim(WatcherKind::Timer).unwrap();
            assert!(stale.iter().all(|&key| slots.find(key).is_none()));
            stale.push(slots.key(index));
            slots.release(index);
            slots.shrink();
            assert!(stale.iter().all(|&key| slots.find(key).is_none()));
        }
    }
}
