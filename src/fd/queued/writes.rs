//! Queues the writes, and hands them to the stream.
//!
//! There are two buffers. Writes are added to one while the stream sends from the other, and they change
//! places when that is empty.

use std::sync::Arc;
use std::task::Poll;

use super::driver::Driver;
use super::state::{Link, Locked, OnEvent, Phase, Standing, State};
use super::stream::{Stream, clear_buffer, send_directly};
use crate::bridge::Sender;
use crate::error::{Error, ErrorKind, Result, Site};

/// How many calls are made before the reads get their turn.
const BUDGET: usize = 16;

#[derive(Default)]
pub(super) struct Writing {
    pub(super) queued: Vec<u8>,
    /// The bytes in `queued` and in the stream's buffer.
    pub(super) unsent: usize,
    pub(super) limit: usize,
    /// How many bytes the stream has ever taken.
    pub(super) sent: u64,
    pub(super) wants_shutdown: bool,
    /// A write, a flush or a shutdown is still to be done.
    pub(super) is_busy: bool,
    /// The stream is known to have no room, and will say when it has.
    pub(super) is_blocked: bool,
    /// Nothing has been read since the last write.
    pub(super) is_unanswered: bool,
    pub(super) flushes: Vec<Sender<()>>,
    pub(super) on_drain: Standing<OnEvent>,
    /// `on_drain` is to be called once nothing is left to do.
    pub(super) owes_drain: bool,
    pub(super) failure: Option<Error>,
    /// The program has been told why its writes are refused.
    pub(super) is_told: bool,
}

impl Writing {
    pub(super) fn is_drain_due(&self) -> bool {
        self.owes_drain && !self.is_busy && self.on_drain.is_set()
    }

    #[cold]
    fn overflow(&self) -> Error {
        let cause = format!("more than {} bytes are waiting to be sent", self.limit);
        let remedy = "hold back until `on_drain` or `flush`, or raise `set_write_limit`";
        Error::new(ErrorKind::Overflow, cause).with_remedy(remedy)
    }
}

impl State {
    pub(super) fn takes_writes(&self) -> bool {
        self.phase == Phase::Open && !self.writing.wants_shutdown && self.writing.failure.is_none()
    }

    /// Why it takes no writes.
    #[cold]
    pub(super) fn refusal(&self) -> Error {
        let cause = "a write came after the connection was shut down, closed or taken";
        self.writing.failure.clone().unwrap_or_else(|| Error::new(ErrorKind::InvalidInput, cause))
    }

    /// The caller goes on with [`Link::send_now`].
    pub(super) fn write(&mut self, bytes: &[u8], site: Site) {
        if self.takes_writes() {
            let written = self.send_or_queue(bytes);
            written.unwrap_or_else(|error| self.fail_writes(error.with_location(site)));
        } else if !std::mem::replace(&mut self.writing.is_told, true) {
            self.failures.push_back((self.refusal().with_location(site), false));
            self.is_dirty = true;
        }
    }

    fn send_or_queue(&mut self, mut bytes: &[u8]) -> Result<()> {
        let writing = &mut self.writing;
        if bytes.len() > writing.limit.saturating_sub(writing.unsent) {
            return Err(writing.overflow());
        }
        (writing.owes_drain, writing.is_unanswered) = (true, true);
        // A run joins the writes of its callbacks, and sends them in one call.
        let is_next = !self.is_running && !writing.is_busy && !bytes.is_empty();
        if let Some(socket) = self.socket.as_ref().filter(|_| is_next)
            && let Poll::Ready(count) = send_directly(socket, bytes)?
        {
            writing.sent += count as u64;
            bytes = &bytes[count..];
        }
        if !bytes.is_empty() {
            let failed = |error| Error::io("cannot hold the bytes to send", error);
            writing.queued.try_reserve(bytes.len()).map_err(failed)?;
            writing.queued.extend_from_slice(bytes);
            (writing.unsent, writing.is_busy) = (writing.unsent + bytes.len(), true);
        }
        Ok(())
    }

    /// Everything has been sent, or nothing more can be.
    pub(super) fn end_writes(&mut self, result: Result<()>) {
        let writing = &mut self.writing;
        (writing.unsent, writing.is_busy) = (0, false);
        clear_buffer(&mut writing.queued);
        self.stream.iter_mut().for_each(|stream| stream.clear());
        writing.owes_drain &= result.is_ok();
        for flush in std::mem::take(&mut writing.flushes) {
            let result = result.clone();
            self.notices.push_back(Box::new(move |_| flush.complete(result)));
        }
        writing.failure = writing.failure.take().or(result.err());
    }

    #[cold]
    pub(super) fn fail_writes(&mut self, error: Error) {
        let flushes = &self.writing.flushes;
        let is_known = self.taker.is_some() || flushes.iter().any(|flush| !flush.is_closed());
        self.end_writes(Err(error.clone()));
        (self.writing.is_told, self.is_dirty) = (true, true);
        self.failures.push_back((error, is_known));
    }
}

impl Link {
    /// Unlocks `state`, and sends what can be sent here and now, unless another thread serves the loop.
    /// It calls nobody back, and leaves the rest to a run.
    pub(super) fn send_now<'a>(self: &'a Arc<Self>, mut state: Locked<'a>) {
        if state.writing.is_busy && !state.writing.is_blocked && !state.is_running {
            state.unlocked(|| self.step_now(&self.home(), |driver| driver.send()));
            // It may have finished what a `flush` waits for.
            state.is_dirty |= !state.notices.is_empty();
        }
        let is_unfinished = state.writing.is_busy || state.writing.is_drain_due();
        if is_unfinished || state.is_dirty || state.is_upload_news() {
            self.schedule(state);
        }
    }
}

impl Driver<'_> {
    /// Sends what the stream takes now.
    pub(super) fn send(&mut self) -> bool {
        self.state.writing.is_busy && (0..BUDGET).take_while(|_| self.send_once()).count() > 0
    }

    fn send_once(&mut self) -> bool {
        let State { stream: Some(stream), socket, writing, .. } = &mut *self.state else {
            return false;
        };
        if !writing.is_busy {
            return false;
        }
        stream.refill(&mut writing.queued, writing.wants_shutdown);
        if !stream.has_work() {
            self.state.end_writes(Ok(()));
            return true;
        } else if writing.is_blocked {
            return false;
        }
        // If the socket is full, a poll has its `Handle` watch for room.
        let sent = match socket.as_ref().map_or(Poll::Pending, |socket| stream.send_to(socket)) {
            Poll::Pending => {
                self.poll_stream(|it| &mut it.writing.is_blocked, &mut Stream::poll_send)
            }
            sent => sent,
        };
        let state = &mut *self.state;
        match sent {
            // Another thread's write has overflowed the queue meanwhile.
            _ if state.writing.failure.is_some() => state.end_writes(Ok(())),
            Poll::Ready(Ok(count)) => {
                state.writing.unsent -= count;
                state.writing.sent += count as u64;
                state.timeouts.note_writing();
            }
            Poll::Ready(Err(error)) => state.fail_writes(error.with_location(self.link.site)),
            Poll::Pending => state.timeouts.note_full(),
        }
        true
    }
}
