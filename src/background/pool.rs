//! A pool of threads that may block. It grows with the jobs that run at once, and idle threads end.

use std::collections::VecDeque;
use std::panic::Location;
use std::sync::{Arc, Condvar, LazyLock, PoisonError};
use std::time::Duration;

use crate::fork::Global;
use crate::sys::fork::Process;
use crate::sys::library::keep_loaded;
use crate::{Error, Result, env, host, report, sys};

/// How long a thread waits for another job.
const LINGER: Duration = Duration::from_millis(500);

static MAX_THREADS: LazyLock<usize> = LazyLock::new(|| {
    let text = env::var("BLOCKING_MAX_THREADS");
    let limit = text.as_deref().map_or(Ok(500), str::parse::<usize>);
    let bad =
        |_: &_| report::warn(format_args!("ignoring BLOCKING_MAX_THREADS, which is {text:?}"));
    limit.inspect_err(bad).unwrap_or(500).clamp(1, 10_000)
});

/// A forked child has neither its parent's threads nor its jobs.
static POOL: Global<Option<Pool>> = Global::per_process();

#[derive(Default)]
struct Pool {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
    has_jobs: Arc<Condvar>,
}

/// Does what must not happen under a lock, because it runs the program's code or the loader's.
pub(super) fn get_ready() {
    LazyLock::force(&MAX_THREADS);
    keep_loaded();
}

/// Queues `job`. It fails if the pool has no thread and can start none.
pub(super) fn spawn(job: impl FnOnce() + Send + 'static) -> Result<()> {
    get_ready();
    let mut locked = POOL.lock();
    let pool = locked.get_or_insert_default();
    if pool.jobs.len() < pool.idle {
        pool.has_jobs.notify_one();
    } else if pool.threads < *MAX_THREADS {
        match sys::thread::spawn("anyevent-pool", work) {
            Ok(()) => pool.threads += 1,
            Err(_) if pool.threads > 0 => {}
            Err(error) => return Err(Error::io("cannot start a thread for the job", error)),
        }
    }
    pool.jobs.push_back(Box::new(job));
    Ok(())
}

fn work() {
    let process = Process::current();
    // If a job forks, this thread is none of the child's pool.
    while let Some(job) = (!process.has_forked()).then(next_job).flatten() {
        host::guarded("the `Drop` of a job's result", Location::caller(), job);
    }
}

fn next_job() -> Option<Box<dyn FnOnce() + Send>> {
    let mut locked = POOL.lock();
    let pool = locked.as_mut()?;
    pool.idle += 1;
    let has_jobs = pool.has_jobs.clone();
    let is_empty = |pool: &mut Option<Pool>| pool.as_ref().is_some_and(|pool| pool.jobs.is_empty());
    let waited = has_jobs.wait_timeout_while(locked, LINGER, is_empty);
    let mut locked = waited.unwrap_or_else(PoisonError::into_inner).0;
    let pool = locked.as_mut()?;
    let job = pool.jobs.pop_front();
    pool.idle -= 1;
    pool.threads -= usize::from(job.is_none());
    job
}
