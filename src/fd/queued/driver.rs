//! A *run*: the steps that a connection takes on its loop, until it must wait.

use std::mem::take;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::Queued;
use super::state::{Link, Locked, Phase, Standing, State};
use super::stream::Stream;
use crate::engine::thread::{self, Suspended};
use crate::engine::{Callback, Core, Fired, Trigger, WatcherKind, ready};
use crate::error::{Error, Result, Site};
use crate::host;

/// How many steps are taken before other watchers get their turn.
const BUDGET: usize = 128;

/// Reads, writes and calls back for a connection, on a thread that owns its loop.
///
/// Each step returns whether it has changed anything. It may have released the lock meanwhile.
pub(super) struct Driver<'a> {
    /// What callbacks are lent.
    pub(super) lent: &'a Queued,
    pub(super) link: &'a Arc<Link>,
    pub(super) home: &'a Arc<Core>,
    pub(super) state: Locked<'a>,
    /// Another reference to the link, which is kept from one run to the next. See [`Suspended`].
    suspended: &'a mut Option<Arc<dyn Suspended>>,
}

impl<'a> Driver<'a> {
    pub(super) fn new(
        lent: &'a Queued,
        home: &'a Arc<Core>,
        suspended: &'a mut Option<Arc<dyn Suspended>>,
    ) -> Self {
        Self { lent, link: &lent.link, home, state: lent.link.lock(), suspended }
    }

    /// Takes steps until nothing changes, or other watchers are due.
    pub(super) fn run(mut self, fired: Option<&mut Fired>) {
        let events = fired.as_ref().map_or(ready::RECHECK, |fired| fired.ready);
        self.state.reading.is_blocked &= events & ready::READ == 0;
        self.state.is_dirty |= events != ready::READ;
        if let Some(error) = fired.and_then(|fired| fired.error.take()) {
            self.fail_to_watch(error);
        }
        if std::mem::replace(&mut self.state.is_running, true) {
            self.state.is_dirty = true;
            return;
        }
        let mut steps = 0..BUDGET;
        let is_done = self.only_read(&mut steps) || self.take_steps(steps);
        self.end(is_done);
    }

    /// The usual run, for bytes that have come while nothing else has changed. Returns whether the
    /// connection then waits for bytes just as before, so that no other step has anything to do.
    fn only_read(&mut self, steps: &mut Range<usize>) -> bool {
        if self.state.is_dirty || !self.receive() {
            return false;
        }
        while !self.state.is_dirty && steps.next().is_some() {
            let state = &self.state;
            let is_used_up = state.input.is_empty() && state.reading.queue.is_empty();
            if is_used_up || !self.deliver() {
                return self.state.reading.is_blocked && self.state.wants_bytes();
            }
        }
        false
    }

    /// Returns whether it has come to rest within `steps`.
    #[inline(never)]
    fn take_steps(&mut self, mut steps: Range<usize>) -> bool {
        let is_done = steps.any(|_| {
            self.state.is_dirty = false;
            !(self.close()
                || self.deliver()
                || (self.send() | self.notify() | self.receive())
                || self.settle())
        });
        if !is_done {
            // A flood of messages must not hold up the writes, nor their timeout.
            let _ = self.send() | self.notify() | self.settle();
        }
        is_done
    }

    fn end(self, is_done: bool) {
        let Self { link, mut state, .. } = self;
        state.is_running = false;
        state.input.compact();
        let wakers = state.take_due_wakers();
        let mut restarts = state.take_restarts();
        if !is_done && state.phase != Phase::Open {
            // The loop of a connection that closes may never be served again.
            drop(state);
            link.post_run();
        } else if state.phase > Phase::Closing {
            link.retire(state);
        } else if !is_done || (state.watcher.is_none() && state.is_waiting()) {
            link.schedule(state);
        } else {
            drop(state);
        }
        restarts.apply();
        if !wakers.is_empty() {
            link.wake_all(wakers);
        }
    }

    /// Runs the program's code, with the lock released. Its panic goes to the loop's error hook.
    pub(super) fn call(&mut self, site: Site, callback: impl FnOnce(&Queued)) {
        let mut callback = Some(callback);
        self.call_once(site, &mut |link| callback.take().expect("it is called once")(link));
    }

    fn call_once(&mut self, site: Site, callback: &mut dyn FnMut(&Queued)) {
        let Self { lent, link, home, state, suspended } = self;
        state.calls += 1;
        state.unlocked(|| {
            let call = || {
                if let Err(payload) = catch_unwind(AssertUnwindSafe(|| callback(lent))) {
                    let error = Error::panicked("a connection's callback", payload);
                    home.report(error.with_location(site));
                }
            };
            **suspended = thread::suspend(suspended.take().unwrap_or_else(|| link.clone()), call);
        });
        state.calls = state.calls.saturating_sub(1);
        // If the callback has waited, other runs have come and gone.
        state.is_dirty |= !std::mem::replace(&mut state.is_running, true);
    }

    /// Calls the standing callback in `place`, which must be set.
    pub(super) fn call_standing<F>(
        &mut self,
        place: fn(&mut State) -> &mut Standing<F>,
        call: impl FnOnce(&mut F, &Queued),
    ) {
        if let Some(mut callback) = place(&mut self.state).begin() {
            self.call(self.link.site, |link| call(&mut callback, link));
            let replaced = place(&mut self.state).end(callback);
            self.discard(replaced);
        }
    }

    /// Drops what may hold the program's values.
    pub(super) fn discard<T>(&mut self, unwanted: Option<T>) {
        if let Some(unwanted) = unwanted {
            self.call(self.link.site, |_| drop(unwanted));
        }
    }

    /// Makes one call on the stream, with the lock released. If that is pending, the direction that
    /// `is_blocked` points to stays so until a wake.
    pub(super) fn poll_stream(
        &mut self,
        is_blocked: fn(&mut State) -> &mut bool,
        poll: &mut dyn FnMut(&mut Stream, &mut Context<'_>) -> Poll<Result<usize>>,
    ) -> Poll<Result<usize>> {
        let Self { link, home, state, .. } = self;
        // It is set beforehand, so that a wake during the call is not lost.
        *is_blocked(state) = true;
        let Some(mut stream) = state.stream.take() else { return Poll::Pending };
        let polled = state.unlocked(|| link.with_context(home, |cx| poll(&mut stream, cx)));
        state.stream = Some(stream);
        *is_blocked(state) &= polled.is_pending();
        polled
    }

    /// Tells the program one thing, or drops callbacks that have nothing more to hear.
    fn notify(&mut self) -> bool {
        let (site, state) = (self.link.site, &mut *self.state);
        if let Some(notice) = state.notices.pop_front() {
            self.call(site, notice);
        } else if state.is_failure_due() {
            self.notify_failure();
        } else if state.phase != Phase::Open {
            return false;
        } else if state.writing.is_drain_due() {
            state.writing.owes_drain = false;
            self.call_standing(|state| &mut state.writing.on_drain, |it, link| it(link));
        } else {
            return (state.input.end.is_some() || state.reading.failure.is_some())
                && self.end_reads();
        }
        true
    }

    #[cold]
    fn notify_failure(&mut self) {
        let (home, state) = (self.home, &mut *self.state);
        if state.on_error.is_set() {
            if let Some((error, _)) = state.failures.pop_front() {
                self.call_standing(|state| &mut state.on_error, |it, link| it(link, error));
            }
        } else if let Some((error, is_known)) = state.failures.iter_mut().find(|it| !it.1) {
            *is_known = true;
            let error = error.clone();
            self.call(self.link.site, |_| home.report(error));
        }
    }

    /// For when nothing is left to do for now. It closes a connection that is over, and has the loop
    /// watch for what any other waits for.
    fn settle(&mut self) -> bool {
        let state = &mut *self.state;
        let is_waiting = state.is_waiting();
        if state.phase == Phase::Open && !is_waiting {
            let writes_are_over = !state.takes_writes();
            if (writes_are_over && state.reading.failure.is_some()) || state.is_unreferenced() {
                state.cancel();
                return true;
            }
            // After a clean end it stays open, so that a late read or `on_end` hears of that end.
            let has_callbacks = state.on_error.is_set() || state.writing.on_drain.is_set();
            if writes_are_over
                && has_callbacks
                && state.input.is_finished()
                && !state.reading.is_paused
            {
                let callbacks = (take(&mut state.on_error), take(&mut state.writing.on_drain));
                self.discard(Some(callbacks));
                return true;
            }
        }
        if state.watcher.is_none() {
            return false;
        }
        // A quiet socket stays registered, so that a client's next read costs no system call.
        let watches = state.reading.is_blocked || (state.is_watching && state.is_listening());
        self.watch_socket(watches) | self.set_keepalive(is_waiting) | self.check_timeouts()
    }

    /// Sets whether the watcher fires while a plain socket is readable.
    pub(super) fn watch_socket(&mut self, watches: bool) -> bool {
        let state = &mut *self.state;
        let socket = state.socket.as_ref().filter(|_| watches);
        let outdated = state.watcher.as_ref().filter(|_| state.is_watching != socket.is_some());
        let Some(watcher) = outdated.cloned() else { return false };
        state.is_watching = socket.is_some();
        let trigger = socket.map_or(Trigger::Manual, |socket| Trigger::Io {
            fd: socket.number(),
            owner: Callback::owning(socket.clone()),
            interest: ready::READ,
        });
        let replaced =
            self.state.unlocked(move || watcher.replace_trigger(WatcherKind::Task, trigger));
        replaced.unwrap_or_else(|error| self.fail_to_watch(error));
        true
    }

    /// The loop cannot watch the socket or start a timer, so whatever waits might wait for good.
    #[cold]
    pub(super) fn fail_to_watch(&mut self, error: Error) {
        // The end of the loop is handled as the watcher is dropped.
        if self.state.unlocked(|| self.home.has_ended()) {
            return;
        }
        let (error, state) = (error.with_location(self.link.site), &mut *self.state);
        state.input.end.get_or_insert(Err(error.clone()));
        if state.writing.is_busy {
            state.fail_writes(error);
        }
        self.link.stop_watcher(&mut self.state);
    }

    fn set_keepalive(&mut self, keeps_alive: bool) -> bool {
        if std::mem::replace(&mut self.state.keeps_alive, keeps_alive) == keeps_alive {
            return false;
        }
        let watcher = self.state.watcher.clone();
        self.state
            .unlocked(move || watcher.into_iter().for_each(|it| it.set_keepalive(keeps_alive)));
        true
    }
}

impl State {
    /// Whether the program waits for the peer, in either direction.
    fn is_waiting(&self) -> bool {
        self.is_listening() || (self.writing.is_busy && self.phase < Phase::Lingering)
    }
}

impl Link {
    /// Calls `poll` with the connection's waker, and tells what it polls that `home` will be served.
    pub(super) fn with_context<R>(
        self: &Arc<Self>,
        home: &Arc<Core>,
        poll: impl FnOnce(&mut Context<'_>) -> R,
    ) -> R {
        let waker = Waker::from(self.clone());
        let _polling = thread::polling(&waker, Some(home), None);
        poll(&mut Context::from_waker(&waker))
    }

    pub(super) fn wake_all(&self, wakers: Vec<Waker>) {
        for waker in wakers {
            host::guarded("a waker", self.site, || waker.wake());
        }
    }
}
