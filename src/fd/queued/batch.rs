//! Gathers what the callbacks of a loop's connections write, to send it through the ring in one call.
//!
//! The bytes stay in each connection's queue until then. What a socket does not take at once goes back
//! there, and is written in the usual way.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;

use super::ring::{LoopRing, News};
use super::state::{Batched, Link, Phase, State};
use super::stream::WRITE_FAILED;
use crate::Error;
use crate::engine::thread;
use crate::sys::ring::Outgoing;

struct Batch {
    /// That of a loop whose turn this thread is in.
    ring: Option<Arc<LoopRing>>,
    /// Whether it is in a callback of one of that ring's connections.
    is_open: bool,
    links: Vec<Arc<Link>>,
    /// Kept for its memory.
    sends: Vec<Outgoing>,
}

thread_local! {
    static BATCH: RefCell<Batch> = const {
        RefCell::new(Batch { ring: None, is_open: false, links: Vec::new(), sends: Vec::new() })
    };
}

fn with<R>(action: impl FnOnce(&mut Batch) -> R) -> Option<R> {
    BATCH.try_with(|batch| action(&mut batch.borrow_mut())).ok()
}

/// Lets writes join the batch until it is dropped.
pub(super) struct Gathering;

impl Gathering {
    /// Only for a turn of the ring's loop, which flushes before it ends.
    pub(super) fn begin(ring: &Arc<LoopRing>) -> Option<Self> {
        with(|batch| {
            batch.is_open = Arc::ptr_eq(batch.ring.get_or_insert_with(|| ring.clone()), ring)
        })?;
        thread::with(|context| context.unflushed.set(Some(flush)));
        Some(Self)
    }
}

impl Drop for Gathering {
    fn drop(&mut self) {
        with(|batch| batch.is_open = false);
    }
}

/// For a write that has just been queued. Returns whether a batch will see to it.
pub(super) fn join(link: &Arc<Link>, state: &mut State, was_idle: bool) -> bool {
    if state.receiving.socket.is_none() || !state.takes_writes() {
        return false;
    }
    if was_idle && state.writing.batched == Batched::No {
        with(|batch| {
            if batch.is_open
                && batch.ring.as_ref().is_some_and(|it| Arc::ptr_eq(it.core(), &state.home))
            {
                batch.links.push(link.clone());
                state.writing.batched = Batched::Listed;
            }
        });
    }
    state.writing.batched != Batched::No
}

fn flush() {
    let taken = with(|Batch { ring, links, sends, .. }| {
        Some((ring.take()?, std::mem::take(links), std::mem::take(sends)))
    });
    let Some((ring, mut links, mut sends)) = taken.flatten() else { return };
    links.retain(|link| link.lock().begin_send().map(|send| sends.push(send)).is_some());
    let mut news = News::new(ring.core());
    ring.send(&mut sends, &mut news);
    // No waker may run until every connection has its bytes back.
    let mut results = sends.drain(..);
    links.retain(|link| results.next().is_some_and(|send| link.lock().end_send(send, link)));
    drop((results, news));
    links.drain(..).for_each(|link| link.schedule());
    with(|batch| {
        if batch.links.is_empty() {
            (batch.links, batch.sends) = (links, sends);
        }
    });
}

impl State {
    /// A close or a failure that has come in between sees to the queue itself.
    fn begin_send(&mut self) -> Option<Outgoing> {
        let writing = &mut self.writing;
        writing.batched = Batched::No;
        let is_open = self.phase == Phase::Open && writing.failure.is_none();
        let socket = self.receiving.socket.filter(|_| is_open)?;
        writing.batched = Batched::Sending;
        Some(Outgoing {
            socket,
            bytes: writing.chunks.pop_front().unwrap_or_default(),
            sent: Some(Ok(0)),
        })
    }

    /// Returns whether the connection has anything to do about it.
    fn end_send(&mut self, Outgoing { mut bytes, sent, .. }: Outgoing, link: &Link) -> bool {
        let writing = &mut self.writing;
        writing.batched = Batched::No;
        let count = match sent {
            _ if writing.failure.is_some() => return true,
            Some(Ok(count)) => count,
            Some(Err(error)) if error.kind() != io::ErrorKind::WouldBlock => {
                self.fail_writes(Error::io(WRITE_FAILED, error).with_location(link.site));
                return true;
            }
            _ => 0,
        };
        writing.unsent -= count;
        if count < bytes.len() {
            bytes.drain(..count);
            writing.chunks.push_front(bytes);
        }
        if !writing.chunks.is_empty() || writing.wants_shutdown || self.phase != Phase::Open {
            return true;
        }
        self.end_writes(Ok(()));
        !self.notices.is_empty() || self.writing.is_drain_due() || self.driving.only_writes
    }
}
