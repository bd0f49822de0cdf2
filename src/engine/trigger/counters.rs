//! The counters that a loop listens to: its signals and cross-thread wake-ups.

use std::sync::Arc;

use crate::engine::state::{CounterEntry, Data, List, State, ready};
use crate::error::Result;
use crate::sys::counter::Counter;
use crate::sys::notifier::Notifier;

fn address(counter: &Arc<Counter>) -> usize {
    Arc::as_ptr(counter).addr()
}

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
        let group = self.counters.0.entry(address(counter)).or_insert_with(|| {
            let listener = counter.listen(self.poller.notifier());
            CounterEntry { seen: listener.acknowledge(), listener, members: List::new() }
        });
        self.slots.join(&mut group.members, index);
        self.catch_up(index, counter.count());
        Ok(())
    }

    pub(in crate::engine) fn unlink_counter(&mut self, index: u32, counter: &Arc<Counter>) {
        let Some(group) = self.counters.0.get_mut(&address(counter)) else { return };
        self.slots.leave(&mut group.members, index);
        if group.members.is_empty() {
            self.counters.0.remove(&address(counter));
        }
    }

    /// Fires the watchers of every counter that has been incremented.
    pub(in crate::engine) fn collect_counters(&mut self) {
        let mut groups = std::mem::take(&mut self.counters.0);
        for group in groups.values_mut() {
            let count = group.listener.acknowledge();
            if std::mem::replace(&mut group.seen, count) != count {
                group.members.iter().for_each(|&index| self.catch_up(index, count));
            }
        }
        self.counters.0 = groups;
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
        let members = self.counters.0.get(&address(counter)).map(|group| group.members.clone());
        for &index in &members.unwrap_or_default() {
            self.fire(self.owner_of(index), ready::FED);
        }
    }
}
