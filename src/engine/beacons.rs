//! The beacons that a loop listens to: its signals and cross-thread wake-ups.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::slot::{Data, List, ready};
use super::state::State;
use crate::sys::beacon::{Beacon, Listener};

struct Group {
    listener: Listener,
    heard: u64,
    members: List,
}

/// By the beacon's address.
#[derive(Default)]
pub(super) struct Beacons(BTreeMap<usize, Group>);

fn address(beacon: &Arc<Beacon>) -> usize {
    Arc::as_ptr(beacon).addr()
}

impl State {
    pub(super) fn link_beacon(&mut self, index: u32, beacon: &Arc<Beacon>) {
        let group = self.beacons.0.entry(address(beacon)).or_insert_with(|| {
            let listener = beacon.listen(self.poller.bell());
            Group { heard: listener.hear(), listener, members: List::new() }
        });
        self.slots.join(&mut group.members, index);
        self.catch_up(index, beacon.count());
    }

    pub(super) fn unlink_beacon(&mut self, index: u32, beacon: &Arc<Beacon>) {
        let Some(group) = self.beacons.0.get_mut(&address(beacon)) else { return };
        self.slots.leave(&mut group.members, index);
        if group.members.is_empty() {
            self.beacons.0.remove(&address(beacon));
        }
    }

    /// The bell rang: fires the watchers of every beacon that was raised.
    pub(super) fn collect_beacons(&mut self) {
        let mut groups = std::mem::take(&mut self.beacons.0);
        for group in groups.values_mut() {
            let count = group.listener.hear();
            if std::mem::replace(&mut group.heard, count) != count {
                group.members.iter().for_each(|&index| self.catch_up(index, count));
            }
        }
        self.beacons.0 = groups;
    }

    fn catch_up(&mut self, index: u32, count: u64) {
        if let Data::Beacon { seen, .. } = &mut self.slots[index].data
            && *seen < count
        {
            *seen = count;
            self.fire(self.owner_of(index), ready::BEACON);
        }
    }

    pub(super) fn feed_beacon(&mut self, beacon: &Arc<Beacon>) {
        let members = self.beacons.0.get(&address(beacon)).map(|group| group.members.clone());
        for index in members.into_iter().flatten() {
            self.fire(self.owner_of(index), ready::FED);
        }
    }
}
