//! Takes bytes from the stream, and gives them to the reads.
//!
//! Queued reads come first, then the streams of `messages`, and only without those `on_read` or `on_bytes`.

use std::collections::VecDeque;
use std::io::ErrorKind::{ConnectionAborted, ConnectionReset, UnexpectedEof};
use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::task::{Poll, Waker};

use slab::Slab;

use super::Queued;
use super::decoder::{Decoder, Unread};
use super::driver::Driver;
use super::input::{CHUNK, Chunk, Loan, Mark};
use super::state::{Notice, OnEvent, Standing, State};
use super::stream::receive_directly;
use crate::error::{Error, ErrorKind, Result, Site, ending};

/// While fewer bytes than this are unread, a connection with `on_end` reads on to find the end.
const LOOKAHEAD: usize = 1 << 10;

#[derive(Default)]
pub(super) struct Reading {
    pub(super) queue: VecDeque<Read>,
    /// How many reads have been put at the front since the first was taken out to be decoded.
    pub(super) unshifted: usize,
    /// For `on_read` or `on_bytes`.
    pub(super) on_read: Standing<Read>,
    /// An entry for each stream of messages. It is filled while that stream is pending.
    pub(super) streams: Slab<Option<(Waker, Option<Mark>)>>,
    pub(super) on_end: Option<Notice>,
    pub(super) on_silence: Standing<OnEvent>,
    pub(super) is_paused: bool,
    /// The stream is known to have nothing, and will say when it has.
    pub(super) is_blocked: bool,
    /// A queued read was outstanding when the stream's end was found.
    was_awaited: bool,
    /// How many bytes `on_bytes` may leave unused.
    pub(super) limit: usize,
    /// What every read gets from now on.
    pub(super) failure: Option<Error>,
}

/// A decoder with its callback.
pub(super) struct Read {
    reader: Box<dyn Reader>,
    /// What the decoder had been shown when it last asked for more.
    tried: Option<Mark>,
    /// The decoder runs none of the program's code, and so can run under the lock.
    is_built_in: bool,
    site: Site,
}

trait Reader: Send {
    /// Keeps the message for `call`, and returns how many bytes it takes, or `None` if more must come.
    fn decode(&mut self, link: &Queued, unread: Unread<'_>) -> Result<Option<usize>>;

    fn has_message(&self) -> bool {
        false
    }

    /// Calls back with the message, or with the failure.
    fn call(&mut self, _: &Queued, _decoded: Result<()>) {}
}

struct Decoding<T, F> {
    decoder: Decoder<T>,
    message: Option<T>,
    callback: F,
}

impl<T: Send, F: FnMut(&Queued, Result<T>) + Send> Reader for Decoding<T, F> {
    fn decode(&mut self, _: &Queued, unread: Unread<'_>) -> Result<Option<usize>> {
        let length;
        (self.message, length) = self.decoder.decode(unread)?.unzip();
        Ok(length)
    }

    fn has_message(&self) -> bool {
        self.message.is_some()
    }

    fn call(&mut self, link: &Queued, decoded: Result<()>) {
        if let Some(result) = decoded.map(|()| self.message.take()).transpose() {
            (self.callback)(link, result);
        }
    }
}

/// The callback of `on_bytes`, which is its own decoder.
struct OnBytes<F>(F);

impl<F: FnMut(&Queued, &[u8]) -> usize + Send> Reader for OnBytes<F> {
    fn decode(&mut self, link: &Queued, unread: Unread<'_>) -> Result<Option<usize>> {
        let length = unread.bytes.len();
        // A decoder is asked once more at the stream's end. This callback could not tell that from before.
        let used = if unread.seen < length { self.0(link, unread.bytes) } else { 0 };
        match used {
            0 => link.link.lock().reading.check_limit(length).map(|()| None),
            used if used <= length => Ok(Some(used)),
            used => {
                let cause = format!("the callback of `on_bytes` used {used} bytes of {length}");
                Err(Error::new(ErrorKind::InvalidInput, cause))
            }
        }
    }
}

impl Read {
    #[track_caller]
    pub(super) fn new<T: Send + 'static>(
        decoder: Decoder<T>,
        callback: impl FnMut(&Queued, Result<T>) + Send + 'static,
    ) -> Self {
        let is_built_in = decoder.is_built_in();
        let reader = Box::new(Decoding { decoder, message: None, callback });
        Self { reader, tried: None, is_built_in, site: Location::caller() }
    }

    #[track_caller]
    pub(super) fn of_bytes(callback: impl FnMut(&Queued, &[u8]) -> usize + Send + 'static) -> Self {
        let reader = Box::new(OnBytes(callback));
        Self { reader, tried: None, is_built_in: false, site: Location::caller() }
    }
}

/// Runs a decoder, and turns its panic into the error. One that `repeats` must take at least one byte.
pub(super) fn decode(
    loan: &Loan,
    repeats: bool,
    decode: impl FnOnce(Unread<'_>) -> Result<Option<usize>>,
) -> Result<Option<usize>> {
    match catch_unwind(AssertUnwindSafe(|| decode(loan.unread()))) {
        Ok(Ok(Some(0))) if repeats => {
            let cause =
                "a decoder that is used again and again took no bytes, and so would never end";
            Err(Error::new(ErrorKind::InvalidInput, cause))
        }
        Ok(decoded) => decoded,
        Err(payload) => Err(Error::panicked("a decoder", payload)),
    }
}

fn is_reset(error: &Error) -> bool {
    error.io_error().is_some_and(|it| matches!(it.kind(), ConnectionReset | ConnectionAborted))
}

impl Reading {
    /// Whether it has a standing callback that waits for the peer.
    pub(super) fn has_listener(&self) -> bool {
        !self.on_read.is_unset() || self.on_end.is_some() || !self.on_silence.is_unset()
    }

    /// Takes the wakers of the pending streams that `are_due`, judged by what each has been shown.
    pub(super) fn take_wakers(&mut self, are_due: impl Fn(Option<Mark>) -> bool) -> Vec<Waker> {
        let mut wakers = Vec::new();
        for (_, stream) in &mut self.streams {
            wakers.extend(stream.take_if(|(_, tried)| are_due(*tried)).map(|(waker, _)| waker));
        }
        wakers
    }

    /// Takes the callbacks that wait for the peer, and returns what drops them. An emitter that one of
    /// them holds then passes the failure on, if there has been one.
    pub(super) fn take_listeners(&mut self) -> impl FnOnce() + use<> {
        let standing = (std::mem::take(&mut self.on_read), std::mem::take(&mut self.on_silence));
        let callbacks = (standing, self.on_end.take());
        let failure = self.failure.clone().filter(|it| it.kind() != ErrorKind::Cancelled);
        move || ending::after_failure(failure, || drop(callbacks))
    }

    fn check_limit(&self, unused: usize) -> Result<()> {
        if unused <= self.limit {
            return Ok(());
        }
        let cause = format!("`on_bytes` has left more than {} bytes unused", self.limit);
        let remedy = "check the peer, or raise `set_read_limit`";
        Err(Error::new(ErrorKind::Overflow, cause).with_remedy(remedy))
    }
}

impl State {
    /// Whether the stream may be read.
    fn is_readable(&self) -> bool {
        let (reading, input) = (&self.reading, &self.input);
        !reading.is_paused && reading.failure.is_none() && input.end.is_none() && !input.is_lent()
    }

    /// Whether a read waits for more bytes.
    pub(super) fn wants_bytes(&self) -> bool {
        let Reading { queue, streams, on_read, .. } = &self.reading;
        let has_listener = match streams.is_empty() {
            true => on_read.is_set(),
            false => {
                streams.iter().flat_map(|it| it.1).any(|(_, tried)| *tried == self.input.mark())
            }
        };
        self.is_readable() && (has_listener || !queue.is_empty())
    }

    /// Whether the program waits for the peer to send or to end.
    pub(super) fn is_listening(&self) -> bool {
        let has_callback = self.reading.on_end.is_some() || !self.reading.on_silence.is_unset();
        self.wants_bytes() || (has_callback && self.input.is_empty() && self.is_readable())
    }

    /// Whether anybody would hear of what a read of the stream brings.
    pub(super) fn should_receive(&self) -> bool {
        let looks_for_the_end = self.reading.on_end.is_some() && self.input.len() < LOOKAHEAD;
        let looks_for_a_failure = self.on_error.is_set() && self.input.is_empty();
        self.is_listening() || ((looks_for_the_end || looks_for_a_failure) && self.is_readable())
    }

    /// Ends all reading. `is_known` says that a read will get the error.
    #[cold]
    pub(super) fn fail_reads(&mut self, error: Error, is_known: bool) {
        if self.reading.failure.is_none() {
            self.reading.failure = Some(error.clone());
            self.failures.push_back((error, is_known));
        }
    }

    /// For a read that needs more bytes. Ends all reading if none can come, and returns whether it has.
    pub(super) fn fail_if_ended(&mut self, site: Site, is_known: bool) -> bool {
        let Some(end) = &self.input.end else { return false };
        let left = self.input.len();
        let (error, is_news) = match (end, &self.writing.failure) {
            (_, Some(failure)) => (failure.clone(), false),
            (Err(error), None) => (error.clone(), true),
            (Ok(()), None) => {
                let attempt = format!("the stream has ended, {left} bytes into a message");
                (Error::io(attempt, UnexpectedEof), left > 0)
            }
        };
        let error = error.with_location(site);
        if is_news && is_reset(&error) {
            // Nothing can be sent either. The program hears of that once, as this failure.
            self.end_writes(Err(error.clone()));
            self.writing.is_told = true;
        }
        if is_news {
            self.fail_reads(error, is_known)
        } else {
            self.reading.failure = Some(error)
        }
        true
    }
}

impl Driver<'_> {
    /// Gives the next read what has come, or its failure.
    pub(super) fn deliver(&mut self) -> bool {
        let state = &mut *self.state;
        let (reading, input) = (&mut state.reading, &state.input);
        if let Some(failure) = &reading.failure {
            let Some(mut read) = reading.queue.pop_front() else { return false };
            let failure = Err(failure.clone().with_location(read.site));
            self.call(read.site, move |link| read.reader.call(link, failure));
            return true;
        } else if reading.is_paused || input.is_lent() {
            return false;
        }
        let (is_queued, has_streams) = (!reading.queue.is_empty(), !reading.streams.is_empty());
        let next = match (reading.queue.front(), &reading.on_read) {
            (Some(read), _) => read,
            (None, Standing::Set(read)) if !has_streams && !input.is_empty() => read,
            // A failure of the stream comes after its bytes, whether or not a read is there to get it.
            _ if matches!(input.end, Some(Err(_))) && input.is_empty() => {
                return state.fail_if_ended(self.link.site, has_streams);
            }
            _ => return false,
        };
        if next.tried == input.mark() {
            let site = next.site;
            return state.fail_if_ended(site, is_queued);
        }
        reading.unshifted = 0;
        let read = if is_queued { reading.queue.pop_front() } else { reading.on_read.begin() };
        let Some(read) = read else { return false };
        self.decode_and_call(read, is_queued);
        true
    }

    fn decode_and_call(&mut self, mut read: Read, is_queued: bool) {
        let (mark, loan) = (self.state.input.mark(), self.state.input.lend(read.tried));
        let mut decoded = Ok(None);
        let mut decode = |link: &Queued| {
            decoded = decode(&loan, !is_queued, |unread| read.reader.decode(link, unread));
        };
        if read.is_built_in {
            decode(self.lent)
        } else {
            self.call(read.site, decode)
        }
        let state = &mut *self.state;
        state.input.restore(loan, &decoded);
        let is_decoded = matches!(decoded, Ok(Some(_)));
        read.tried = mark.filter(|_| !is_decoded);
        if let Err(error) = decoded {
            state.fail_reads(error.with_location(read.site), is_queued);
        }
        if is_decoded {
            state.timeouts.note_reading();
        }
        if !is_queued {
            if is_decoded && read.reader.has_message() {
                self.call(read.site, |link| read.reader.call(link, Ok(())));
            }
            let replaced = self.state.reading.on_read.end(read);
            self.discard(replaced);
        } else if is_decoded {
            self.call(read.site, move |link| read.reader.call(link, Ok(())));
        } else {
            let reading = &mut state.reading;
            reading.queue.insert(reading.unshifted.min(reading.queue.len()), read);
        }
    }

    /// Reads once, if anybody wants more.
    pub(super) fn receive(&mut self) -> bool {
        let state = &mut *self.state;
        // A plain socket's failed write is followed by one more read. Other streams get a short timeout.
        let is_last = state.writing.failure.is_some() && state.socket.is_some();
        if (state.reading.is_blocked && !is_last) || !state.should_receive() {
            return false;
        }
        state.input.compact();
        let mut chunk = Chunk::take();
        let read = match &state.socket {
            Some(socket) => {
                let read = receive_directly(socket, chunk.room());
                // The watcher fires for as long as anything is unread, so a short read can be the last.
                let is_short = matches!(read, Poll::Ready(Ok(1..CHUNK)));
                state.reading.is_blocked = read.is_pending() || (is_short && state.is_watching);
                read
            }
            None => self.poll_stream(|it| &mut it.reading.is_blocked, &mut |it, cx| {
                it.poll_read(cx, chunk.room())
            }),
        };
        let state = &mut *self.state;
        state.input.end = match read {
            Poll::Ready(Ok(0)) => {
                state.reading.was_awaited = !state.reading.queue.is_empty();
                // The system reports a reset once, and a write may have come first.
                Some(state.writing.failure.clone().filter(is_reset).map_or(Ok(()), Err))
            }
            Poll::Ready(Ok(count)) => {
                state.timeouts.note_reading();
                state.writing.is_unanswered = false;
                state.input.add(chunk, count).err().map(Err)
            }
            Poll::Ready(Err(error)) => Some(Err(error)),
            // The answer to what could not be sent will never come.
            Poll::Pending if is_last => state.writing.failure.clone().map(Err),
            Poll::Pending => None,
        };
        true
    }

    /// For an open connection whose stream has ended, or whose reads have failed. It calls `on_end` if
    /// that is due, and then drops the callbacks that can never be called again.
    #[cold]
    pub(super) fn end_reads(&mut self) -> bool {
        let (site, state) = (self.link.site, &mut *self.state);
        let (reading, is_finished) = (&mut state.reading, state.input.is_finished());
        let is_over = reading.failure.is_some() || (is_finished && !reading.is_paused);
        if !is_over || !reading.queue.is_empty() || state.input.is_lent() || !reading.has_listener()
        {
            return false;
        }
        let cut_short = reading.failure.clone().filter(|_| reading.was_awaited);
        match (reading.on_end.take_if(|_| is_finished), cut_short) {
            (Some(on_end), None) => self.call(site, on_end),
            // The peer has left without answering a read, so `on_error` is called in its place.
            (Some(on_end), Some(error)) => {
                if state.writing.failure.is_none() {
                    state.failures.push_back((error, true));
                }
                self.discard(Some(on_end));
            }
            (None, _) => {
                let drop_listeners = reading.take_listeners();
                self.call(site, |_| drop_listeners());
            }
        }
        true
    }
}
