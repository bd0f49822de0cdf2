//! Work on a pool of threads.

use std::panic::{AssertUnwindSafe, Location, catch_unwind};

use crate::{CondVar, Error, Result, condvar, sys};

/// Runs `job` on the `blocking` crate's pool. A panic comes back as
/// [`Panicked`](crate::ErrorKind::Panicked). The job runs even if the condvar is dropped. If the
/// system can start no thread at all, it stays queued until a later job can start one.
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
    let (site, (sender, result)) = (Location::caller(), condvar());
    sys::thread::spawn_in_pool(move || {
        let result = catch_unwind(AssertUnwindSafe(job));
        let result =
            result.unwrap_or_else(|payload| Err(Error::panicked("a background job", payload)));
        sender.complete(result.map_err(|error| error.with_location(site)));
    });
    result
}
