//! One turn: fork and prepare watchers, the poll, the events by falling priority, and woken tasks.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Waker;

use super::owner::Owner;
use super::queue::MAX_PRIORITY;
use super::queue::{AFTER_POLL, BEFORE_POLL};
use crate::engine::state::{Core, List, Locked, State, ThreadKey, WatcherKind, When, flag, ready};
use crate::engine::thread;
use crate::error::{Error, Result};
use crate::sync::AtomicBool;
use crate::sys::clock::{self, NEVER, NOW};
use crate::sys::poller::{Events, NOTIFIER};

/// So many events are handled before fetching their watchers ahead would pay.
const FEW: usize = 8;

/// How a turn went.
pub(crate) struct Outcome {
    pub(crate) ran_callbacks: bool,
    /// The owner should release the loop.
    pub(crate) must_release: bool,
    /// With an I/O collect interval: the real time before which not to poll again.
    pub(crate) pause_until: u64,
}

/// What a driver, which sleeps elsewhere, does after a turn. Times are real.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// Take another turn, after letting other tasks run.
    Again,
    /// Sleep until the poller's descriptor is readable, this time, or a wake.
    Sleep(u64),
    /// As `Sleep`, but come back for the idle watchers as soon as there is nothing else to do.
    Idle(u64),
    /// Sleep until this time, whatever the descriptor says.
    Pause(u64),
    /// Another thread has the loop. Sleep until a wake.
    Standby,
}

impl State {
    /// When, on the loop's clock, there is work that no descriptor will announce.
    #[inline]
    pub(super) fn next_due(&mut self) -> u64 {
        if self.has_idle_work() { NOW } else { self.next_event_due() }
    }

    /// As `next_due`, leaving out the idle watchers.
    #[inline]
    fn next_event_due(&mut self) -> u64 {
        if self.has_immediate_work() {
            NOW
        } else {
            self.first_timer().map_or(NEVER, |timer| timer.deadline)
        }
    }

    #[inline]
    fn has_immediate_work(&self) -> bool {
        self.queue.occupied() != 0
            || self.skip_sleep
            || self.needs_renewal
            || !self.fds.restarted.is_empty()
            || self.has_soon_timer()
            || self.has_always_ready()
            || (!self.runs.is_empty() && self.a_run_is_over())
    }

    #[inline]
    fn has_idle_work(&self) -> bool {
        self.phases.idle.iter().any(|&index| !self.slots[index].has(flag::BUSY))
    }

    /// The real time until which to sleep for work that is `due`.
    #[inline]
    pub(in crate::engine) fn wake_time(&self, due: u64) -> u64 {
        let time = self.clock.wake_time(due);
        if self.timeout_collect == 0 || time == NOW {
            return time;
        }
        time.max(self.clock.turn_start().saturating_add(self.timeout_collect))
    }

    /// Returns until when the owner may sleep, and from then on has it notified for changes.
    #[inline]
    fn begin_sleep(&mut self, me: ThreadKey, limit: u64, woken: &AtomicBool) -> u64 {
        // Read under the lock, which a waker takes after setting it: one of us sees the other.
        if limit == NOW || woken.load(Ordering::Acquire) || self.must_release(me) {
            return NOW;
        }
        let due = self.next_due();
        let deadline = self.wake_time(due).min(limit);
        if deadline != NOW {
            self.ownership.asleep_until = due;
            self.ownership.latest_sleep = self.ownership.latest_sleep.max(due);
        }
        deadline
    }

    #[inline]
    fn end_sleep(&mut self) {
        self.ownership.asleep_until = NOW;
        self.update_latest_sleep();
    }

    /// Fires every watcher of a phase, by falling priority.
    pub(in crate::engine) fn fire_phase(&mut self, kind: WatcherKind) {
        let mut list = std::mem::take(self.phases.of(kind));
        if !list.is_sorted_by_key(|&index| -self.slots[index].priority) {
            // There are few priorities, so this is a stable sort in linear time.
            let unsorted = std::mem::take(&mut list);
            for priority in (-MAX_PRIORITY..=MAX_PRIORITY).rev() {
                for &index in &unsorted {
                    if self.slots[index].priority == priority {
                        self.slots.join(&mut list, index);
                    }
                }
            }
        }
        let (mut floor, mut unread) =
            (self.queue.highest_priority().map_or(i8::MIN, |priority| priority + 1), List::new());
        for &index in &list {
            let slot = &self.slots[index];
            // A fork must not be missed. The other phases come again.
            if slot.has(flag::BUSY) && kind != WatcherKind::Fork {
                if slot.has(flag::HELD) {
                    unread.push(index);
                }
                continue;
            }
            if kind == WatcherKind::Idle {
                if slot.priority < floor {
                    break;
                }
                floor = slot.priority;
            }
            self.fire(index, ready::RECHECK);
        }
        for &index in &unread {
            self.slots.leave(&mut list, index);
            self.slots[index].set(flag::MUTED, true);
        }
        *self.phases.of(kind) = list;
    }

    /// Queues everything that the poll and the clock have to tell.
    #[inline]
    fn collect(&mut self, events: &Events) {
        (self.poll_in_flight, self.prepared, self.saw_io, self.has_yielded) = Default::default();
        let skipped_sleep = std::mem::take(&mut self.skip_sleep);
        self.end_sleep();
        let now = self.clock.start_turn();
        self.collect_timers(now);
        if events.iter().nth(FEW).is_some() {
            self.fetch_fds(events);
        }
        for (fd, bits) in events.iter() {
            if fd == NOTIFIER {
                self.collect_counters();
            } else {
                self.saw_io = true;
                self.collect_fd(fd, bits);
            }
        }
        if self.has_always_ready() {
            self.collect_always_ready();
        }
        if !self.phases.idle.is_empty() {
            self.fire_phase(WatcherKind::Idle);
        }
        if self.clock.may_jump() && !skipped_sleep && !self.saw_io {
            self.jump_to_next_timer();
        }
        if !self.phases.check.is_empty() {
            self.fire_phase(WatcherKind::Check);
        }
    }

    #[cold]
    fn jump_to_next_timer(&mut self) {
        let due = self.next_due();
        if due != NOW && due != NEVER {
            self.clock.jump_to(due);
            self.collect_timers(due);
        }
    }

    #[inline]
    fn pause_until(&mut self) -> u64 {
        if self.io_collect == 0 {
            return NOW;
        }
        let due = self.next_due();
        self.clock.turn_start().saturating_add(self.io_collect).min(self.wake_time(due))
    }
}

impl<'a> Owner<'a> {
    /// Takes a turn whose poll sleeps until `limit` at most, and not at all once `woken` is set.
    pub(crate) fn turn(&self, limit: u64, woken: &AtomicBool) -> Result<Outcome> {
        thread::before_waiting();
        thread::serve(self.core, || self.turn_locked(self.core.lock(), limit, woken).1)
    }

    #[inline]
    fn turn_locked(
        &self,
        state: Locked<'a>,
        limit: u64,
        woken: &AtomicBool,
    ) -> (Locked<'a>, Result<Outcome>) {
        let mut state = self.prepare_locked(state);
        if !state.fds.restarted.is_empty() {
            state.register_restarted();
        }
        if state.needs_renewal
            && let Err(error) = state.renew()
        {
            return (state, Err(error));
        }
        state.depth += 1;
        let deadline = state.begin_sleep(self.me, limit, woken);
        state.iteration += 1;
        state.poll_in_flight = true;
        let (poll, mut events) = (state.iteration, std::mem::take(&mut state.events));
        drop(state);

        let now = if deadline == NOW || deadline == NEVER { NOW } else { clock::now() };
        let polled = self.core.poller.wait(&mut events, deadline, now);

        let mut state = self.core.lock();
        state.collect(&events);
        state.events = events;
        let (state, ran_callbacks) = self.dispatch(state, AFTER_POLL);
        let mut state = self.run_woken_tasks(state, woken);
        if !state.runs.is_empty() {
            state.apply_touches();
            state.review_runs(poll);
        }
        state.leave_turn();
        let outcome = Outcome {
            ran_callbacks,
            must_release: state.must_release(self.me),
            pause_until: state.pause_until(),
        };
        let failed = |error| Error::io("the loop's poller failed", error);
        (state, polled.map(|()| outcome).map_err(failed))
    }

    /// Runs the fork and prepare watchers, unless they have run for the coming poll.
    #[inline]
    fn prepare_locked(&self, mut state: Locked<'a>) -> Locked<'a> {
        if !state.abandoned_locals.is_empty() {
            state.drop_abandoned_locals(self.me);
        }
        if !std::mem::replace(&mut state.prepared, true) && !state.phases.prepare.is_empty() {
            state.fire_phase(WatcherKind::Prepare);
        }
        if state.queue.occupied() & BEFORE_POLL == 0 {
            return state;
        }
        state.depth += 1;
        let (mut state, _) = self.dispatch(state, BEFORE_POLL);
        state.leave_turn();
        state
    }

    /// The first step of sleeping on several loops at once. Then come `begin_sleep`, the sleep,
    /// `end_sleep` and a turn that does not block.
    pub(crate) fn prepare(&self) {
        thread::before_waiting();
        thread::serve(self.core, || drop(self.prepare_locked(self.core.lock())));
    }

    /// Returns the real time until which the owner may sleep on the poller's descriptor.
    pub(crate) fn begin_sleep(&self, limit: u64, woken: &AtomicBool) -> u64 {
        self.core.lock().begin_sleep(self.me, limit, woken)
    }

    pub(crate) fn end_sleep(&self) {
        self.core.lock().end_sleep();
    }
}

impl Core {
    /// Until when a driver would sleep now, and whether it would wake for the poller's descriptor.
    /// `waker` is woken if work falls due sooner.
    pub(crate) fn next_sleep(&self, id: usize, waker: Waker) -> (u64, bool) {
        let (time, pause) = (self.observe(id, waker), self.lock().pause_until());
        if pause > clock::now() { (pause, false) } else { (time, !self.has_nothing_to_poll()) }
    }

    /// Takes one turn without blocking, for a driver that sleeps elsewhere. Returns what it must do
    /// next, and whether any callback ran. `waker` is woken if it must come back sooner.
    pub(crate) fn drive(self: &Arc<Self>, id: usize, waker: &Waker) -> Result<(Step, bool)> {
        thread::before_waiting();
        thread::serve(self, || self.take_turn(id, waker.clone()))
    }

    fn take_turn(self: &Arc<Self>, id: usize, waker: Waker) -> Result<(Step, bool)> {
        let (me, mut state) = (thread::key(), self.lock());
        if let Some(closed) = &state.closed {
            return Err(closed.clone());
        }
        if !state.try_acquire(me) {
            state.listen(id, waker, When::Released);
            return Ok((Step::Standby, false));
        }
        state.unlisten(id);
        // Given up by hand below, under the same lock that registers the waker. Nothing unwinds.
        let owner = std::mem::ManuallyDrop::new(Owner::new(self, me));
        let (mut state, outcome) = owner.turn_locked(state, NOW, &AtomicBool::new(false));
        let step = match &outcome {
            Ok(outcome) if outcome.pause_until > state.clock.turn_start() => {
                Step::Pause(outcome.pause_until)
            }
            Ok(_) if !state.saw_io && state.next_event_due() != NOW => {
                state = owner.prepare_locked(state);
                Step::Sleep(NEVER)
            }
            _ => Step::Again,
        };
        state.release_ownership();
        let ran = outcome?.ran_callbacks;
        let Step::Sleep(_) = step else { return Ok((step, ran)) };
        let due = state.next_event_due();
        match state.wake_time(due) {
            NOW => Ok((Step::Again, ran)),
            time => {
                state.listen(id, waker, When::Before(due));
                Ok((if state.has_idle_work() { Step::Idle(time) } else { Step::Sleep(time) }, ran))
            }
        }
    }
}
