//! Ends a connection: its stream is closed, or goes to `take_io`.

use std::sync::Arc;

use super::driver::Driver;
use super::linger::Linger;
use super::state::{Link, Locked, Phase};
use super::stream::Stream;
use super::taken::Taken;
use crate::bridge::{Sender, job_condvar};
use crate::engine::Core;
use crate::engine::thread::{self, How};
use crate::error::Result;

impl Link {
    /// Unlocks `state`, and carries out a close that has begun, even if nobody ever serves the loop again.
    pub(super) fn close_now(self: &Arc<Self>, mut state: Locked<'_>) {
        if state.is_running && state.calls > 0 {
            // The run does it when its callback returns or waits.
            return self.schedule(state);
        }
        let home = self.home_in(&state);
        state.unlocked(|| self.step_now(&home, |driver| driver.close()));
        if state.phase > Phase::Closing && !state.owes_calls() {
            self.retire(state);
        } else {
            drop(state);
            self.post_run();
        }
    }

    /// Lets go of the watchers and callbacks of a connection that has no stream, and owes no call. A later
    /// read starts a watcher again.
    pub(super) fn retire(&self, mut state: Locked<'_>) {
        let (home, drop_listeners) = (self.home_in(&state), state.reading.take_listeners());
        let on_drain = std::mem::take(&mut state.writing.on_drain);
        let on_error = (state.phase == Phase::Closed)
            .then(|| (std::mem::take(&mut state.on_error), std::mem::take(&mut state.servers)));
        self.stop_watchers(&mut state);
        drop(state);
        home.guarded("a callback's `Drop`", || {
            drop_listeners();
            drop((on_drain, on_error));
        });
    }

    /// Polls `linger` once, and leaves the rest of it to another thread. Returns its result if that is there.
    fn linger(self: &Arc<Self>, mut linger: Linger, home: &Arc<Core>) -> Option<Result<()>> {
        // A stream cannot wait on a loop that has closed.
        let may_poll = home.closed().is_none();
        let is_over = may_poll && self.with_context(home, |cx| linger.poll(cx)).is_ready();
        let result = linger.take_result();
        if !is_over {
            let sender = result.is_none().then(|| {
                let (link, (sender, sent)) = (self.clone(), job_condvar());
                sent.on_ready(move |result| {
                    link.end_close(&mut link.lock(), result);
                    link.run();
                });
                sender
            });
            linger.finish_elsewhere(self, home, sender);
        }
        result
    }

    fn end_close(&self, state: &mut Locked<'_>, result: Result<()>) {
        state.phase = Phase::Closed;
        match result {
            _ if state.writing.failure.is_some() => {}
            Ok(()) => state.end_writes(Ok(())),
            Err(error) => state.fail_writes(error.with_location(self.site)),
        }
    }
}

impl Driver<'_> {
    /// Gives up the stream, if a close has begun.
    pub(super) fn close(&mut self) -> bool {
        let state = &mut *self.state;
        if state.is_unreferenced() && !state.is_detached && state.phase == Phase::Open {
            state.cancel();
        }
        state.phase == Phase::Closing && self.give_up_stream()
    }

    #[cold]
    fn give_up_stream(&mut self) -> bool {
        let state = &mut *self.state;
        state.taker.take_if(|taker| taker.is_closed());
        if let Some(failure) = state.writing.failure.clone() {
            state.begin_close(failure);
        }
        let must_wait = state.taker.is_some() && (state.writing.is_busy || state.input.is_lent());
        let Some(stream) = state.stream.take_if(|_| !must_wait) else { return false };
        (state.phase, state.socket) = (Phase::Lingering, None);
        match state.taker.take() {
            Some(taker) => self.hand_back(*stream, taker),
            None => self.close_stream(*stream),
        }
        true
    }

    fn hand_back(&mut self, stream: Stream, taker: Sender<Taken>) {
        let state = &mut *self.state;
        let taken = Taken::new(stream.into_inner(), std::mem::take(&mut state.input));
        state.notices.push_back(Box::new(move |_| taker.send(taken)));
        state.phase = Phase::Closed;
        self.watch_socket(false);
    }

    fn close_stream(&mut self, stream: Stream) {
        let (link, home, state) = (self.link, self.home, &mut *self.state);
        let has_failed = state.writing.failure.is_some();
        let linger = Linger::new(stream, state);
        // A `flush` now waits for the close.
        state.writing.is_busy = !has_failed;
        // The watcher would keep a plain socket open.
        self.watch_socket(false);
        let mut result = Some(Ok(()));
        self.state.unlocked(|| {
            let _current = thread::enter(home, How::Entered);
            home.guarded("a stream's `Drop`", || match has_failed {
                true => drop(linger),
                false => result = link.linger(linger, home),
            });
        });
        if let Some(result) = result {
            link.end_close(&mut self.state, result);
        }
    }
}
