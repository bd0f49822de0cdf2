//! A connection's messages as a stream.
//!
//! A run only reads bytes for it, and wakes it. The poll that returns a message is the one that decodes
//! and takes it, so a stream that is given up has taken nothing.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use futures_core::{FusedStream, Stream};

use super::Queued;
use super::decoder::Decoder;
use super::input::Mark;
use super::reads::decode;
use super::state::{Locked, Phase, State};
use crate::engine::Watcher;
use crate::error::{Result, Site};
use crate::wait::{Budget, Fallback};

pub(super) struct Messages<T> {
    connection: Queued,
    /// Its entry in `Reading::streams`. It has none once it has ended.
    key: Option<usize>,
    consumer: Consumer<T>,
    /// While it is pending on another loop than the connection's.
    server: Option<Watcher>,
    fallback: Fallback,
    budget: Budget,
}

/// The part of the stream that takes messages from the locked connection.
struct Consumer<T> {
    decoder: Decoder<T>,
    /// What the decoder had been shown when it last asked for more.
    tried: Option<Mark>,
    site: Site,
}

impl State {
    /// Whether a stream may take bytes. During a run, a callback may be about to queue a read for them.
    fn is_open_to_streams(&self) -> bool {
        let is_held = self.reading.is_paused || self.input.is_lent() || self.is_running;
        !is_held && self.reading.queue.is_empty()
    }

    /// For the end of a run: the wakers of the streams that have something new to look at.
    pub(super) fn take_due_wakers(&mut self) -> Vec<Waker> {
        if self.reading.streams.is_empty() {
            return Vec::new();
        }
        let (has_failed, is_open) = (self.reading.failure.is_some(), self.is_open_to_streams());
        let mark = self.input.mark();
        self.reading.take_wakers(|tried| has_failed || (is_open && tried != mark))
    }
}

impl<T> Consumer<T> {
    fn take_message(&mut self, state: &mut Locked<'_>) -> Poll<Option<Result<T>>> {
        loop {
            if let Some(failure) = &state.reading.failure {
                return Poll::Ready(Some(Err(failure.clone().with_location(self.site))));
            } else if !state.is_open_to_streams() {
                return Poll::Pending;
            } else if state.input.is_finished() {
                return Poll::Ready(None);
            }
            let tried = std::mem::replace(&mut self.tried, state.input.mark());
            if state.input.is_empty() || tried == self.tried {
                if state.fail_if_ended(self.site, true) {
                    continue;
                }
                return Poll::Pending;
            }
            let (loan, mut message) = (state.input.lend(tried), None);
            let decoded = state.unlocked(|| {
                decode(&loan, true, |unread| {
                    let length;
                    (message, length) = self.decoder.decode(unread)?.unzip();
                    Ok(length)
                })
            });
            state.input.restore(loan, &decoded);
            match decoded {
                Ok(Some(_)) => return Poll::Ready(message.map(Ok)),
                Ok(None) => {}
                Err(error) => {
                    state.fail_reads(error.with_location(self.site), true);
                    state.unlocked(|| drop(message));
                }
            }
        }
    }
}

impl<T> Messages<T> {
    pub(super) fn new(connection: Queued, decoder: Decoder<T>, site: Site) -> Self {
        let key = Some(connection.link.lock().reading.streams.insert(None));
        let (consumer, (fallback, budget)) =
            (Consumer { decoder, tried: None, site }, Default::default());
        Self { connection, key, consumer, server: None, fallback, budget }
    }

    fn poll_message(&mut self, key: usize, waker: &Waker) -> Poll<Option<Result<T>>> {
        let (link, waker) = (&self.connection.link, waker.clone());
        let mut state = link.lock();
        let poll = self.consumer.take_message(&mut state);
        // The old waker, or the new one if it is not needed, is dropped after the lock.
        let mut entry = Some((waker, self.consumer.tried));
        let unused = if poll.is_pending() { None } else { entry.take() };
        if let Some(registered) = state.reading.streams.get_mut(key) {
            std::mem::swap(registered, &mut entry);
        }
        // While it goes through what has come, and nobody else wants any of that, a run has nothing to do.
        let is_alone = state.reading.streams.len() == 1 && state.reading.queue.is_empty();
        let has_more = matches!(poll, Poll::Ready(Some(Ok(_)))) && !state.input.is_empty();
        if is_alone && has_more && state.phase == Phase::Open {
            drop(state);
        } else {
            link.schedule(state);
        }
        drop((entry, unused));
        poll
    }

    fn end(&mut self) {
        if let Some(key) = self.key.take() {
            self.connection.change(|state| state.reading.streams.try_remove(key));
        }
    }
}

impl<T> Stream for Messages<T> {
    type Item = Result<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        let this = self.get_mut();
        let Some(key) = this.key else { return Poll::Ready(None) };
        ready!(this.budget.poll_proceed(cx));
        let item = match this.poll_message(key, cx.waker()) {
            Poll::Ready(item) => item,
            Poll::Pending => {
                let link = &this.connection.link;
                this.server = this.server.take().or_else(|| link.serve_from_here(true));
                this.budget.end_streak();
                let Err(error) = this.fallback.serve(cx, Some(&link.home())) else {
                    return Poll::Pending;
                };
                Some(Err(error.with_location(this.consumer.site)))
            }
        };
        this.budget.spend();
        this.fallback.finish();
        this.server = None;
        if !matches!(item, Some(Ok(_))) {
            this.end();
        }
        Poll::Ready(item)
    }
}

impl<T> FusedStream for Messages<T> {
    fn is_terminated(&self) -> bool {
        self.key.is_none()
    }
}

impl<T> Drop for Messages<T> {
    fn drop(&mut self) {
        self.end();
    }
}
