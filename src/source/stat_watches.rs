//! The inotify watches that a loop's `Stat` watchers share.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use super::shared_fd::{FdState, Subscriber, is_missing};
use super::stat_path::{Interest, cover};
use crate::engine::WatcherRef;
use crate::error::Error;
use crate::fork::PrivateFd;
use crate::report;
use crate::sys::inotify::{self, OVERFLOW};

/// Who wants what, looked up from either side.
#[derive(Default)]
struct Table {
    by_watch: HashMap<i32, HashMap<Option<OsString>, Vec<usize>>>,
    /// Indexed by the subscribers' numbers, which are dense.
    by_member: Vec<Vec<Interest>>,
}

impl Table {
    fn replace(&mut self, fd: &PrivateFd, subscriber: usize, new: Vec<Interest>) {
        for (watch, name) in &new {
            self.by_watch
                .entry(*watch)
                .or_default()
                .entry(name.clone())
                .or_default()
                .push(subscriber);
        }
        while self.by_member.len() <= subscriber {
            self.by_member.push(Vec::new());
        }
        for (watch, name) in &std::mem::replace(&mut self.by_member[subscriber], new) {
            let names = self.by_watch.entry(*watch).or_default();
            let subscribers = names.entry(name.clone()).or_default();
            if let Some(at) = subscribers.iter().rposition(|&known| known == subscriber) {
                subscribers.swap_remove(at);
            }
            if subscribers.is_empty() {
                names.remove(name);
            }
            if names.is_empty() {
                self.by_watch.remove(watch);
                inotify::remove(fd, *watch);
            }
        }
    }
}

impl FdState for Table {
    fn open() -> io::Result<PrivateFd> {
        inotify::open()
    }

    fn read(&mut self, fd: &PrivateFd) -> Option<Vec<usize>> {
        let (mut concerned, mut is_listed, mut overflowed) = (Vec::new(), Vec::new(), false);
        let mut add = |subscribers: &[usize]| {
            for &id in subscribers {
                is_listed.resize(is_listed.len().max(id + 1), false);
                if !std::mem::replace(&mut is_listed[id], true) {
                    concerned.push(id);
                }
            }
        };
        inotify::read(fd, |watch, name: Option<&OsStr>| {
            overflowed |= watch == OVERFLOW;
            let Some(names) = self.by_watch.get(&watch) else { return };
            match name {
                None => names.values().for_each(|subscribers| add(subscribers)),
                Some(name) => {
                    for key in &[None, Some(name.to_owned())] {
                        add(names.get(key).map_or(&[], Vec::as_slice));
                    }
                }
            }
        });
        (!overflowed).then_some(concerned)
    }
}

pub(super) struct Watches {
    subscriber: Subscriber<Table>,
    warned: AtomicBool,
}

impl Watches {
    pub(super) fn new(watcher: &WatcherRef) -> Self {
        Self { subscriber: Subscriber::join(watcher), warned: AtomicBool::new(false) }
    }

    /// Moves the watches to what `path` names now. Returns whether they will see every change.
    pub(super) fn renew(&self, watcher: &WatcherRef, path: &Path, follows_links: bool) -> bool {
        let result = self.subscriber.open(watcher).and_then(|()| {
            let covered = self.subscriber.with(|fd, table, id| {
                let mut interests = Vec::new();
                let covered = cover(fd, path, follows_links, &mut interests);
                table.replace(fd, id, interests);
                covered
            });
            covered
                .unwrap_or(Ok(false))
                .map_err(|error| Error::io("inotify refuses a watch", error))
        });
        result.unwrap_or_else(|error| {
            if !is_missing(&error) && !self.warned.swap(true, Ordering::Relaxed) {
                report::warn(format_args!("polling {}: {error}", path.display()));
            }
            false
        })
    }
}

impl Drop for Watches {
    fn drop(&mut self) {
        self.subscriber.with(|fd, table, id| table.replace(fd, id, Vec::new()));
    }
}
