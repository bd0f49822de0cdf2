//! How long a wait may keep a tokio runtime from running its tasks.

use std::time::Duration;

use crate::error::{Error, ErrorKind};
use crate::host::ProbeTask;
use crate::sys::clock;

pub(in crate::wait) const STALL_AFTER: Duration = Duration::from_secs(30);

/// How long even a healthy runtime may take to run a new task.
const SLOWEST_PROBE: Duration = Duration::from_secs(1);

pub(super) const UNFREEZE: &str = "`.await` instead, or run this code in `fiber::run` or \
    `spawn_blocking`, or use a multi-thread runtime";

const UNCROWD: &str = "`.await` instead, let fewer tasks block at once, or raise the runtime's \
                       `max_blocking_threads`";

/// What a blocked call does to the tokio runtime around it.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Effect {
    HandsOff,
    Freezes,
}

/// Expires once a runtime has stood still for some time.
pub(super) struct StallTimer {
    limit: Duration,
    pub(super) deadline: u64,
    /// A worker that is handed off stands still only if its runtime has no thread to spare.
    probe: Option<ProbeTask>,
}

impl StallTimer {
    pub(super) fn start(effect: Effect, limit: Duration) -> Self {
        let (limit, probe) = match effect {
            Effect::Freezes => (limit, None),
            Effect::HandsOff => (limit.max(SLOWEST_PROBE), Some(ProbeTask::spawn())),
        };
        Self { limit, deadline: clock::after(limit), probe }
    }

    pub(super) fn restart(&mut self) {
        self.deadline = clock::after(self.limit);
    }

    pub(super) fn has_expired(&mut self, now: u64) -> bool {
        if now >= self.deadline && self.probe.as_ref().is_some_and(ProbeTask::has_run) {
            *self = Self::start(Effect::HandsOff, self.limit);
        }
        now >= self.deadline
    }

    /// `outcome` says what the standstill means for the wait, and `advice` adds to the remedy.
    #[cold]
    pub(super) fn error(&self, outcome: &str, advice: &str) -> Error {
        let (what, remedy) = match self.probe {
            None => ("frozen a current-thread tokio runtime", UNFREEZE),
            Some(_) => ("left a tokio runtime without a thread for its tasks", UNCROWD),
        };
        let cause = format!("the wait has {what} for {:?}, and {outcome}", self.limit);
        Error::new(ErrorKind::Stalled, cause).with_remedy(format!("{remedy}{advice}"))
    }
}
