//! `select`, for what macOS's kqueue cannot watch: it refuses `/dev/tty`, and misses the end of a FIFO.
//!
//! Each poll asks about these descriptors without blocking. Between polls a thread sleeps on them, and
//! notifies the poller. `--cfg anyevent_portable` sends every device this way, so that Linux tests it.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex, OnceLock};

use rustix::event::Timespec;
use rustix::fs::{FileType, Stat};
use rustix::io::Errno;

use super::READ;
use crate::sync::lock_static;
use crate::sys::notifier::Notifier;
use crate::sys::{fd, thread};

type Interests = BTreeMap<RawFd, u8>;

/// Whether to select a file without asking the kernel's queue first.
pub(super) fn is_needed(file: &Stat) -> bool {
    match FileType::from_raw_mode(file.st_mode) {
        // A pipe without a name is on no device, and its end is told.
        FileType::Fifo => cfg!(target_vendor = "apple") && file.st_dev != 0,
        FileType::CharacterDevice => cfg!(anyevent_portable),
        _ => false,
    }
}

/// Which of `interest` a file is ready for, if only `select` can tell. macOS's `poll` misses what its
/// kqueue does.
pub(super) fn ready_now(fd: RawFd, interest: u8) -> Option<u8> {
    rustix::fs::fstat(super::borrow(fd)).ok().filter(is_needed)?;
    let asked = Interests::from([(fd, interest)]);
    let ready = rustix::io::retry_on_intr(|| ready(&asked, Some(&Timespec::default()))).ok()?;
    Some(ready.get(&fd).copied().unwrap_or(0))
}

pub(super) struct Selector {
    state: Mutex<State>,
    poller: Arc<Notifier>,
    /// Has the thread look at the state again.
    control: OnceLock<Notifier>,
}

#[derive(Default)]
struct State {
    interests: Interests,
    /// The poller has been notified, and has not polled since.
    has_told: bool,
    has_thread: bool,
}

impl Selector {
    pub(super) fn new(poller: Arc<Notifier>) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), poller, control: OnceLock::new() })
    }

    pub(super) fn has(&self, fd: RawFd) -> bool {
        lock_static(&self.state).interests.contains_key(&fd)
    }

    /// The poll that this asks for tells the thread of a new descriptor.
    pub(super) fn change(&self, fd: RawFd, interest: u8) {
        if interest == 0 {
            lock_static(&self.state).interests.remove(&fd);
            self.control.get().inspect(|control| control.notify());
        } else {
            lock_static(&self.state).interests.insert(fd, interest);
            self.poller.notify();
        }
    }

    pub(super) fn clear(&self) {
        lock_static(&self.state).interests.clear();
        self.control.get().inspect(|control| control.notify());
    }

    /// Returns which are ready, and has the thread watch them until the next poll.
    pub(super) fn poll(self: &Arc<Self>) -> io::Result<Interests> {
        let mut state = lock_static(&self.state);
        if state.interests.is_empty() {
            return Ok(Interests::new());
        }
        let ready =
            rustix::io::retry_on_intr(|| ready(&state.interests, Some(&Timespec::default())))?;
        let has_thread = std::mem::replace(&mut state.has_thread, true);
        state.has_told = false;
        drop(state);
        if !has_thread {
            self.start().inspect_err(|_| lock_static(&self.state).has_thread = false)?;
        }
        self.control.get().inspect(|control| control.notify());
        Ok(ready)
    }

    fn start(self: &Arc<Self>) -> io::Result<()> {
        if self.control.get().is_none() {
            let _ = self.control.set(Notifier::new()?);
        }
        let its_own = self.clone();
        thread::spawn("anyevent-poller", move || {
            _ = its_own.control.get().inspect(|it| its_own.run(it))
        })
    }

    fn run(&self, control: &Notifier) {
        loop {
            control.clear();
            let mut state = lock_static(&self.state);
            if state.interests.is_empty() {
                return state.has_thread = false;
            }
            let mut watched =
                if state.has_told { Interests::new() } else { state.interests.clone() };
            drop(state);
            watched.insert(fd::number(control), READ);
            match ready(&watched, None) {
                Ok(ready) if ready.keys().all(|&it| it == fd::number(control)) => {}
                Err(Errno::INTR) => {}
                // One may have been closed meanwhile. If it is worse than that, the poll finds out.
                _ => {
                    lock_static(&self.state).has_told = true;
                    self.poller.notify();
                }
            }
        }
    }
}

#[cfg(any(target_os = "illumos", target_os = "solaris"))]
fn ready(_: &Interests, _: Option<&Timespec>) -> rustix::io::Result<Interests> {
    Err(Errno::NOSYS)
}

#[cfg(not(any(target_os = "illumos", target_os = "solaris")))]
fn ready(interests: &Interests, timeout: Option<&Timespec>) -> rustix::io::Result<Interests> {
    use rustix::event::{FdSetElement, FdSetIter, fd_set_insert, fd_set_num_elements, select};
    let count = interests.keys().last().map_or(0, |highest| highest + 1);
    let [mut reads, mut writes] = [READ, super::WRITE].map(|bit| {
        let mut set = vec![FdSetElement::default(); fd_set_num_elements(interests.len(), count)];
        interests.iter().filter(|it| it.1 & bit != 0).for_each(|it| fd_set_insert(&mut set, *it.0));
        set
    });
    // SAFETY: the call only asks about the numbers, and fails for one that is not open.
    unsafe { select(count, Some(&mut reads), Some(&mut writes), None, timeout) }?;
    let mut ready = Interests::new();
    for (set, bit) in [(reads, READ), (writes, super::WRITE)] {
        FdSetIter::new(&set).for_each(|fd| *ready.entry(fd).or_default() |= bit);
    }
    Ok(ready)
}
