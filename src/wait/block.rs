//! A wait that blocks its thread.

use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use super::alarm::Alarm;
use super::frame::{Frame, Poller, has_passed};
use super::serve::{Loops, serve};
use crate::engine::summarize;
use crate::engine::thread::{self, Scope};
use crate::env::STRICT;
use crate::error::{Error, ErrorKind, Result};
use crate::host::{self, Deferrals, Pulse, Tasks, host_of};
use crate::sys::clock::{self, NEVER};

const STALL_AFTER: Duration = Duration::from_secs(30);

/// How long even a healthy runtime may take to run a new task.
const SLOWEST_PULSE: Duration = Duration::from_secs(1);

/// A nested smol executor may give its wakes to the blocked call beneath us, and a frozen tokio may
/// keep wakes unnoticed. Such waits poll unasked, ever more rarely, within these nanoseconds.
const REPOLL: (u64, u64) = (200_000, 5_000_000);

const UNFREEZE: &str = "`.await` instead, or run this code in `fiber::run` or `spawn_blocking`, \
    or use a multi-thread runtime";

const UNCROWD: &str = "`.await` instead, let fewer tasks block at once, or raise the runtime's \
                       `max_blocking_threads`";

/// What a blocked call does to the tokio runtime around it.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Effect {
    None,
    HandsOff,
    Freezes,
}

/// The state of one blocked call.
struct Blocked<'a> {
    frame: &'a Frame,
    poll: Poller<'a>,
    alarm: Arc<Alarm>,
    waker: Waker,
}

impl Frame {
    pub(super) fn block(&self, poll: Poller<'_>) -> Result<()> {
        let adopted = thread::with(|context| context.adopted.borrow().len());
        let _forget_adopted = scopeguard::guard((), |()| {
            while let Some(core) = thread::with(|context| {
                let mut loops = context.adopted.borrow_mut();
                (loops.len() > adopted).then(|| loops.pop())?
            }) {
                drop(core);
            }
        });
        let alarm = Arc::<Alarm>::default();
        let mut blocked = Blocked { frame: self, poll, waker: alarm.clone().into(), alarm };
        host::unconstrained(|| blocked.run())
    }
}

impl Blocked<'_> {
    fn run(&mut self) -> Result<()> {
        if self.is_ready() {
            return Ok(());
        }
        if STRICT.is_on() && thread::with(|context| context.scope.get().nested) {
            let cause = "ANYEVENT_STRICT refuses a wait inside a callback or another wait";
            let refused = self.frame.error(ErrorKind::Refused, cause);
            return Err(refused.with_remedy("use a callback or `.await` here, or a fiber"));
        }
        let worker = host::is_worker();
        let mut result = Ok(());
        // Polled again inside, because the worker that we leave may have deferred a wake.
        let mut inside =
            || result = if self.is_ready() { Ok(()) } else { self.sleep(Effect::HandsOff) };
        if worker && host::hand_off(&mut inside) {
            return result;
        }
        let frozen = worker || host::is_frozen();
        if frozen && (self.frame.refuse_freezing || STRICT.is_on()) {
            let who = if self.frame.refuse_freezing { "this wait" } else { "ANYEVENT_STRICT" };
            let cause = format!("{who} refuses to freeze a current-thread tokio runtime");
            return Err(self.frame.error(ErrorKind::Refused, cause).with_remedy(UNFREEZE));
        }
        self.sleep(if frozen { Effect::Freezes } else { Effect::None })
    }

    fn is_ready(&mut self) -> bool {
        self.alarm.reset();
        let _nested = thread::scoped(|_, scope| Scope { in_fiber: false, nested: true, ..scope });
        let _polling = thread::polling(&self.waker, None);
        (self.poll)(&mut Context::from_waker(&self.waker)).is_ready()
    }

    fn sleep(&mut self, effect: Effect) -> Result<()> {
        let (frame, frozen) = (self.frame, effect == Effect::Freezes);
        let least = if frozen { Duration::ZERO } else { SLOWEST_PULSE };
        let patience = frame.stall_after.unwrap_or(STALL_AFTER).max(least);
        let mut deadline = frame
            .timeout
            .map(|timeout| timeout.deadline)
            .unwrap_or_else(|| if effect == Effect::None { NEVER } else { clock::after(patience) });
        // A worker that is handed off runs only if its runtime has a thread to spare.
        let mut pulse = (effect == Effect::HandsOff && frame.timeout.is_none()).then(Pulse::take);
        let mut loops = frame.loops();
        let mut tasks = host_tasks(&loops);
        let repolls = !tasks.is_empty() || (frozen && Deferrals::from_now().is_none());
        if frozen {
            // The first poll may have deferred a wake.
            self.waker.wake_by_ref();
        }
        let mut quiet_since = if repolls { clock::now() } else { NEVER };
        loop {
            let mut limit = deadline;
            if repolls {
                self.run_tasks(&mut tasks);
                let now = clock::now();
                limit = limit.min(now + ((now - quiet_since) / 16).clamp(REPOLL.0, REPOLL.1));
            }
            serve(&self.alarm, &self.waker, &loops, limit)
                .map_err(|error| error.with_location(frame.site))?;
            if repolls && self.alarm.is_woken() {
                quiet_since = clock::now();
            }
            let late = has_passed(deadline);
            let deferrals = frozen.then(Deferrals::from_now).flatten();
            if self.is_ready() {
                return Ok(());
            } else if let Some(timeout) = frame.timeout.filter(|_| late) {
                return Err(frame.timed_out(timeout));
            } else if late && pulse.as_ref().is_some_and(Pulse::was_felt) {
                (deadline, pulse) = (clock::after(patience), Some(Pulse::take()));
            } else if late {
                return Err(self.stalled(effect, patience));
            }
            if deferrals.is_some_and(Deferrals::any) {
                self.waker.wake_by_ref();
            }
            loops = frame.loops();
        }
    }

    fn run_tasks(&self, tasks: &mut Vec<Tasks>) {
        let _nested = thread::scoped(|_, _| Scope { polling: None, in_fiber: false, nested: true });
        let mut cx = Context::from_waker(&self.waker);
        tasks.retain_mut(|tasks| tasks.as_mut().poll(&mut cx).is_pending());
    }

    #[cold]
    fn stalled(&self, effect: Effect, patience: Duration) -> Error {
        let (what, remedy) = match effect {
            Effect::Freezes => ("the wait has frozen a current-thread tokio runtime", UNFREEZE),
            _ => ("the wait has left a tokio runtime without a thread for its tasks", UNCROWD),
        };
        let cause = format!("{what} for {patience:?}, and its result may need that runtime");
        let remedy = format!("{remedy}; if it is only slow, give it a `Wait::timeout`");
        let stalled = self.frame.error(ErrorKind::Stalled, cause).with_remedy(remedy);
        stalled.with_watchers(summarize(&self.frame.loops()))
    }
}

/// The executors that can go on running inside this wait.
fn host_tasks(loops: &Loops) -> Vec<Tasks> {
    loops.iter().filter(|core| core.is_driven()).filter_map(|core| host_of(core)?.tasks()).collect()
}
