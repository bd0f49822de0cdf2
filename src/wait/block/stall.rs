//! How long a wait may keep a tokio runtime from running its tasks.

use std::time::Duration;

use crate::error::{Error, ErrorKind};
use crate::host::Scheduler;
use crate::sys::clock;

pub(in crate::wait) const STALL_AFTER: Duration = Duration::from_secs(30);

/// The limit for a wait on a helper, which usually has none, once it is known to need the frozen runtime.
pub(in crate::wait) const SURELY_STUCK: Duration = Duration::from_secs(5);

/// How long even a healthy runtime may take to run a new task.
const SLOWEST_TASK: Duration = Duration::from_secs(1);

/// How long a wait may last while no other thread can begin, unless it has a timeout.
const WHILE_ENDING: Duration = Duration::from_secs(5);

/// The limit of a wait that holds up more than its caller, and has no timeout.
#[derive(Clone, Copy)]
pub(in crate::wait) struct Patience {
    pub(in crate::wait) deadline: u64,
    pub(in crate::wait) error: fn() -> Error,
}

impl Patience {
    pub(super) fn if_ending() -> Option<Self> {
        let patience = || Self { deadline: clock::after(WHILE_ENDING), error: outlasted_thread };
        crate::sys::thread::holds_loader_lock().then(patience)
    }
}

#[cold]
fn outlasted_thread() -> Error {
    let cause = format!(
        "this thread is ending, which has kept every other from beginning for {WHILE_ENDING:?}"
    );
    Error::new(ErrorKind::Stalled, cause).with_remedy(
        "wait before the destructors of the thread's thread-locals run; if it is only slow, give it a \
         `Wait::timeout`",
    )
}

pub(super) const UNFREEZE: &str = "`.await` instead, or run this code in `fiber::run_unchecked` or \
    `spawn_blocking`, or use a multi-thread runtime";

pub(super) const LOST_YIELD: &str = "a part of its future has yielded to the frozen runtime, which \
    cannot wake it: use `Blocking::call_send`, or spawn the future and wait for its task";

const UNCROWD: &str = "`.await` instead, let fewer tasks block at once, or raise the runtime's \
                       `max_blocking_threads`";

/// Expires once a runtime has stood still for some time.
pub(super) struct StallTimer<'a> {
    scheduler: &'a Scheduler,
    limit: Duration,
    pub(super) deadline: u64,
    /// A worker that is handed off stands still only if its runtime has no thread to run a task.
    has_run: Option<Box<dyn Fn() -> bool>>,
}

impl<'a> StallTimer<'a> {
    pub(super) fn start(scheduler: &'a Scheduler, limit: Duration) -> Self {
        let has_run = scheduler.is_worker.then(|| scheduler.spawn_empty_task());
        let limit = if scheduler.is_worker { limit.max(SLOWEST_TASK) } else { limit };
        Self { scheduler, limit, deadline: clock::after(limit), has_run }
    }

    pub(super) fn restart(&mut self) {
        self.deadline = clock::after(self.limit);
    }

    pub(super) fn has_expired(&mut self, now: u64) -> bool {
        if now >= self.deadline && self.has_run.as_ref().is_some_and(|has_run| has_run()) {
            *self = Self::start(self.scheduler, self.limit);
        }
        now >= self.deadline
    }

    /// `outcome` says what the standstill means for the wait, and `advice` adds to the remedy.
    #[cold]
    pub(super) fn error(&self, outcome: &str, advice: &str) -> Error {
        let (what, remedy) = match self.has_run {
            None => ("frozen a current-thread tokio runtime", UNFREEZE),
            Some(_) => ("left a tokio runtime without a thread for its tasks", UNCROWD),
        };
        let cause = format!("the wait has {what} for {:?}, and {outcome}", self.limit);
        Error::new(ErrorKind::Stalled, cause).with_remedy(format!("{remedy}{advice}"))
    }
}
