//! Watchers that are assembled from timers, descriptors and counters.
//!
//! Such a watcher fires whenever one of its *parts* does. Its source then decides, outside the lock,
//! whether that is an event: by reaping a child, say, or by comparing a file's attributes.

use std::sync::Arc;

use crate::engine::state::{
    Armed, Compound, Data, Deferred, Key, List, Part, Parts, Recipe, Repeat, State, flag, ready,
};
use crate::engine::watcher::lifecycle::too_many;
use crate::error::Result;
use crate::sys::clock::{NEVER, NOW};

impl State {
    /// The watcher that an event of this slot is for.
    #[inline]
    pub(super) fn owner_of(&self, index: u32) -> u32 {
        if self.slots[index].has(flag::PART) { self.owners[&index] } else { index }
    }

    /// For a part that is being activated: whether its watcher starts, or only replaces its parts.
    pub(super) fn is_first_part(&mut self, index: u32) -> bool {
        self.compound(self.owner_of(index)).is_none_or(|compound| compound.parts.is_empty())
    }

    fn compound(&mut self, index: u32) -> Option<&mut Compound> {
        match &mut self.slots[index].data {
            Data::Compound(compound) => Some(compound),
            _ => None,
        }
    }

    /// Starts a watcher with what `recipe` made, unless it has changed in the meantime.
    pub(in crate::engine) fn assemble(
        &mut self,
        key: Key,
        recipe: &Arc<dyn Recipe>,
        armed: Armed,
    ) -> Result<()> {
        self.deferred.push(Deferred::DropShared(armed.live.clone()));
        let Some(index) = self.slots.find(key) else { return Ok(()) };
        let Some(compound) = self.compound(index) else { return Ok(()) };
        if compound.live.is_some() || !Arc::ptr_eq(&compound.recipe, recipe) {
            return Ok(());
        }
        compound.live = Some(armed.live);
        self.mark_active(index);
        if self.slots[index].ready & ready::RECHECK != 0 {
            // A watcher that this one shares with others had news before the parts were in place.
            self.fire(index, ready::RECHECK);
        }
        self.set_parts(index, armed.parts).inspect_err(|_| self.halt(index))
    }

    /// Replaces the parts, if the watcher has not been stopped since it was given `live`.
    pub(in crate::engine) fn rearm(
        &mut self,
        key: Key,
        live: *const (),
        parts: Parts,
    ) -> Result<()> {
        let Some(index) = self.slots.find(key) else { return Ok(()) };
        match self.compound(index).and_then(|compound| compound.live.as_ref()) {
            Some(current) if Arc::as_ptr(current).cast() == live => self.set_parts(index, parts),
            _ => Ok(()),
        }
    }

    pub(in crate::engine) fn set_parts(&mut self, owner: u32, parts: Parts) -> Result<()> {
        // New before old, so that a descriptor in both costs no system call.
        let mut new = List::new();
        let result = parts.into_iter().try_for_each(|part| {
            let index = self.slots.claim(self.slots[owner].kind).ok_or_else(too_many)?;
            new.push(index);
            self.owners.insert(index, owner);
            self.slots[index].flags = flag::PART;
            self.slots[index].data = match part {
                Part::Io(fd, interest) => Data::Io { owner: None, fd, interest },
                Part::Counter(counter, seen) => Data::Counter { counter, seen },
                Part::At(deadline) => Data::Timer {
                    deadline: NEVER,
                    first: deadline,
                    order: 0,
                    absolute: deadline != NOW,
                    repeat: Repeat::No,
                },
            };
            self.activate(index)
        });
        let old = self.compound(owner).map(|compound| std::mem::replace(&mut compound.parts, new));
        for &index in &old.unwrap_or_default() {
            self.deactivate(index);
            self.owners.remove(&index);
            self.slots[index].data = Data::Vacant;
            self.slots.release(index);
        }
        result
    }

    pub(in crate::engine) fn disassemble(&mut self, index: u32) {
        let emptied = self.set_parts(index, Parts::new());
        debug_assert!(emptied.is_ok());
        if let Some(live) = self.compound(index).and_then(|compound| compound.live.take()) {
            self.deferred.push(Deferred::DropShared(live));
        }
    }
}
