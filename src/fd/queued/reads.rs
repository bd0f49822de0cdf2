//! Takes bytes from the stream, and gives them to the reads.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use super::decoder::Unread;
use super::driver::Dispatcher;
use super::input::Input;
use super::state::{Notice, Read, State, Transport};
use crate::error::{Error, ErrorKind, Result};

impl Read {
    /// Takes a message from `input`. Returns its length, or `None` if more must come.
    fn decode(&mut self, input: &mut Input) -> Result<Option<usize>> {
        let (position, bytes) = (input.position, input.bytes());
        // Another read may have gone first since the last try.
        let seen = self.tried.take().filter(|tried| tried.0 == position).map(|tried| tried.1);
        let has_ended = matches!(input.end, Some(Ok(())));
        let unread = Unread { bytes, seen: seen.unwrap_or(0), has_ended };
        let length = if seen == Some(bytes.len()) && !has_ended {
            None
        } else {
            catch_unwind(AssertUnwindSafe(|| self.reader.decode(unread)))
                .unwrap_or_else(|payload| Err(Error::panicked("a decoder", payload)))?
        };
        match length {
            Some(length) => input.consume(length),
            None => self.tried = Some((position, bytes.len())),
        }
        Ok(length)
    }
}

/// How a read has fared.
enum Outcome {
    Decoded,
    NeedsMore,
    /// `is_news` for `on_error`, which the stream's end is not if it comes between two messages.
    Failed {
        error: Error,
        is_news: bool,
    },
}

impl Outcome {
    /// For a read that cannot be given what it needs from `input` as it is.
    fn lacking(input: &Input, write_failure: Option<Error>) -> Self {
        let (error, is_news) = match (&input.end, write_failure, input.bytes().len()) {
            (None, ..) => return Self::NeedsMore,
            (_, Some(failure), _) => (failure, false),
            (Some(Err(error)), ..) => (error.clone(), true),
            (Some(Ok(())), _, left) => {
                let attempt = format!("the stream has ended, {left} bytes into a message");
                (Error::io(attempt, io::ErrorKind::UnexpectedEof), left > 0)
            }
        };
        Self::Failed { error, is_news }
    }
}

impl Dispatcher<'_> {
    /// Calls the first read or `on_read`, if it can be. Returns whether anything has changed.
    pub(super) fn deliver(&mut self) -> bool {
        let (link, mut state) = (self.link, self.lock());
        if let Some(failure) = state.reading.failure.clone() {
            let Some(mut read) = state.reading.queue.pop_front() else { return false };
            let failure = Err(failure.with_location(read.site));
            self.call(state, read.site, move |link| read.reader.call(link, failure));
            return true;
        }
        let Some(mut transport) = self.transport().filter(|_| !state.reading.is_paused) else {
            return false;
        };
        let (input, write_failure) = (&mut transport.input, state.writing.failure.clone());
        let (unshifted, queued) = (state.reading.unshifted, state.reading.queue.pop_front());
        let is_queued = queued.is_some();
        let standing = || (!input.bytes().is_empty()).then(|| state.reading.on_read.begin())?;
        let Some(mut read) = queued.or_else(standing) else {
            // A failure that no read is there to get is one for `on_error`.
            let has_failed = matches!(input.end, Some(Err(_))) && input.bytes().is_empty();
            let has_failed =
                has_failed && fail(&mut state, Outcome::lacking(input, write_failure), false);
            return self.pass(state) || has_failed;
        };
        drop(state);

        let outcome = match read.decode(input) {
            Ok(Some(0)) if !is_queued => {
                let cause = "the decoder of `on_read` took no bytes, and so would never end";
                Outcome::Failed { error: Error::new(ErrorKind::InvalidInput, cause), is_news: true }
            }
            Ok(Some(_)) => Outcome::Decoded,
            Ok(None) => Outcome::lacking(input, write_failure),
            Err(error) => Outcome::Failed { error, is_news: true },
        };
        let has_ended = input.end.is_some();
        drop(transport);

        let mut state = link.lock();
        self.expects_wake =
            !has_ended && state.driving.readable.is_some() && !link.may_read.load(SeqCst);
        match outcome {
            Outcome::Decoded if is_queued => {
                self.call(state, read.site, move |link| read.reader.call(link, Ok(())));
                true
            }
            Outcome::Decoded => {
                let read = link.lend(read, |state| &mut state.reading.on_read);
                self.call(state, read.site, move |link| { read }.reader.call(link, Ok(())));
                true
            }
            outcome => {
                let has_failed = fail(&mut state, outcome.at(&read), is_queued);
                let overtaken_by = state.reading.unshifted.wrapping_sub(unshifted);
                if is_queued {
                    let at = overtaken_by.min(state.reading.queue.len());
                    state.reading.queue.insert(at, read);
                } else {
                    let replaced = state.reading.on_read.end(read);
                    drop((state, replaced));
                }
                has_failed
            }
        }
    }

    /// Reads once, if anybody wants more. Returns whether anything has changed.
    pub(super) fn receive(&mut self) -> bool {
        let (link, mut state) = (self.link, self.lock());
        let Some(mut transport) = self.transport() else { return false };
        let Transport { stream, input, read_timer, .. } = &mut *transport;
        let reading = &state.reading;
        let is_open = !reading.is_paused && reading.failure.is_none() && input.end.is_none();
        let is_wanted = is_open && (!reading.queue.is_empty() || reading.on_read.is_set());
        // The end lies behind whatever is unread, so only an empty buffer needs more to find it.
        let is_idle = is_open && input.bytes().is_empty();
        self.is_listening = is_wanted || (is_idle && reading.on_end.is_some());
        let may_fail = is_idle && state.on_error.is_set();
        let stream = stream.as_mut().filter(|_| self.is_listening || may_fail);
        let (timeout, write_failure) = (reading.timeout, state.writing.failure.clone());
        let Some(stream) = stream else {
            // While it is quiet it stays, so that a client's next read costs no registration.
            let readable = state.driving.readable.take_if(|_| link.may_read.load(SeqCst));
            drop((state, readable));
            read_timer.stop();
            input.shrink();
            return false;
        };
        let is_watched = state.driving.readable.is_some();
        drop(state);

        // After a failed write, only a read can tell that nothing more has come.
        let may_read = link.may_read.swap(false, SeqCst) || write_failure.is_some();
        let poll = if may_read { self.read(stream, is_watched, input) } else { Poll::Pending };
        input.end = match (poll, write_failure) {
            (Poll::Ready(Ok(true)), _) => {
                read_timer.is_stale = true;
                return true;
            }
            (Poll::Ready(result), _) => Some(result.map(drop)),
            // The answer to what could not be sent will never come.
            (Poll::Pending, Some(failure)) => Some(Err(failure)),
            (Poll::Pending, None) => {
                input.shrink();
                read_timer
                    .check(link, self.home, timeout.filter(|_| is_wanted), "read")
                    .err()
                    .map(Err)
            }
        }
        .map(|end| end.map_err(|error| error.with_location(link.site)));
        input.end.is_some()
    }
}

impl Outcome {
    fn at(self, read: &Read) -> Self {
        match self {
            Self::Failed { error, is_news } => {
                Self::Failed { error: error.with_location(read.site), is_news }
            }
            outcome => outcome,
        }
    }
}

/// Ends all reading if `outcome` is a failure, and returns whether it is.
fn fail(state: &mut State, outcome: Outcome, is_known: bool) -> bool {
    let Outcome::Failed { error, is_news } = outcome else { return false };
    state.reading.failure.get_or_insert(error.clone());
    if is_news {
        state.notices.push_back(Notice::Failed { error, is_known });
    }
    true
}
