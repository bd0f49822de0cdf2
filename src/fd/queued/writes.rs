//! Queues the writes, and hands them to the stream.
//!
//! There are two buffers. Writes are added to one while the stream sends from the other, and they change
//! places when that is empty.

use std::borrow::Cow;
use std::sync::Arc;
use std::task::Poll;

use super::Queued;
use super::driver::Driver;
use super::home::acquire;
use super::reads::Read;
use super::state::{Failure, Link, Locked, OnEvent, Phase, Standing, State};
use super::stream::{Stream, clear_buffer, send_directly};
use super::timeouts::UPLOAD;
use crate::bridge::Sender;
use crate::engine::ready;
use crate::error::{Error, ErrorKind, Result, Site};

/// How many calls are made before the reads get their turn.
const BUDGET: usize = 16;

/// What a write to a plain socket needs comes first. See [`State`].
#[derive(Default)]
#[repr(C)]
pub(super) struct Writing {
    pub(super) wants_shutdown: bool,
    /// A write, a flush or a shutdown is still to be done.
    pub(super) is_busy: bool,
    /// Nothing has been read since the last write.
    pub(super) is_unanswered: bool,
    /// `on_drain` is to be called once nothing is left to do.
    pub(super) owes_drain: bool,
    /// The program has been told why its writes are refused.
    pub(super) is_told: bool,
    pub(super) failure: Option<Error>,
    pub(super) limit: usize,
    /// How many bytes the stream has ever taken.
    pub(super) sent: u64,
    pub(super) on_drain: Standing<OnEvent>,
    /// The bytes in `queued` and in the stream's buffer.
    pub(super) unsent: usize,
    pub(super) queued: Vec<u8>,
    pub(super) flushes: Vec<Sender<()>>,
}

impl Writing {
    pub(super) fn new() -> Self {
        Self { limit: 1 << 30, ..Self::default() }
    }

    #[inline]
    pub(super) fn is_drain_due(&self) -> bool {
        self.owes_drain && !self.is_busy && self.on_drain.is_set()
    }

    fn append(&mut self, bytes: Cow<'_, [u8]>, sent: usize) -> Result<()> {
        let length = bytes.len() - sent;
        if length > self.limit.saturating_sub(self.unsent) {
            let cause = format!("more than {} bytes are waiting to be sent", self.limit);
            let remedy = "hold back until `on_drain` or `flush`, or raise `set_write_limit`";
            return Err(Error::new(ErrorKind::Overflow, cause).with_remedy(remedy));
        }
        match bytes {
            Cow::Owned(mut bytes) if self.queued.is_empty() && length > self.queued.capacity() => {
                bytes.drain(..sent);
                self.queued = bytes;
            }
            bytes => {
                let failed = |error| Error::io("cannot hold the bytes to send", error);
                self.queued.try_reserve(length).map_err(failed)?;
                self.queued.extend_from_slice(&bytes[sent..]);
            }
        }
        self.unsent += length;
        (self.is_busy, self.owes_drain) = (true, true);
        Ok(())
    }
}

impl State {
    #[inline]
    pub(super) fn takes_writes(&self) -> bool {
        self.phase == Phase::Open && !self.writing.wants_shutdown && self.writing.failure.is_none()
    }

    /// Why it takes no writes.
    #[cold]
    pub(super) fn refusal(&self) -> Error {
        let cause = "a write came after the connection was shut down, closed or taken";
        self.writing.failure.clone().unwrap_or_else(|| Error::new(ErrorKind::InvalidInput, cause))
    }

    /// Sends `bytes` to a plain socket that has room, and queues what is left. Returns whether all is done.
    #[inline]
    pub(super) fn write(&mut self, bytes: Cow<'_, [u8]>, site: Site) -> bool {
        // A run joins the writes of its callbacks, and sends them in one call.
        let is_next = self.takes_writes() && !self.is_running && !self.writing.is_busy;
        let mut sent = Poll::Pending;
        if let Some(socket) = &self.socket
            && is_next
            && (1..=self.writing.limit).contains(&bytes.len())
        {
            sent = send_directly(socket, &bytes);
        }
        let writing = &mut self.writing;
        writing.is_unanswered = true;
        match sent {
            Poll::Ready(Ok(count)) if count == bytes.len() => {
                writing.sent += count as u64;
                writing.owes_drain = true;
                return !writing.on_drain.is_set() && count < UPLOAD;
            }
            Poll::Ready(Ok(count)) => {
                writing.sent += count as u64;
                self.queue(bytes, count, site);
            }
            Poll::Ready(Err(error)) => self.fail_writes(error.with_location(site)),
            Poll::Pending => self.queue(bytes, 0, site),
        }
        false
    }

    /// Adds `bytes` to the queue, without the first `sent` of them.
    fn queue(&mut self, bytes: Cow<'_, [u8]>, sent: usize, site: Site) {
        if !self.takes_writes() {
            if !std::mem::replace(&mut self.writing.is_told, true) {
                let error = self.refusal().with_location(site);
                self.failures.push_back(Failure { error, is_known: false });
            }
        } else if let Err(error) = self.writing.append(bytes, sent) {
            self.fail_writes(error.with_location(site));
        }
    }

    /// Everything has been sent, or nothing more can be.
    pub(super) fn end_writes(&mut self, result: Result<()>) {
        let writing = &mut self.writing;
        (writing.unsent, writing.is_busy) = (0, false);
        clear_buffer(&mut writing.queued);
        self.stream.iter_mut().for_each(|stream| stream.clear());
        // Nothing waits for room any more.
        self.ready |= ready::WRITE;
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
        self.writing.is_told = true;
        self.failures.push_back(Failure { error, is_known });
        self.timeouts.note_reading();
    }

    /// Whether a write has left anything for a run to do.
    #[inline]
    fn needs_a_run(&self) -> bool {
        self.writing.is_busy
            || self.writing.is_drain_due()
            || !self.notices.is_empty()
            || self.is_failure_due()
            || self.writing.failure.is_some()
            || self.is_upload_news()
    }
}

impl Link {
    /// Unlocks `state`, and sends what can be sent here and now, unless another thread serves the loop.
    /// It calls nobody back, and leaves the rest to a run.
    #[inline]
    pub(super) fn send_now(self: &Arc<Self>, state: Locked<'_>) {
        if state.writing.is_busy && state.ready & ready::WRITE != 0 && !state.is_running {
            drop(state);
            self.send_as_owner();
        } else if state.needs_a_run() {
            self.schedule(state);
        }
    }

    /// Queues a write and a read under one lock. If it cannot do both it does neither, and gives `read` back.
    pub(super) fn request(
        self: &Arc<Self>,
        bytes: Vec<u8>,
        read: Read,
    ) -> Result<(), (Error, Read)> {
        let mut state = self.lock();
        let refusal = (!state.takes_writes()).then(|| state.refusal());
        if state.input.is_empty()
            && state.reading.queue.is_empty()
            && state.reading.failure.is_none()
        {
            state.fail_if_ended(read.site, true);
        }
        if let Some(error) = state.reading.failure.clone().or(refusal) {
            self.schedule(state);
            return Err((error, read));
        }
        state.write(Cow::Owned(bytes), read.site);
        state.reading.queue.push_back(read);
        if state.writing.is_busy {
            self.send_now(state);
            state = self.lock();
        }
        self.schedule(state);
        Ok(())
    }

    fn send_as_owner(self: &Arc<Self>) {
        let (home, lent) = (self.home(), Queued::lent(self.clone()));
        let send = || Driver::new(&lent, &home, &mut None).take_step(Driver::send);
        let is_dirty = acquire(&home).is_some_and(|owner| owner.serve(send));
        let state = self.lock();
        if is_dirty || state.needs_a_run() {
            self.schedule(state);
        }
    }
}

impl Driver<'_> {
    /// Sends what the stream takes now.
    #[inline]
    pub(super) fn send(&mut self) -> bool {
        self.state.writing.is_busy && (0..BUDGET).take_while(|_| self.send_once()).count() > 0
    }

    fn send_once(&mut self) -> bool {
        let State { stream: Some(stream), writing, ready, .. } = &mut *self.state else {
            return false;
        };
        if !writing.is_busy {
            return false;
        }
        stream.refill(&mut writing.queued, writing.wants_shutdown);
        if !stream.has_work() {
            self.state.end_writes(Ok(()));
            return true;
        } else if *ready & ready::WRITE == 0 {
            return false;
        }
        let sent = self.poll_stream(ready::WRITE, &mut Stream::poll_send);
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
