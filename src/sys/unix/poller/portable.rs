//! The `polling` crate, for systems without epoll.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;

use polling::{Event, PollMode};
use rustix::fs::FileType;

use super::{NOTIFIER, READ, WRITE, Watch, borrow};
use crate::sync::Mutex;
use crate::sys::clock;
use crate::sys::fork::Process;
use crate::sys::interest::BATCH;
use crate::sys::notifier::Notifier;

pub(crate) const NAME: &str = "polling";

#[derive(Default)]
pub(crate) struct Events(Option<polling::Events>);

impl Events {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (RawFd, u8)> {
        self.0.iter().flat_map(polling::Events::iter).map(|event| {
            let bit = |set: bool, bit| if set { bit } else { 0 };
            (event.key as RawFd, bit(event.readable, READ) | bit(event.writable, WRITE))
        })
    }
}

pub(crate) struct Poller {
    /// The last is in use. The others stay open because `as_fd` may have lent them out.
    queues: Mutex<Vec<(Process, Arc<polling::Poller>)>>,
    notifier: Arc<Notifier>,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let poller = Self { queues: Mutex::new(Vec::new()), notifier: Arc::new(Notifier::new()?) };
        poller.renew()?;
        Ok(poller)
    }

    pub(crate) fn notifier(&self) -> &Arc<Notifier> {
        &self.notifier
    }

    pub(crate) fn notify(&self) {
        self.notifier.notify();
    }

    pub(crate) fn renew(&self) -> io::Result<()> {
        let queue = polling::Poller::new()?;
        let notifier = self.notifier.as_fd().as_raw_fd();
        // SAFETY: the notifier outlives every queue, by the order of the fields.
        unsafe {
            queue.add_with_mode(notifier, Event::readable(NOTIFIER as usize), PollMode::Level)
        }?;
        self.queues.lock().push((Process::current(), Arc::new(queue)));
        Ok(())
    }

    fn queue(&self) -> Arc<polling::Poller> {
        self.queues.lock().last().expect("`new` opens a queue").1.clone()
    }

    pub(crate) fn change(&self, fd: RawFd, old: u8, new: u8) -> io::Result<Watch> {
        let event = Event::new(fd as usize, new & READ != 0, new & WRITE != 0);
        let queue = self.queue();
        match (old, new) {
            (0, _) => {
                // kqueue accepts a regular file, and then stays silent at its end.
                if FileType::from_raw_mode(rustix::fs::fstat(borrow(fd))?.st_mode).is_file() {
                    return Ok(Watch::AlwaysReady);
                }
                // SAFETY: the engine deletes a descriptor before its watcher lets go of it.
                let added = unsafe { queue.add_with_mode(fd, event, PollMode::Level) };
                match added.as_ref().map_err(io::Error::raw_os_error) {
                    Err(Some(libc::EPERM | libc::ENODEV | libc::EOPNOTSUPP)) => {
                        return Ok(Watch::AlwaysReady);
                    }
                    _ => added?,
                }
            }
            (_, 0) => queue.delete(borrow(fd))?,
            _ => queue.modify_with_mode(borrow(fd), event, PollMode::Level)?,
        }
        Ok(Watch::Polled)
    }

    pub(crate) fn wait(&self, events: &mut Events, deadline: u64, _now: u64) -> io::Result<()> {
        const CAPACITY: NonZeroUsize = NonZeroUsize::new(BATCH).unwrap();
        let list = events.0.get_or_insert_with(|| polling::Events::with_capacity(CAPACITY));
        list.clear();
        self.queue().wait(list, clock::until(deadline))?;
        if list.iter().any(|event| event.key == NOTIFIER as usize) {
            self.notifier.clear();
        }
        Ok(())
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        for (process, queue) in self.queues.lock().drain(..) {
            // Its `Drop` would take the parent's descriptors out of the queue that we share.
            if process.has_forked() {
                std::mem::forget(queue);
            }
        }
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: every queue stays open for as long as `self`.
        unsafe { BorrowedFd::borrow_raw(self.queue().as_raw_fd()) }
    }
}
