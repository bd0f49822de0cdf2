//! Threads that may block. There is one for each job that runs, and an idle one ends.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::fork::{Global, PerProcess};
use crate::sys::library::keep_loaded;
use crate::{report, sys};

/// How long a thread waits for another job.
const LINGER: Duration = Duration::from_millis(500);

/// A forked child has neither its parent's threads nor its jobs.
static POOL: Global<Option<Pool>> = Global::per_process();

type Closure = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Pool {
    jobs: VecDeque<Closure>,
    threads: usize,
    /// How many of them are in a job. The others sleep, or are on their way to take one.
    busy: usize,
    /// The threads that sleep. The latest is woken first, so that those which are not needed end.
    idle: Vec<Thread>,
}

/// Runs `job` on an idle thread or a new one. If none can be started, the job waits for a busy one,
/// and if there is no busy one either, this fails.
pub(crate) fn spawn(job: Closure) -> Result<()> {
    // This takes the loader's lock, which must not happen under the pool's.
    keep_loaded();
    let mut locked = POOL.lock();
    let pool = locked.get_or_insert_default();
    if pool.busy + pool.jobs.len() >= pool.threads {
        match sys::thread::spawn("anyevent-pool", work) {
            Ok(()) => pool.threads += 1,
            Err(_) if pool.threads > 0 => {}
            Err(error) => return Err(Error::io("cannot start a thread for the job", error)),
        }
    }
    pool.jobs.push_back(job);
    let idle = pool.idle.pop();
    drop(locked);
    idle.inspect(Thread::unpark);
    Ok(())
}

fn work() {
    // If a job forks, the child's copy of this thread is none of the child's pool, and ends.
    let this_thread = PerProcess::new(thread::current());
    let mut was_busy = false;
    while let Some(job) = this_thread.get().and_then(|thread| next_job(thread, was_busy)) {
        was_busy = true;
        if let Err(payload) = catch_unwind(AssertUnwindSafe(job)) {
            report::error(Error::panicked("a job of the pool", payload));
        }
    }
}

/// If no job comes in time, this takes the thread off the pool's count and returns `None`. It must then end.
fn next_job(this_thread: &Thread, was_busy: bool) -> Option<Closure> {
    let deadline = Instant::now() + LINGER;
    let mut locked = POOL.lock();
    locked.as_mut()?.busy -= usize::from(was_busy);
    loop {
        let pool = locked.as_mut()?;
        // It is still listed if it has woken by itself.
        if let Some(at) = pool.idle.iter().position(|idle| idle.id() == this_thread.id()) {
            pool.idle.remove(at);
        }
        if let Some(job) = pool.jobs.pop_front() {
            pool.busy += 1;
            return Some(job);
        }
        let Some(left) = deadline.checked_duration_since(Instant::now()) else {
            pool.threads -= 1;
            return None;
        };
        pool.idle.push(this_thread.clone());
        drop(locked);
        thread::park_timeout(left);
        locked = POOL.lock();
    }
}
