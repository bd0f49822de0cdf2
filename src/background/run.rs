//! Work on a pool of threads.

use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::sync::OnceLock;

use super::queue::Queue;
use crate::bridge::{CondVar, job_condvar};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::get_or_init;
use crate::{env, host, report};

fn max_threads() -> usize {
    static MAX_THREADS: OnceLock<usize> = OnceLock::new();
    *get_or_init(&MAX_THREADS, || {
        let text = env::var("BLOCKING_MAX_THREADS");
        let limit = text.as_deref().map_or(Ok(500), str::parse::<usize>);
        let bad =
            |_: &_| report::warn(format_args!("ignoring BLOCKING_MAX_THREADS, which is {text:?}"));
        limit.inspect_err(bad).unwrap_or(500).clamp(1, 10_000)
    })
}

static QUEUE: Queue<Box<dyn FnOnce() + Send>> = Queue::new();

/// Runs `job` on a pool of threads, which has at most `BLOCKING_MAX_THREADS` (default 500).
///
/// A panic comes back as [`ErrorKind::Panicked`]. The job runs even if the condvar is dropped, and its
/// panic then goes to the [error hook](crate::Loop::set_error_hook). It fails if the pool has no thread
/// and can start none.
///
/// ```
/// let sum = anyevent::background::run(|| (1..=100).sum::<u32>());
/// assert_eq!(sum.recv()?, 5050);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "spawn_blocking", alias = "unblock")]
#[track_caller]
pub fn run<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> CondVar<T> {
    try_run(|| Ok(job()))
}

/// As [`run`], for a job that can fail.
#[track_caller]
pub(crate) fn try_run<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> CondVar<T> {
    let (site, (sender, result)) = (Location::caller(), job_condvar());
    let its_own = sender.clone();
    let queued = enqueue(Box::new(move || {
        if its_own.is_cancelled() {
            return;
        }
        let result = catch_unwind(AssertUnwindSafe(job));
        let result =
            result.unwrap_or_else(|payload| Err(Error::panicked("a background job", payload)));
        match result.map_err(|error| error.with_location(site)) {
            Err(error) if error.kind() == ErrorKind::Panicked && its_own.is_closed() => {
                host::report(error)
            }
            result => its_own.complete(result),
        }
    }));
    queued.unwrap_or_else(|error| sender.complete(Err(error.with_location(site))));
    result
}

fn enqueue(job: Box<dyn FnOnce() + Send>) -> Result<()> {
    QUEUE.push(job, max_threads(), run_next)
}

fn run_next() -> bool {
    let Some(job) = QUEUE.pop() else { return false };
    host::guarded("the `Drop` of a job's result", Location::caller(), job);
    true
}
