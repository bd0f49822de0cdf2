//! The futures that take a loop's turns if nobody else does.
//!
//! The [watchdog](super::watchdog) sees work fall due. If the loop has a driver, that gets a moment to
//! take a turn. If no turn is taken, one future is woken for it, and then all. Until one of them has
//! taken it, each that is polled wakes itself again, or has the loop wake it once a turn is possible.

use std::sync::{Arc, MutexGuard, Once};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use slab::Slab;

use super::watchdog::{Watchdog, Watched};
use crate::engine::{Core, Step, ThreadKey, thread};
use crate::error::{Error, ErrorKind, Result};
use crate::report;
use crate::sys::clock::{self, NEVER};
use crate::sys::fork::ForkSafe;
use crate::sys::poller::Pollable;
use crate::wait::repoll;

/// How long a driver has to serve due work, and how long its loop stays watched without a future.
const GRACE: Duration = Duration::from_millis(1);
/// How long a loop without a driver stays watched, because its next future will need the thread.
const LINGER: Duration = Duration::from_millis(250);
/// How long one future may take to answer before all are woken: its task may not be polling it.
const ANSWER: Duration = Duration::from_millis(10);
/// How often a future wakes itself to let a combinator return to its executor. If that takes more, the
/// future merely takes a turn that it need not have.
pub(super) const SELF_WAKES: u8 = 3;

struct Waiters {
    core: Arc<Core>,
    state: ForkSafe<State>,
}

#[derive(Default)]
struct State {
    /// Each future's waker, unless it has been used, and the thread that polled it last.
    futures: Slab<(Option<Waker>, ThreadKey)>,
    /// The future that was polled last.
    latest: usize,
    phase: Phase,
    /// When `Grace` ends, or when `Unserved` wakes every future.
    deadline: u64,
    /// The loop's count of polls when it was last looked at. Any other means that it has been served.
    polls: Option<u64>,
    /// The futures have had to take a turn, and nobody else has been seen to take one since.
    driver_is_stuck: bool,
    self_wakes: u8,
    /// When one of the loop's tasks is [polled again](repoll), which takes a turn.
    repoll: Option<u64>,
    watchdog: Option<Arc<Watchdog>>,
}

#[derive(Clone, Copy, Default, Eq, PartialEq)]
enum Phase {
    /// The watchdog sleeps until the loop has work.
    Watching,
    /// The watchdog leaves the loop alone for a moment.
    Grace,
    /// The next future that is polled must see to the loop.
    #[default]
    Unserved,
}

/// Whether a driver could serve the loop while this thread goes on.
pub(super) fn has_free_driver(core: &Arc<Core>) -> bool {
    core.is_driven() && !thread::with(|context| context.is_serving(core))
}

/// One future's entry among a loop's waiters.
pub(super) struct Registration(Arc<Waiters>, usize);

impl Registration {
    pub(super) fn new(core: &Arc<Core>) -> Self {
        let waiters = core.extension(|| Waiters { core: core.clone(), state: ForkSafe::default() });
        let key = waiters.lock().futures.insert((None, thread::key()));
        Self(waiters, key)
    }

    pub(super) fn core(&self) -> &Arc<Core> {
        &self.0.core
    }

    /// Takes a turn if one is needed, and has `cx` woken when another may be.
    pub(super) fn serve(&self, cx: &Context<'_>) -> Result<()> {
        let (Self(waiters, key), core) = (self, self.core());
        let (mut future, polls) = ((Some(cx.waker().clone()), thread::key()), Some(core.polls()));
        let mut state = waiters.lock();
        std::mem::swap(&mut state.futures[*key], &mut future);
        state.latest = *key;
        state.driver_is_stuck =
            !has_free_driver(core) || (state.driver_is_stuck && state.polls == polls);
        if state.phase == Phase::Watching || (state.phase == Phase::Grace && !state.driver_is_stuck)
        {
            return Ok(());
        }
        let (is_stuck, was_served) = (state.driver_is_stuck, state.polls != polls);
        state.self_wakes = state.self_wakes.saturating_add(1);
        let may_be_queued = state.self_wakes <= SELF_WAKES;
        state.repoll = None;
        if state.phase == Phase::Grace {
            state.enter(Phase::Unserved, ANSWER);
        }
        drop(state);
        if core.await_watchers(waiters.id(), waiters.clone().into()) {
            // There is nothing to serve yet.
        } else if !is_stuck && was_served {
            // The driver most likely runs, so without a thread the future goes on, and tries again.
            static REPORTED: Once = Once::new();
            waiters.watch().unwrap_or_else(|error| REPORTED.call_once(|| report::error(error)));
        } else if !is_stuck && may_be_queued {
            // The driver may only be waiting for this task to yield.
            cx.waker().wake_by_ref();
        } else {
            waiters.take_turn(cx)?;
        }
        Ok(())
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let (is_driven, Self(waiters, key)) = (self.core().is_driven(), self);
        let _gone = waiters.lock().futures.remove(*key);
        let mut state = waiters.lock();
        if !state.futures.is_empty() {
            // This may be the one that was woken.
            if state.phase == Phase::Unserved && state.watchdog.is_some() {
                waiters.wake_one(state);
            }
        } else if state.watchdog.is_none() {
            waiters.stop_listening(state);
        } else if state.phase != Phase::Grace || !is_driven {
            state.polls = state.polls.filter(|_| state.driver_is_stuck);
            state.enter(Phase::Grace, if is_driven { GRACE } else { LINGER });
        }
    }
}

impl Waiters {
    /// Its name among the loop's listeners.
    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        if state.watchdog.take_if(|watchdog| watchdog.process.has_forked()).is_some() {
            state.phase = Phase::Unserved;
        }
        state
    }

    fn watch(self: &Arc<Self>) -> Result<()> {
        let mut state = self.lock();
        if state.watchdog.is_none() {
            let failed = |error| Error::io("cannot start a thread to watch the loop", error);
            state.watchdog = Some(Watchdog::watch(self.clone()).map_err(failed)?);
        }
        state.enter(Phase::Watching, Duration::ZERO);
        Ok(())
    }

    fn take_turn(self: &Arc<Self>, cx: &Context<'_>) -> Result<()> {
        let step = match self.core.drive(self.id(), &self.clone().into()) {
            // Closing has told each future already.
            Err(error) if error.kind() == ErrorKind::Closed => return Ok(()),
            result => result?.0,
        };
        let (polls, repoll) = (Some(self.core.polls()), repoll::wake_due());
        let mut state = self.lock();
        (state.polls, state.repoll, state.driver_is_stuck) = (polls, Some(repoll), true);
        if matches!(step, Step::Again) {
            // This future does answer, so the others can sleep on.
            state.deadline = state.deadline.max(clock::after(ANSWER));
        }
        drop(state);
        match step {
            Step::Again => cx.waker().wake_by_ref(),
            Step::Standby => {}
            Step::Sleep(_) | Step::Pause(_) => self.watch()?,
        }
        Ok(())
    }

    fn wake_one(&self, mut state: MutexGuard<'_, State>) {
        state.enter(Phase::Unserved, ANSWER);
        if state.watchdog.is_none() {
            // No thread would notice if one did not answer.
            return self.wake_all(state);
        }
        drop(state);
        let owner = self.core.reserved_for();
        let mut state = self.lock();
        let on_owner = owner.and_then(|owner| state.futures.iter().rfind(|(_, it)| it.1 == owner));
        let latest = state.futures.get(state.latest).map(|future| (state.latest, future));
        let chosen =
            on_owner.or(latest).or_else(|| state.futures.iter().next()).map(|(key, _)| key);
        let waker = chosen.and_then(|key| state.futures[key].0.take());
        drop(state);
        self.core.guarded("a waker", || waker.into_iter().for_each(Waker::wake));
    }

    fn wake_all(&self, mut state: MutexGuard<'_, State>) {
        state.deadline = NEVER;
        let wakers: Vec<_> = state.futures.iter_mut().filter_map(|(_, it)| it.0.take()).collect();
        drop(state);
        wakers.into_iter().for_each(|waker| self.core.guarded("a waker", || waker.wake()));
    }

    fn stop_listening(&self, mut state: MutexGuard<'_, State>) {
        state.watchdog = None;
        drop(state);
        self.core.unlisten(self.id());
        // That may have hit the listener of a future that has just come.
        self.wake_one(self.lock());
    }
}

impl Watched for Waiters {
    fn interest(&self, listener: &Waker) -> (Option<Pollable<'_>>, u64) {
        // Locked throughout, so that this listener never replaces that of a future's turn.
        let mut state = self.lock();
        let polls = self.core.polls();
        if state.phase == Phase::Watching
            && !state.driver_is_stuck
            && state.polls.is_some_and(|old| old != polls)
        {
            // A busy loop would otherwise call the listener at every turn.
            (state.phase, state.deadline, state.polls) = (Phase::Grace, clock::after(GRACE), None);
        }
        if state.phase != Phase::Watching {
            return (None, state.deadline);
        }
        state.polls = Some(polls);
        let (time, listens) = self.core.next_sleep(self.id(), listener.clone());
        (listens.then(|| self.core.fd()), time.min(state.repoll.unwrap_or(NEVER)))
    }

    fn on_event(&self) -> bool {
        let polls = Some(self.core.polls());
        let mut state = self.lock();
        let trusts_driver = self.core.is_driven() && !state.driver_is_stuck;
        match state.phase {
            Phase::Watching if trusts_driver => state.enter(Phase::Grace, GRACE),
            Phase::Watching => self.wake_one(state),
            _ if clock::now() < state.deadline => {}
            _ if state.futures.is_empty() => {
                self.stop_listening(state);
                return false;
            }
            Phase::Grace if state.polls != polls => {
                (state.phase, state.polls) = (Phase::Watching, None)
            }
            Phase::Grace => {
                state.self_wakes = 0;
                drop(state);
                // This queues the driver ahead of the future, in case its runtime is only busy.
                self.core.request_turn();
                self.wake_one(self.lock());
            }
            Phase::Unserved => self.wake_all(state),
        }
        true
    }
}

/// Listens for the loop's first watcher, or for another thread to release it.
impl Wake for Waiters {
    fn wake(self: Arc<Self>) {
        self.wake_one(self.lock());
    }
}

impl State {
    fn enter(&mut self, phase: Phase, length: Duration) {
        (self.phase, self.deadline) = (phase, clock::after(length));
        self.watchdog.iter().for_each(|watchdog| watchdog.notifier.notify());
    }
}
