//! A wait that blocks its thread.

use std::sync::Arc;
use std::task::{Context, Waker};

use super::drive::Runtimes;
use super::parker::Parker;
use super::serve::Loops;
use super::stall::{LOST_YIELD, Patience, STALL_AFTER, SURELY_STUCK, StallTimer, UNFREEZE};
use crate::engine::Core;
use crate::engine::thread::{self, How, Scope};
use crate::env::STRICT;
use crate::error::{Error, ErrorKind, Result};
use crate::host::{self, Scheduler, Tasks, host_of};
use crate::report;
use crate::sys::clock::{self, NEVER, NOW};
use crate::wait::frame::{Frame, PollFn};
use crate::wait::helper::{entered_helper, mark_reported};
use crate::wait::repoll::Repoll;

/// The state of one blocked call.
struct Blocked<'a> {
    frame: &'a Frame,
    poll: PollFn<'a>,
    parker: Arc<Parker>,
    waker: Waker,
    /// While it freezes a runtime.
    repoll: Option<Repoll>,
    patience: Option<Patience>,
}

impl Frame {
    pub(in crate::wait) fn block(
        &self,
        poll: PollFn<'_>,
        patience: Option<Patience>,
    ) -> Result<()> {
        let adopted = thread::with(|context| context.adopted.borrow().len());
        let _at_the_end = scopeguard::guard((), |()| {
            while let Some(core) = thread::with(|context| {
                let mut loops = context.adopted.borrow_mut();
                (loops.len() > adopted).then(|| loops.pop())?
            }) {
                drop(core);
            }
        });
        let parker = Arc::<Parker>::default();
        let mut blocked = Blocked {
            frame: self,
            poll,
            waker: parker.clone().into(),
            parker,
            repoll: None,
            patience,
        };
        host::unconstrained(|| blocked.run())
    }

    /// Gives each of the wait's loops that is free one turn, without sleeping.
    pub(in crate::wait) fn take_turn(&self) -> Result<()> {
        let (parker, loops) = (Arc::<Parker>::default(), self.loops());
        let mut runtimes = Runtimes::start(self.site)?;
        host::unconstrained(|| runtimes.serve(&parker, Waker::noop(), &loops, false, NOW))
            .map_err(|error| error.with_location(self.site))
    }
}

impl Blocked<'_> {
    fn run(&mut self) -> Result<()> {
        // Before the first poll, which may enter another runtime.
        let scheduler = Scheduler::current();
        if scheduler.as_ref().is_some_and(|scheduler| !scheduler.is_worker) {
            self.repoll = Some(Repoll::new(&self.waker));
        }
        if self.is_ready() {
            return Ok(());
        }
        if STRICT.is_on() && thread::with(|context| context.scope.get().nested) {
            let cause = "ANYEVENT_STRICT refuses a wait inside a callback or another wait";
            let refused = self.frame.error(ErrorKind::Refused, cause);
            return Err(refused.with_remedy("use a callback or `.await` here, or a fiber"));
        }
        let Some(mut scheduler) = scheduler else { return self.sleep(None) };
        let mut result = Ok(());
        // Polled again inside, because the worker that we leave may have deferred a wake.
        let mut inside =
            || result = if self.is_ready() { Ok(()) } else { self.sleep(Some(&scheduler)) };
        if scheduler.is_worker && scheduler.hand_off(&mut inside) {
            return result;
        }
        scheduler.is_worker = false;
        self.freeze(&scheduler)
    }

    fn freeze(&mut self, scheduler: &Scheduler) -> Result<()> {
        if (self.frame.refuse_freezing || STRICT.is_on()) && !scheduler.is_inherited {
            let who = if self.frame.refuse_freezing { "this wait" } else { "ANYEVENT_STRICT" };
            let cause = format!("{who} refuses to freeze a current-thread tokio runtime");
            return Err(self.frame.error(ErrorKind::Refused, cause).with_remedy(UNFREEZE));
        }
        // Its loop is served even while the future has entered another runtime.
        scheduler.existing_loop().inspect(|core| thread::with(|context| context.adopt(core)));
        if self.repoll.is_none() {
            // It was taken for a worker during the first poll, which may have yielded.
            self.repoll = Some(Repoll::new(&self.waker));
            self.parker.interrupt();
        }
        self.sleep(Some(scheduler).filter(|scheduler| !scheduler.is_inherited))
    }

    fn is_ready(&mut self) -> bool {
        self.parker.reset();
        let _nested = thread::scoped(|_, scope| Scope { in_fiber: false, nested: true, ..scope });
        let mut poll = |waker: &Waker| {
            let _polling = thread::polling(waker, None, None);
            (self.poll)(&mut Context::from_waker(waker))
        };
        let Some(repoll) = &mut self.repoll else { return poll(&self.waker).is_ready() };
        let is_ready = repoll.poll(&mut poll).is_ready();
        if repoll.must_repeat() {
            self.parker.interrupt();
        }
        is_ready
    }

    fn has_lost_a_yield(&self) -> bool {
        self.repoll.as_ref().is_some_and(Repoll::has_lost_a_yield)
    }

    /// `scheduler` is the one that this thread has frozen or handed off.
    fn sleep(&mut self, scheduler: Option<&Scheduler>) -> Result<()> {
        let frame = self.frame;
        let mut stall = scheduler.and_then(|it| Some(StallTimer::start(it, frame.stall_limit()?)));
        let mut notice = scheduler
            .filter(|_| frame.helper_loop().is_some())
            .map(|it| StallTimer::start(it, STALL_AFTER));
        // The loops and the host's tasks wake the wait too, which must not put off a stall.
        let can_stall = stall.is_some() || self.repoll.is_some();
        let waker = if can_stall { self.parker.interrupter() } else { self.waker.clone() };
        let mut loops = frame.loops();
        let mut runtimes = Runtimes::start(frame.site)?;
        let mut tasks = host_tasks(&loops);
        // A nested smol executor may give its wakes to the blocked call beneath us.
        let repolls = !tasks.is_empty();
        let mut quiet_since = if repolls { clock::now() } else { NEVER };
        let patience = self.patience.or_else(Patience::if_ending);
        let end =
            frame.timeout.map(|it| it.deadline).or(patience.map(|it| it.deadline)).unwrap_or(NEVER);
        loop {
            let mut limit = end;
            for timer in [&stall, &notice] {
                limit = timer.as_ref().map_or(limit, |timer| limit.min(timer.deadline));
            }
            if repolls {
                run_tasks(&mut tasks, &waker);
                limit = limit.min(next_repoll(quiet_since));
            }
            runtimes
                .serve(&self.parker, &waker, &loops, frame.only.is_some(), limit)
                .map_err(|error| error.with_location(frame.site))?;
            // Read before the poll, so that a result which came in time is never refused.
            let now = if limit == NEVER { NOW } else { clock::now() };
            if repolls && self.parker.is_woken() {
                quiet_since = now;
            }
            if self.is_ready() {
                return Ok(());
            }
            if now >= end {
                let outlasted = || patience.map(|it| (it.error)().with_location(frame.site));
                let error = frame.timeout.map(|it| frame.timed_out(it)).or_else(outlasted);
                return Err(self.explained(error.expect("one of them has set the end")));
            }
            if stall.is_none() && frame.timeout.is_none() && self.has_lost_a_yield() {
                stall = scheduler.map(|it| StallTimer::start(it, SURELY_STUCK));
            }
            stall.iter_mut().try_for_each(|stall| self.check(stall, now))?;
            if let Some(expired) = notice.take_if(|notice| notice.has_expired(now)) {
                self.report(&expired, &loops);
            }
            loops = frame.loops();
        }
    }

    fn check(&self, stall: &mut StallTimer<'_>, now: u64) -> Result<()> {
        if self.parker.take_progress() {
            stall.restart();
        } else if stall.has_expired(now) {
            let advice = "; if it is only slow, give it a `Wait::timeout`";
            let stalled = stall.error("its result may need that runtime", advice);
            let stalled = self.frame.with_watchers(stalled.with_location(self.frame.site));
            return Err(self.explained(stalled));
        }
        Ok(())
    }

    /// Gives the error of a wait that has run out of time the remedy for a lost yield, if it has had one.
    #[cold]
    fn explained(&self, error: Error) -> Error {
        if self.has_lost_a_yield() { error.with_remedy(LOST_YIELD) } else { error }
    }

    /// Tells the caller's loop, and not the helper's, of a standstill that the wait outlasts.
    #[cold]
    fn report(&self, expired: &StallTimer<'_>, loops: &Loops) {
        if mark_reported() {
            let stalled = expired
                .error(
                    "goes on waiting",
                    "; a future that fans out and yields needs `Blocking::call_send`",
                )
                .with_location(self.frame.site);
            match loops.first() {
                Some(core) => core.report(stalled),
                None => report::error(stalled),
            }
        }
    }
}

/// When to poll executors unasked, if the wait was last woken at `quiet_since`: ever more rarely.
fn next_repoll(quiet_since: u64) -> u64 {
    let now = clock::now();
    now + ((now - quiet_since) / 16).clamp(200_000, 5_000_000)
}

fn run_tasks(tasks: &mut Vec<(Arc<Core>, Tasks)>, waker: &Waker) {
    let _nested = thread::scoped(|_, _| Scope::CALLBACK);
    let mut cx = Context::from_waker(waker);
    tasks.retain_mut(|(core, tasks)| {
        // They are no part of the call, so their watchers must not go to its helper.
        let _current = entered_helper().map(|_| thread::enter(core, How::Entered));
        tasks.as_mut().poll(&mut cx).is_pending()
    });
}

/// The executors that can go on running inside this wait, each with the loop that it hosts.
fn host_tasks(loops: &Loops) -> Vec<(Arc<Core>, Tasks)> {
    let mut all = Vec::new();
    for core in loops {
        if core.is_driven()
            && let Some(tasks) = host_of(core).and_then(|host| host.tasks())
        {
            all.push((core.clone(), tasks));
        }
    }
    all
}
