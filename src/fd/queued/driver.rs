//! Runs a connection on its loop.
//!
//! A watcher does that, whenever the stream or the program has news. While it is inside one of the
//! program's callbacks it cannot run again, so another stands ready in case that callback waits.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Wake, Waker};

use super::Queued;
use super::state::{Link, Notice, Phase, Standing, State, Transport};
use crate::engine::{After, Core, Handler, Options, Owner, Watcher, WatcherRef, thread};
use crate::error::{Error, Result, Site};
use crate::host;
use crate::sync::MutexGuard;

/// How many steps are taken before other watchers get their turn.
const BUDGET: usize = 128;

/// Reads, writes and calls back for a connection, on a thread that owns its loop, until it must wait.
pub(super) struct Dispatcher<'a> {
    pub(super) link: &'a Arc<Link>,
    pub(super) home: &'a Arc<Core>,
    /// The lock, on its way from one step to the next.
    state: Option<MutexGuard<'a, State>>,
    /// Nothing more can come from the stream without a wake.
    pub(super) expects_wake: bool,
    /// The watcher that was fired in case a callback waits.
    spare: Option<WatcherRef>,
    /// Whether the program waits for the peer.
    pub(super) is_listening: bool,
    was_locked_out: Cell<bool>,
}

impl Link {
    /// Has the connection run soon.
    pub(super) fn schedule(self: &Arc<Self>) {
        match self.driver() {
            Ok(driver) => driver.recheck(),
            Err(error) => {
                let mut state = self.lock();
                state.begin_close(error);
                // Otherwise the run further up goes on.
                if state.driving.calls == 0 {
                    drop(state);
                    self.run();
                }
            }
        }
    }

    /// The loop that runs it. If the first has ended while nothing was going on, that is the current one.
    pub(super) fn home(self: &Arc<Self>) -> Arc<Core> {
        if self.lock().driving.watchers.is_empty() {
            // If this fails, so does the `schedule` that follows.
            let _ = self.driver();
        }
        self.lock().home.clone()
    }

    /// A watcher that can run next, if there is one.
    fn free_driver(&self) -> Option<WatcherRef> {
        let state = self.lock();
        if state.driving.calls == 0 {
            return state.driving.watchers.first().cloned();
        }
        let watchers = state.driving.watchers.clone();
        drop(state);
        watchers.into_iter().find(|watcher| !watcher.is_running())
    }

    /// Has one of the watchers run, as soon as it can. It starts none.
    pub(super) fn fire(&self) {
        match self.free_driver() {
            Some(driver) => driver.recheck(),
            None => {
                let all = self.lock().driving.watchers.clone();
                all.iter().for_each(WatcherRef::recheck);
            }
        }
    }

    pub(super) fn driver(self: &Arc<Self>) -> Result<WatcherRef> {
        loop {
            match self.free_driver() {
                // One that another thread was running at a fork has gone without being dropped.
                Some(driver) if self.process.has_forked() && !driver.is_active() => {
                    self.stop_drivers(self.lock());
                }
                Some(driver) => return Ok(driver),
                None => {}
            }
            let state = self.lock();
            let (count, generation) = (state.driving.watchers.len(), state.driving.generation);
            let mut home = state.home.clone();
            drop(state);
            if count == 0 && home.has_ended() {
                home = host::current()?;
            }
            let watcher = self.start_driver(&home)?;
            let mut state = self.lock();
            if (state.driving.watchers.len(), state.driving.generation) == (count, generation) {
                state.driving.watchers.push(WatcherRef::clone(&watcher));
                self.swap_home(&mut state, &mut home);
                drop(state);
                return Ok(watcher.into_detached());
            }
        }
    }

    fn start_driver(self: &Arc<Self>, home: &Arc<Core>) -> Result<Watcher> {
        let link = scopeguard::guard(self.clone(), |link| link.check_drivers());
        let handler = Handler::new(move |fired| {
            Dispatcher::new(&link, fired.core).finish();
            After::Delivered
        });
        let options = Options { keepalive: false, ..Options::JOB };
        Watcher::task(home.clone(), handler, options, self.site)
    }

    /// A watcher has gone. If that was not our doing, the loop has ended or the process has forked.
    fn check_drivers(self: &Arc<Self>) {
        let first = self.lock().driving.watchers.first().cloned();
        if first.is_some_and(|first| !first.is_active()) {
            self.stop_drivers(self.lock());
            self.lose_loop();
        }
    }

    pub(super) fn stop_drivers(&self, mut state: MutexGuard<'_, State>) {
        let watchers = std::mem::take(&mut state.driving.watchers);
        state.driving.generation += 1;
        state.driving.keeps_alive = false;
        let readable = state.driving.readable.take();
        drop((state, readable));
        watchers.iter().for_each(WatcherRef::stop);
        // The stream's wakes go nowhere from now on.
        self.mark_ready();
    }

    fn mark_ready(&self) {
        self.may_read.store(true, SeqCst);
        self.may_write.store(true, SeqCst);
    }

    pub(super) fn run(self: &Arc<Self>) {
        let home = self.lock().home.clone();
        Dispatcher::new(self, &home).finish();
    }

    /// Sends what can be sent, here and now, unless another thread serves the loop.
    pub(super) fn send_now(self: &Arc<Self>) {
        let home = self.home();
        if self.lock().driving.calls == 0
            && let Some(owner) = acquire(&home)
        {
            owner.serve(|| Dispatcher::new(self, &home).send());
        }
        let state = self.lock();
        if state.writing.is_busy || state.writing.is_drain_due() || !state.notices.is_empty() {
            drop(state);
            self.schedule();
        }
    }
}

/// Acquires the loop, unless another thread owns it.
pub(super) fn acquire(home: &Arc<Core>) -> Option<Owner<'_>> {
    home.try_acquire(None).or_else(|| home.acquire_if_free(None))
}

impl Wake for Link {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.mark_ready();
        self.fire();
    }
}

impl<'a> Dispatcher<'a> {
    pub(super) fn new(link: &'a Arc<Link>, home: &'a Arc<Core>) -> Self {
        Self {
            link,
            home,
            state: None,
            expects_wake: false,
            spare: None,
            is_listening: false,
            was_locked_out: Cell::new(false),
        }
    }

    /// Takes steps until nothing changes, or other watchers are due.
    fn finish(mut self) {
        for steps in 1_usize.. {
            let has_changed = self.close()
                || self.deliver()
                || (self.send() | self.notify() | self.receive())
                // That may swallow a wake, and so everything is looked at once more.
                || self.recall_spare()
                || self.settle();
            if !has_changed {
                return;
            } else if steps % BUDGET == 0 && !self.lock().driving.watchers.is_empty() {
                self.send();
                self.recall_spare();
                self.state = None;
                return self.link.fire();
            }
        }
    }

    /// Returns whether it was still pending.
    fn recall_spare(&mut self) -> bool {
        let Some(spare) = self.spare.take() else { return false };
        self.state = None;
        spare.clear_pending()
    }

    /// Each step begins with this.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn lock(&mut self) -> MutexGuard<'a, State> {
        self.state.take().unwrap_or_else(|| self.link.lock())
    }

    /// Ends a step by leaving its lock to the next. Returns false.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn pass(&mut self, state: MutexGuard<'a, State>) -> bool {
        self.state = Some(state);
        false
    }

    /// For polling the stream.
    pub(super) fn with_context<R>(&self, action: impl FnOnce(&mut Context<'_>) -> R) -> R {
        let waker = Waker::from(self.link.clone());
        let _polling = thread::polling(&waker, Some(self.home), None);
        action(&mut Context::from_waker(&waker))
    }

    /// Somebody else has it if a decoder or the stream waits, or if a thread looks at the unread bytes.
    pub(super) fn transport(&self) -> Option<MutexGuard<'a, Transport>> {
        let transport = self.link.transport().try_lock();
        self.was_locked_out.set(self.was_locked_out.get() || transport.is_none());
        transport
    }

    /// Unlocks `state`, and runs the program's code.
    pub(super) fn call(
        &mut self,
        state: MutexGuard<'a, State>,
        site: Site,
        callback: impl FnOnce(&Queued),
    ) {
        let mut callback = Some(callback);
        self.call_once(state, site, &mut |link| callback.take().expect("it is called once")(link));
    }

    fn call_once(
        &mut self,
        mut state: MutexGuard<'a, State>,
        site: Site,
        callback: &mut dyn FnMut(&Queued),
    ) {
        state.driving.calls += 1;
        let (driving, expects_wake) = (&state.driving, std::mem::take(&mut self.expects_wake));
        // A wake fires the spare too, so it need only be there if no work is waiting.
        let can_rest = expects_wake && driving.watchers.len() > driving.calls && state.is_at_rest();
        let needs_spare = !driving.watchers.is_empty() && !can_rest;
        drop(state);
        if needs_spare {
            self.spare = self.link.driver().ok();
            self.spare.iter().for_each(WatcherRef::recheck);
        }
        let lent = Queued { link: self.link.clone(), is_counted: false };
        // The promise to serve one loop is for the stream, and not for what a callback polls.
        let _plain = thread::scoped(|_, scope| thread::Scope { polling: None, ..scope });
        if let Err(payload) = catch_unwind(AssertUnwindSafe(|| callback(&lent))) {
            let home = self.link.lock().home.clone();
            home.report(Error::panicked("a connection's callback", payload).with_location(site));
        }
        let mut state = self.link.lock();
        state.driving.calls = state.driving.calls.saturating_sub(1);
        if state.is_unreferenced() && !state.is_detached {
            state.cancel();
        }
        self.pass(state);
    }

    /// Tells the program one thing, if there is any. Returns whether there was.
    fn notify(&mut self) -> bool {
        let (link, mut state) = (self.link, self.lock());
        let is_blocked = |notice: &Notice| {
            matches!((notice, &state.on_error), (Notice::Failed { .. }, Standing::Running))
        };
        let next = state.notices.iter().position(|notice| !is_blocked(notice));
        match next.and_then(|at| state.notices.remove(at)) {
            Some(Notice::Flushed(sender, result)) => {
                self.call(state, link.site, move |_| sender.complete(result));
            }
            Some(Notice::Failed { error, is_known }) => match state.on_error.begin() {
                Some(callback) => {
                    let callback = link.lend(callback, |state| &mut state.on_error);
                    self.call(state, link.site, move |link| (*{ callback })(link, error));
                }
                None if is_known => {}
                None => {
                    let home = state.home.clone();
                    self.call(state, link.site, move |_| home.report(error));
                }
            },
            None if state.phase != Phase::Open => return self.pass(state),
            None => {
                let has_ended = || {
                    let input = &self.transport()?.input;
                    (matches!(input.end, Some(Ok(()))) && input.bytes().is_empty()).then_some(())
                };
                if state.writing.is_drain_due()
                    && let Some(callback) = state.writing.on_drain.begin()
                {
                    state.writing.owes_drain = false;
                    let callback = link.lend(callback, |state| &mut state.writing.on_drain);
                    self.call(state, link.site, move |link| (*{ callback })(link));
                } else if !state.reading.is_paused
                    && state.reading.queue.is_empty()
                    && let Some(callback) = state.reading.on_end.take_if(|_| has_ended().is_some())
                {
                    self.call(state, link.site, callback);
                } else {
                    return self.pass(state);
                }
            }
        }
        true
    }

    /// For when nothing is left to do for now. Returns whether that changes anything.
    fn settle(&mut self) -> bool {
        let mut state = self.lock();
        if self.was_locked_out.get() {
            drop(state);
            self.link.fire();
            return false;
        }
        let is_busy = self.is_listening || state.writing.is_busy;
        let writes_are_over = state.writing.wants_shutdown || state.writing.failure.is_some();
        let is_over = state.reading.failure.is_some() && writes_are_over;
        if state.phase == Phase::Open && !is_busy && (is_over || state.is_unreferenced()) {
            state.cancel();
            return true;
        }
        if state.phase > Phase::Closing {
            self.link.retire(state);
        } else if state.driving.keeps_alive != is_busy
            && let Some(first) = state.driving.watchers.first().cloned()
        {
            state.driving.keeps_alive = is_busy;
            drop(state);
            first.set_keepalive(is_busy);
        }
        false
    }
}
