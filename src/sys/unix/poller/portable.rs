//! The `polling` crate, for systems without epoll.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;

use polling::{Event, PollMode};
use rustix::event::PollFlags;
use rustix::fs::FileType;

use super::select::{self, Selector};
use super::{NOTIFIER, READ, WRITE, Watch, borrow};
use crate::sync::Mutex;
use crate::sys::clock::{self, LONGEST};
use crate::sys::fd::{is_fifo, state_of};
use crate::sys::fork::Process;
use crate::sys::interest::BATCH;
use crate::sys::notifier::Notifier;

pub(crate) const NAME: &str = "polling";

#[derive(Default)]
pub(crate) struct Events {
    queued: Option<polling::Events>,
    selected: BTreeMap<RawFd, u8>,
}

impl Events {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (RawFd, u8)> {
        let queued = self.queued.iter().flat_map(polling::Events::iter).map(|event| {
            let bit = |set: bool, bit| if set { bit } else { 0 };
            (event.key as RawFd, bit(event.readable, READ) | bit(event.writable, WRITE))
        });
        queued.chain(self.selected.iter().map(|(&fd, &bits)| (fd, bits)))
    }
}

pub(crate) struct Poller {
    /// The last is in use. The others stay open because `as_fd` may have lent them out.
    queues: Mutex<Vec<Arc<Queue>>>,
    notifier: Arc<Notifier>,
}

struct Queue {
    poller: polling::Poller,
    selector: Arc<Selector>,
    process: Process,
}

impl Poller {
    /// It can only sleep until it is first [renewed](Self::renew).
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { queues: Mutex::new(Vec::new()), notifier: Notifier::unopened() })
    }

    pub(crate) fn notifier(&self) -> &Arc<Notifier> {
        &self.notifier
    }

    pub(crate) fn notify(&self) {
        self.notifier.notify();
    }

    pub(crate) fn renew(&self) -> io::Result<()> {
        let poller = polling::Poller::new()?;
        let notifier = self.notifier.as_fd().as_raw_fd();
        // SAFETY: the notifier outlives every queue, by the order of the fields.
        unsafe {
            poller.add_with_mode(notifier, Event::readable(NOTIFIER as usize), PollMode::Level)
        }?;
        let (selector, process) = (Selector::new(self.notifier.clone()), Process::current());
        let mut queues = self.queues.lock();
        queues.last().filter(|old| old.process == process).inspect(|old| old.selector.clear());
        queues.push(Arc::new(Queue { poller, selector, process }));
        self.notifier.set_polled();
        Ok(())
    }

    fn queue(&self) -> Arc<Queue> {
        self.queues.lock().last().expect("the engine opens a poller before it uses one").clone()
    }

    pub(crate) fn change(&self, fd: RawFd, old: u8, new: u8) -> io::Result<Watch> {
        let queue = self.queue();
        match (old, new) {
            (0, _) => return queue.add(fd, new),
            _ if queue.selector.has(fd) => queue.selector.change(fd, new),
            (_, 0) => queue.poller.delete(borrow(fd))?,
            _ => {
                let changed =
                    queue.poller.modify_with_mode(borrow(fd), event(fd, new), PollMode::Level);
                if !(new & !old & WRITE != 0 && is_fifo(borrow(fd)) && has_lost_its_reader(fd)) {
                    return changed.map(|()| Watch::Polled);
                }
                let _ = queue.poller.delete(borrow(fd));
                queue.selector.change(fd, new);
            }
        }
        Ok(Watch::Polled)
    }

    pub(crate) fn wait(&self, events: &mut Events, deadline: u64, _now: u64) -> io::Result<()> {
        if !self.notifier.is_polled() {
            // No counter needs to hear of it, since each has the poller opened.
            self.notifier.sleep(deadline, 0);
            return Ok(());
        }
        const CAPACITY: NonZeroUsize = NonZeroUsize::new(BATCH).unwrap();
        let list = events.queued.get_or_insert_with(|| polling::Events::with_capacity(CAPACITY));
        list.clear();
        events.selected.clear();
        // macOS refuses a timeout of more than about three years.
        let (queue, timeout) = (self.queue(), clock::until(deadline).map(|it| it.min(LONGEST)));
        queue.poller.wait(list, timeout)?;
        if list.iter().any(|event| event.key == NOTIFIER as usize) {
            self.notifier.clear();
        }
        queue.selector.poll().map(|selected| events.selected = selected)
    }
}

fn event(fd: RawFd, interest: u8) -> Event {
    Event::new(fd as usize, interest & READ != 0, interest & WRITE != 0)
}

/// For a pipe that is to be watched for writing. The BSDs refuse to add one without a reader to a kqueue,
/// and `polling` hides their error. Ask after adding it, since the reader may go at any time.
fn has_lost_its_reader(pipe: RawFd) -> bool {
    let state = state_of(borrow(pipe), PollFlags::OUT);
    state.is_ok_and(|state| state.intersects(PollFlags::HUP | PollFlags::ERR))
}

impl Queue {
    fn add(&self, fd: RawFd, interest: u8) -> io::Result<Watch> {
        let file = rustix::fs::fstat(borrow(fd))?;
        let kind = FileType::from_raw_mode(file.st_mode);
        // kqueue accepts a regular file, and then stays silent at its end.
        if kind.is_file() {
            return Ok(Watch::AlwaysReady);
        }
        if !select::is_needed(&file) {
            // SAFETY: the engine deletes a descriptor before its watcher lets go of it.
            let added =
                unsafe { self.poller.add_with_mode(fd, event(fd, interest), PollMode::Level) };
            let is_broken = interest & WRITE != 0 && kind.is_fifo() && has_lost_its_reader(fd);
            if added.is_ok() && !is_broken {
                return Ok(Watch::Polled);
            }
            // On kqueue, `polling` would remember the number, and refuse whichever file has it next.
            let _ = self.poller.delete(borrow(fd));
            if let Some(error) = added.err().filter(|_| !is_broken) {
                match error.raw_os_error() {
                    Some(libc::EPERM | libc::ENODEV | libc::EOPNOTSUPP) => {
                        return Ok(Watch::AlwaysReady);
                    }
                    Some(libc::EINVAL) => {}
                    _ => return Err(error),
                }
            }
        }
        self.selector.change(fd, interest);
        Ok(Watch::Polled)
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        for queue in self.queues.lock().drain(..) {
            match queue.process.has_forked() {
                // An epoll is shared with the parent, and a kqueue's number may be another file's.
                true => std::mem::forget(queue),
                false => queue.selector.clear(),
            }
        }
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self.queues.lock().last().filter(|queue| !queue.process.has_forked()) {
            // SAFETY: every queue of this process stays open for as long as `self`.
            Some(queue) => unsafe { BorrowedFd::borrow_raw(queue.poller.as_raw_fd()) },
            // Its renewal has failed.
            None => rustix::fs::ABS,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsRawFd;

    use super::{Events, Poller, READ, WRITE, clock};

    #[test]
    fn a_pipe_without_a_reader_is_not_left_to_the_kernels_queue() {
        for old in [0, READ] {
            let (poller, (reader, writer)) = (Poller::new().unwrap(), std::io::pipe().unwrap());
            let (fd, mut events) = (writer.as_raw_fd(), Events::default());
            poller.notifier.renew().and_then(|()| poller.renew()).unwrap();
            if old != 0 {
                poller.change(fd, 0, old).unwrap();
            }
            drop(reader);
            poller.change(fd, old, old | WRITE).unwrap();
            poller.wait(&mut events, clock::NOW, clock::NOW).unwrap();
            assert_eq!(events.selected.get(&fd).map(|ready| ready & WRITE), Some(WRITE));
        }
    }
}
