//! Keeps a connection's watcher on its *home* loop, and moves it when that loop cannot serve it.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake};

use super::Queued;
use super::driver::Driver;
use super::state::{Link, Locked, Phase};
use crate::bridge::{call_as_owner, post, start_boxed};
use crate::engine::thread::Suspended;
use crate::engine::{After, Core, Handler, Options, Owner, UNSERVED_AFTER, Watcher, WatcherRef};
use crate::error::{Error, ErrorKind, Result};
use crate::host;
use crate::source::following::sleep;
use crate::wait::Fallback;

impl Link {
    /// Unlocks `state`, and has a run look at it soon.
    pub(super) fn schedule(self: &Arc<Self>, mut state: Locked<'_>) {
        state.is_dirty = true;
        if state.is_running {
            return;
        }
        match self.watcher(state) {
            Ok(watcher) => watcher.recheck(),
            Err(error) => {
                self.lock().begin_close(error);
                self.post_run();
            }
        }
    }

    /// Has the connection run even if nobody serves its loop.
    pub(super) fn post_run(self: &Arc<Self>) {
        let (link, home) = (self.clone(), self.last_home());
        post(&home, self.site, Box::new(move || link.run()));
    }

    /// Runs the connection on this thread, which must own its loop.
    pub(super) fn run(self: &Arc<Self>) {
        Driver::new(&Queued::lent(self.clone()), &self.last_home(), &mut None).run(None);
    }

    /// Takes one step of a run here and now, unless another thread owns the loop or a run is under way.
    pub(super) fn step_now(self: &Arc<Self>, home: &Arc<Core>, step: fn(&mut Driver<'_>) -> bool) {
        let Some(owner) = acquire(home) else { return };
        owner.serve(|| {
            let (lent, mut suspended) = (Queued::lent(self.clone()), None);
            let mut driver = Driver::new(&lent, home, &mut suspended);
            if !std::mem::replace(&mut driver.state.is_running, true) {
                step(&mut driver);
                driver.state.is_running = false;
            }
        });
    }

    /// The loop that runs it. If the last has ended while nothing was going on, that is the current one.
    pub(super) fn home(self: &Arc<Self>) -> Arc<Core> {
        // If this fails, so does the `schedule` that follows.
        self.watcher(self.lock()).map_or_else(|_| self.last_home(), |it| it.core().clone())
    }

    /// Unlocks `state`, and returns the connection's watcher. It starts one if there is none.
    pub(super) fn watcher<'a>(self: &'a Arc<Self>, mut state: Locked<'a>) -> Result<WatcherRef> {
        if self.process.has_forked()
            && let Some(inherited) = state.watcher.clone()
            && !state.unlocked(|| inherited.is_active())
        {
            // If another thread was running it at the fork, it has gone without being dropped.
            self.stop_watchers(&mut state);
        }
        loop {
            if let Some(watcher) = &state.watcher {
                return Ok(watcher.clone());
            }
            let old = self.last_home();
            let watcher = state.unlocked(|| {
                self.start_watcher(if old.has_ended() { host::current()? } else { old.clone() })
            })?;
            if state.watcher.is_some() || !Arc::ptr_eq(&self.last_home(), &old) {
                // Another thread was quicker.
                state.unlocked(|| drop(watcher));
                continue;
            }
            let _old = self.replace_home(&mut state, watcher.core().clone());
            state.watcher = Some(WatcherRef::clone(&watcher));
            drop(state);
            let watcher = watcher.into_detached();
            // Its loop may have ended before it was in place.
            self.check_watcher();
            return Ok(watcher);
        }
    }

    fn start_watcher(self: &Arc<Self>, home: Arc<Core>) -> Result<Watcher> {
        let link = scopeguard::guard(Queued::lent(self.clone()), |it| it.link.check_watcher());
        let mut suspended = None;
        let handler = Handler::new(move |fired| {
            Driver::new(&link, fired.core, &mut suspended).run(Some(fired));
            After::Delivered
        });
        Watcher::task(home, handler, Options { keepalive: false, ..Options::JOB }, self.site)
    }

    /// Called when a watcher has gone. If that was not our doing, the loop has ended or the process has
    /// forked.
    fn check_watcher(self: &Arc<Self>) {
        let mut state = self.lock();
        if let Some(watcher) = state.watcher.clone()
            && !state.unlocked(|| watcher.is_active())
            && state.watcher.as_ref().is_some_and(|current| current.is(&watcher))
        {
            self.lose_loop(state);
        }
    }

    /// Stops the watcher, so that the next `schedule` starts another.
    pub(super) fn stop_watcher(&self, state: &mut Locked<'_>) {
        // Whatever the stream says meanwhile is not heard.
        state.unblock();
        (state.is_watching, state.keeps_alive) = (false, false);
        if let Some(watcher) = state.watcher.take() {
            state.unlocked(move || watcher.remove());
        }
    }

    /// Leaves the loop. The streams of messages are woken, to find out where the connection is now.
    pub(super) fn stop_watchers(&self, state: &mut Locked<'_>) {
        let (timers, wakers) = (state.timeouts.take_timers(), state.reading.take_wakers(|_| true));
        self.stop_watcher(state);
        state.unlocked(|| {
            drop(timers);
            self.wake_all(wakers);
        });
    }

    /// Called when the connection's loop ends. An idle connection stays open, and moves to the loop
    /// that uses it next. One with reads or writes queued fails with `Closed`.
    fn lose_loop(self: &Arc<Self>, mut state: Locked<'_>) {
        let home = self.last_home();
        let gone = || Error::new(ErrorKind::Closed, "the connection's loop has ended");
        let error = state.unlocked(|| home.closed()).unwrap_or_else(gone).with_location(self.site);
        let reading = &state.reading;
        let is_used = reading.has_listener() || !reading.queue.is_empty() || state.writing.is_busy;
        if state.phase == Phase::Open && (is_used || state.handles == 0) {
            state.begin_close(error.clone());
            state.failures.push_back((error, true));
        } else if state.taker.is_some() {
            state.begin_close(error);
        }
        let needs_a_run = state.phase != Phase::Open || state.owes_calls();
        self.stop_watchers(&mut state);
        drop(state);
        if needs_a_run {
            let link = self.clone();
            match acquire(&home) {
                Some(owner) => call_as_owner(&owner, self.site, Box::new(move || link.run())),
                None => self.post_run(),
            }
        }
    }

    /// For a callback that is given on another loop. While the result lives, that loop serves the
    /// connection's if nobody else does. A read also keeps it running.
    pub(super) fn serve_from_here(self: &Arc<Self>, is_read: bool) -> Option<Watcher> {
        let home = self.home();
        host::current().ok().filter(|current| !Arc::ptr_eq(current, &home))?;
        let (link, mut fallback, mut pause) =
            (Arc::downgrade(self), Fallback::default(), sleep(UNSERVED_AFTER));
        let mut serve = move |cx: &mut Context<'_>| -> Result<()> {
            let Some(link) = link.upgrade() else { return Ok(()) };
            let home = link.home_in(&link.lock());
            fallback.serve(cx, Some(&home))?;
            while is_read && home.is_pinned_elsewhere() && Pin::new(&mut pause).poll(cx)?.is_ready()
            {
                pause = sleep(UNSERVED_AFTER);
                if link.leave_if_unserved(&home)? {
                    break;
                }
            }
            Ok(())
        };
        let serving = poll_fn(move |cx| match serve(cx) {
            Ok(()) => Poll::Pending,
            Err(error) => {
                host::report(error);
                Poll::Ready(())
            }
        });
        start_boxed(Options { keepalive: is_read, ..Options::INTERNAL }, Box::pin(serving))
    }

    /// As `serve_from_here`, for a standing callback. It lasts until the connection is over.
    pub(super) fn keep_serving_from_here(self: &Arc<Self>) {
        let Some(server) = self.serve_from_here(false) else { return };
        let mut servers = std::mem::take(&mut self.lock().servers);
        servers.retain(|old| !Arc::ptr_eq(old.core(), server.core()) && !old.core().has_ended());
        servers.push(server);
        self.lock().servers.append(&mut servers);
    }

    /// Moves to the current loop, and returns whether it has. A callback that listens keeps it where it is.
    fn leave_if_unserved(self: &Arc<Self>, home: &Arc<Core>) -> Result<bool> {
        let current = host::current()?;
        let is_unserved = home.is_unserved() || home.has_ended();
        let Some(_owner) = is_unserved.then(|| home.acquire_if_free(None)).flatten() else {
            return Ok(false);
        };
        let mut state = self.lock();
        if state.reading.has_listener() || !Arc::ptr_eq(&self.last_home(), home) {
            return Ok(false);
        }
        let _old = self.replace_home(&mut state, current);
        self.stop_watchers(&mut state);
        self.schedule(state);
        Ok(true)
    }
}

/// Acquires the loop, unless another thread owns it.
fn acquire(home: &Arc<Core>) -> Option<Owner<'_>> {
    home.try_acquire(None).or_else(|| home.acquire_if_free(None))
}

/// The waker of a stream that is polled.
impl Wake for Link {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut state = self.lock();
        state.unblock();
        // A connection that has lost its loop stays without one until the program uses it.
        if state.watcher.is_some() {
            self.schedule(state);
        }
    }
}

impl Suspended for Link {
    /// One of the connection's callbacks waits. A running watcher is never re-entered, so the connection
    /// lets go of it, and goes on with a new one.
    fn on_wait(self: Arc<Self>) {
        let mut state = self.lock();
        state.is_running = false;
        self.stop_watcher(&mut state);
        state.is_dirty = true;
        self.send_now(state);
    }
}
