//! Ends a connection: after a close, with its last handle, or with its loop.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::driver::{Dispatcher, acquire};
use super::linger::Linger;
use super::state::{Link, Notice, Phase, State, Transport};
use crate::bridge::{call_as_owner, job_condvar, post, start_boxed};
use crate::engine::Options;
use crate::engine::thread::{self, How};
use crate::error::{Error, ErrorKind, Result};
use crate::sync::MutexGuard;
use crate::wait::{Helper, RuntimeGuard};

impl Link {
    /// Carries out a close that has begun, even if nobody ever serves the loop again.
    pub(super) fn close_now(self: &Arc<Self>) {
        let home = self.lock().home.clone();
        if let Some(owner) = acquire(&home) {
            owner.serve(|| Dispatcher::new(self, &home).close());
        }
        let state = self.lock();
        if state.phase > Phase::Closing && !state.owes_calls() {
            return self.retire(state);
        }
        drop(state);
        let link = self.clone();
        post(&home, self.site, Box::new(move || link.run()));
    }

    /// Called when the connection's loop ends. An idle connection stays open, and moves to the loop
    /// that uses it next. One with reads or writes queued fails with `Closed`.
    pub(super) fn lose_loop(self: &Arc<Self>) {
        let home = self.lock().home.clone();
        let gone = || Error::new(ErrorKind::Closed, "the connection's loop has ended");
        let error = home.closed().unwrap_or_else(gone).with_location(self.site);
        let mut state = self.lock();
        let reading = &state.reading;
        let is_used = reading.has_listener() || !reading.queue.is_empty() || state.writing.is_busy;
        if state.phase == Phase::Open && (is_used || state.handles == 0) {
            state.begin_close(error.clone());
            state.notices.push_back(Notice::Failed { error, is_known: true });
        } else if state.phase == Phase::Open && state.notices.is_empty() {
            return;
        }
        drop(state);
        let link = self.clone();
        match acquire(&home) {
            Some(owner) => call_as_owner(&owner, self.site, Box::new(move || link.run())),
            None => post(&home, self.site, Box::new(move || link.run())),
        }
    }

    /// Lets go of all that a closed connection holds. A later read starts a watcher again.
    pub(super) fn retire(&self, mut state: MutexGuard<'_, State>) {
        if !state.owes_calls() {
            let State { reading, writing, phase, on_error, .. } = &mut *state;
            let callbacks = (
                std::mem::take(&mut reading.on_read),
                reading.on_end.take(),
                std::mem::take(&mut writing.on_drain),
                (*phase == Phase::Closed).then(|| std::mem::take(on_error)),
            );
            let home = state.home.clone();
            self.stop_drivers(state);
            home.guarded("a callback's `Drop`", || drop(callbacks));
        }
    }

    /// Has the helper send the rest, since the program may never wait again.
    fn linger(self: &Arc<Self>, linger: Linger, limit: Duration) {
        let (link, (sender, sent)) = (self.clone(), job_condvar());
        sent.on_ready(move |result| {
            link.end_close(result);
            link.run();
        });
        // If the helper cannot start, send the rest from the current loop.
        let _helper = RuntimeGuard::for_a_value(Helper::shared().ok().as_ref());
        let sending = async move { sender.complete(linger.finish(limit).await) };
        if let Some(task) = start_boxed(Options::JOB, Box::pin(sending)) {
            task.detach();
        }
    }

    fn end_close(&self, result: Result<()>) {
        let mut state = self.lock();
        state.phase = Phase::Closed;
        match result {
            _ if state.writing.failure.is_some() => {}
            Ok(()) => state.end_writes(Ok(())),
            Err(error) => state.fail_writes(error.with_location(self.site)),
        }
    }
}

impl Dispatcher<'_> {
    /// Gives up the stream, if a close has begun. Returns whether it has.
    pub(super) fn close(&mut self) -> bool {
        let (link, mut state) = (self.link, self.lock());
        let is_due = state.phase == Phase::Closing;
        let Some(mut transport) = is_due.then(|| self.transport()).flatten() else {
            return self.pass(state);
        };
        state.phase = Phase::Lingering;
        let readable = state.driving.readable.take();
        let (home, limit, writing) = (state.home.clone(), state.linger, &mut state.writing);
        let Transport { stream, input, read_timer, write_timer } = &mut *transport;
        let (mut stream, is_reading) = (stream.take(), input.end.is_none());
        stream.iter_mut().for_each(|stream| writing.hand_over(stream));
        let timers = (std::mem::take(read_timer), std::mem::take(write_timer));
        let has_failed = writing.failure.is_some();
        drop((state, transport, timers, readable));

        let mut result = Some(Ok(()));
        let _current = thread::enter(&home, How::Entered);
        home.guarded("a stream's `Drop`", || {
            let Some(stream) = stream.filter(|_| !has_failed) else { return };
            let mut linger = Linger::new(stream, is_reading);
            result = match self.with_context(|cx| linger.poll_sent(cx)) {
                // A stream that would have to wait on a closed loop says so.
                Poll::Ready(Err(error)) if error.kind() == ErrorKind::Closed => None,
                Poll::Ready(sent) => Some(sent),
                Poll::Pending => None,
            };
            if result.is_none() {
                link.linger(linger, limit);
            }
        });
        result.into_iter().for_each(|result| link.end_close(result));
        true
    }
}
