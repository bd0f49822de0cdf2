//! The counters that a loop listens to: its signals and cross-thread wake-ups.

use std::sync::Arc;

use crate::engine::state::{CounterEntry, Counters, Data, List, State, ready};
use crate::error::Result;
use crate::sys::counter::{Addresses, Counter};
use crate::sys::notifier::Notifier;

impl State {
    pub(in crate::engine) fn link_counter(
        &mut self,
        index: u32,
        counter: &Arc<Counter>,
    ) -> Result<()> {
        if !Notifier::IS_ALWAYS_SIGNAL_SAFE {
            self.need_poller()?;
        } else if self.has_nothing_to_poll() {
            // Whoever sleeps elsewhere for this loop would not hear the counter.
            self.wake_observers();
        }
        let Counters { entries, changed } = &mut self.counters;
        let group = entries.entry(counter.address()).or_insert_with(|| CounterEntry {
            listener: counter.listen(changed),
            members: List::new(),
        });
        self.slots.join(&mut group.members, index);
        self.catch_up(index, counter.count());
        Ok(())
    }

    pub(in crate::engine) fn unlink_counter(&mut self, index: u32, counter: &Arc<Counter>) {
        let Some(group) = self.counters.entries.get_mut(&counter.address()) else { return };
        self.slots.leave(&mut group.members, index);
        if group.members.is_empty() {
            self.counters.entries.remove(&counter.address());
            // A loop that nobody serves must not grow with each wake and stop.
            self.collect_counters();
        }
    }

    /// Fires the watchers of every counter that has been incremented.
    pub(in crate::engine) fn collect_counters(&mut self) {
        let (entries, mut changed) = (std::mem::take(&mut self.counters.entries), Addresses::new());
        self.counters.changed.take(&mut changed);
        for address in changed.iter().rev() {
            entries.get(address).inspect(|group| self.catch_up_all(group));
        }
        self.counters.entries = entries;
    }

    /// As `collect_counters`, where an increment may not have got as far as the list.
    pub(in crate::engine) fn renew_counters(&mut self) {
        self.collect_counters();
        let mut entries = std::mem::take(&mut self.counters.entries);
        for group in entries.values_mut() {
            group.listener.renew();
            self.catch_up_all(group);
        }
        self.counters.entries = entries;
    }

    fn catch_up_all(&mut self, group: &CounterEntry) {
        let count = group.listener.counter().count();
        group.members.iter().for_each(|&index| self.catch_up(index, count));
    }

    fn catch_up(&mut self, index: u32, count: u64) {
        if let Data::Counter { seen, .. } = &mut self.slots[index].data
            && *seen < count
        {
            *seen = count;
            self.fire(self.owner_of(index), ready::COUNTER);
        }
    }

    pub(in crate::engine) fn feed_counter(&mut self, counter: &Arc<Counter>) {
        let members =
            self.counters.entries.get(&counter.address()).map(|group| group.members.clone());
        for &index in &members.unwrap_or_default() {
            self.fire(self.owner_of(index), ready::FED);
        }
    }
}
