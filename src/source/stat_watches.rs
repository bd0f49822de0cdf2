//! The inotify watches that tell of any change to what a path names.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::shared_fd::{FdState, Subscriber};
use crate::engine::{Core, WatcherRef};
use crate::error::Error;
use crate::report;
use crate::sys::inotify::{self, Detail, OVERFLOW};

/// A watch, and the one entry of its folder that matters, or `None` for all.
type Interest = (i32, Option<OsString>);

/// Who wants what, looked up from either side.
#[derive(Default)]
struct Table {
    by_watch: HashMap<i32, HashMap<Option<OsString>, Vec<usize>>>,
    by_member: HashMap<usize, Vec<Interest>>,
}

impl Table {
    fn replace(&mut self, fd: &OwnedFd, subscriber: usize, new: Vec<Interest>) {
        for (watch, name) in &new {
            self.by_watch
                .entry(*watch)
                .or_default()
                .entry(name.clone())
                .or_default()
                .push(subscriber);
        }
        let old = if new.is_empty() {
            self.by_member.remove(&subscriber)
        } else {
            self.by_member.insert(subscriber, new)
        };
        for (watch, name) in old.into_iter().flatten() {
            let names = self.by_watch.entry(watch).or_default();
            let subscribers = names.entry(name.clone()).or_default();
            if let Some(at) = subscribers.iter().rposition(|&known| known == subscriber) {
                subscribers.swap_remove(at);
            }
            if subscribers.is_empty() {
                names.remove(&name);
            }
            if names.is_empty() {
                self.by_watch.remove(&watch);
                inotify::remove(fd, watch);
            }
        }
    }
}

impl FdState for Table {
    fn open() -> io::Result<OwnedFd> {
        inotify::open()
    }

    fn read(&mut self, fd: &OwnedFd) -> Option<Vec<usize>> {
        let (mut concerned, mut overflowed) = (Vec::new(), false);
        inotify::read(fd, |watch, name: Option<&OsStr>| {
            overflowed |= watch == OVERFLOW;
            let Some(names) = self.by_watch.get(&watch) else { return };
            match name {
                None => concerned.extend(names.values().flatten()),
                Some(name) => {
                    let keys = [None, Some(name.to_owned())];
                    concerned.extend(keys.iter().filter_map(|key| names.get(key)).flatten());
                }
            }
        });
        concerned.sort_unstable();
        concerned.dedup();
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
    pub(super) fn renew(&self, core: &Arc<Core>, path: &Path) -> bool {
        let result = self.subscriber.open(core).and_then(|()| {
            let covered = self.subscriber.with(|fd, table| {
                let mut interests = Vec::new();
                let covered = cover(fd, path, &mut interests);
                table.replace(fd, self.subscriber.id, interests);
                covered
            });
            covered
                .unwrap_or(Ok(false))
                .map_err(|error| Error::io("inotify refuses a watch", error))
        });
        result.unwrap_or_else(|error| {
            if !self.warned.swap(true, Ordering::Relaxed) {
                report::warn(format_args!("polling {}: {error}", path.display()));
            }
            false
        })
    }
}

impl Drop for Watches {
    fn drop(&mut self) {
        self.subscriber.with(|fd, table| table.replace(fd, self.subscriber.id, Vec::new()));
    }
}

/// Watches the folders from the root down, each before looking at what is in it.
fn cover(fd: &OwnedFd, path: &Path, interests: &mut Vec<Interest>) -> io::Result<bool> {
    let is_absent = |error: &io::Error| {
        matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
    };
    let mut steps: Vec<_> = path.ancestors().collect();
    steps.reverse();
    let mut reached = 0_usize;
    for pair in steps.windows(2) {
        let (folder, entry) = (pair[0], pair[1]);
        // A real folder tells of its own fate, which spares us the traffic of the one above it.
        let tells = entry != path && entry.symlink_metadata().is_ok_and(|found| found.is_dir());
        match inotify::add(fd, folder, if tells { Detail::Place } else { Detail::Entries }) {
            Ok(watch) => interests.push((watch, entry.file_name().map(OsStr::to_owned))),
            Err(error) if is_absent(&error) => break,
            Err(error) => return Err(error),
        }
        reached += 1;
    }
    let deepest = steps[reached.saturating_sub(1)];
    match inotify::add(fd, path, Detail::Everything) {
        Ok(watch) => interests.push((watch, None)),
        Err(error) if !is_absent(&error) => return Err(error),
        // A removed folder says nothing while some process is in it, so ask the one above as well.
        // This also covers a folder that vanished after we had relied on it to tell.
        Err(_) => {
            for at in reached.saturating_sub(2)..reached {
                let Ok(watch) = inotify::add(fd, steps[at], Detail::Entries) else {
                    return Ok(false);
                };
                interests.push((watch, steps[at + 1].file_name().map(OsStr::to_owned)));
            }
            // It may have returned before those watches were in place, or be a link to nowhere.
            if steps[reached].symlink_metadata().is_ok() && steps[reached] != path {
                return Ok(false);
            }
        }
    }
    Ok(inotify::sees_everything(deepest))
}
