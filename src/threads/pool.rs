//! Threads that may block. There is one for each job that runs, and an idle one ends.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, PoisonError};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::fork::{Global, PerProcess};
use crate::sys::library::keep_loaded;
use crate::{report, sys};

/// How long a thread waits for another job.
const LINGER: Duration = Duration::from_millis(500);

/// A pool with this many threads has that many jobs at once, and grows without hesitating.
const FEW: usize = 8;

/// A forked child has neither its parent's threads nor its jobs.
static POOL: Global<Option<Pool>> = Global::per_process();

type Closure = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Pool {
    jobs: VecDeque<Closure>,
    threads: usize,
    idle: usize,
    has_jobs: Arc<Condvar>,
}

impl Pool {
    fn has_idle_thread(&self) -> bool {
        self.jobs.len() < self.idle
    }
}

/// Runs `job` on an idle thread or a new one. If none can be started, the job waits for a busy one,
/// and if there is no busy one either, this fails.
pub(crate) fn spawn(job: Closure) -> Result<()> {
    // This takes the loader's lock, which must not happen under the pool's.
    keep_loaded();
    let mut locked = POOL.lock();
    if locked
        .as_ref()
        .is_some_and(|pool| (1..FEW).contains(&pool.threads) && !pool.has_idle_thread())
    {
        // A thread that hands over a result is often preempted by the one that it wakes, just before
        // it would have been idle. Unless it gets there first, jobs in a row keep starting threads.
        drop(locked);
        std::thread::yield_now();
        locked = POOL.lock();
    }
    let pool = locked.get_or_insert_default();
    if pool.has_idle_thread() {
        pool.has_jobs.notify_one();
    } else {
        let has_jobs = PerProcess::new(pool.has_jobs.clone());
        match sys::thread::spawn("anyevent-pool", move || work(&has_jobs)) {
            Ok(()) => pool.threads += 1,
            Err(_) if pool.threads > 0 => {}
            Err(error) => return Err(Error::io("cannot start a thread for the job", error)),
        }
    }
    pool.jobs.push_back(job);
    Ok(())
}

/// If a job forks, the child's copy of this thread is none of the child's pool, and ends.
fn work(has_jobs: &PerProcess<Arc<Condvar>>) {
    while let Some(job) = has_jobs.get().and_then(|has_jobs| next_job(has_jobs)) {
        if let Err(payload) = catch_unwind(AssertUnwindSafe(job)) {
            report::error(Error::panicked("a job of the pool", payload));
        }
    }
}

/// Returns `None` if no job comes in time. The thread is then no longer counted, and must end.
fn next_job(has_jobs: &Condvar) -> Option<Closure> {
    let mut locked = POOL.lock();
    locked.as_mut()?.idle += 1;
    let is_empty = |pool: &mut Option<Pool>| pool.as_ref().is_some_and(|pool| pool.jobs.is_empty());
    let waited = has_jobs.wait_timeout_while(locked, LINGER, is_empty);
    let mut locked = waited.unwrap_or_else(PoisonError::into_inner).0;
    let pool = locked.as_mut()?;
    let job = pool.jobs.pop_front();
    pool.idle -= 1;
    pool.threads -= usize::from(job.is_none());
    job
}
