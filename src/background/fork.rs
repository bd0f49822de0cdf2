//! Work in a forked process.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::num::NonZeroUsize;
use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::process::ExitStatus;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use crate::{Child, CondVar, Error, ErrorKind, Result, Sender, Wait, condvar, env, sys};

/// The last byte of a child's reply.
const RETURNED: u8 = b'R';
const PANICKED: u8 = b'P';

static MAX_FORKS: LazyLock<Result<usize>> = LazyLock::new(|| {
    let Some(text) = env::var("ANYEVENT_MAX_FORKS") else { return Ok(10) };
    text.parse().map(NonZeroUsize::get).map_err(|_| {
        Error::new(ErrorKind::InvalidInput, format!("ANYEVENT_MAX_FORKS is {text:?}"))
            .with_remedy("set it to a whole number above zero")
    })
});

static QUEUE: Mutex<Queue> = Mutex::new(Queue { jobs: VecDeque::new(), workers: 0 });

struct Queue {
    jobs: VecDeque<Job>,
    workers: usize,
}

struct Job {
    body: Option<Box<dyn FnOnce() -> Vec<u8> + Send>>,
    sender: Sender<Vec<u8>>,
    site: &'static Location<'static>,
}

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `job` in a forked process, and brings back the bytes that it returns.
///
/// At most `ANYEVENT_MAX_FORKS` (default 10) run at once, and the rest start in order. A panic comes
/// back as [`ErrorKind::Panicked`]; so does a crash or an exit, with a [`Crash`] as its source.
///
/// # Safety
///
/// The child is a copy of a process with several threads, and only one comes along. Whatever the
/// others had locked stays locked. So `job` may compute, allocate (if the allocator survives a fork,
/// as the system's does) and make system calls. It must not take a lock that another thread could
/// hold, such as standard output's, nor use a runtime, a pool or this crate. It inherits every
/// descriptor and signal handler, and must leave alone those descriptors that it does not own.
///
/// ```
/// // SAFETY: the job only computes and allocates.
/// let reply = unsafe { anyevent::background::fork_call(|| std::process::id().to_string().into()) };
/// assert_ne!(reply.recv()?, std::process::id().to_string().into_bytes());
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub unsafe fn fork_call(job: impl FnOnce() -> Vec<u8> + Send + 'static) -> CondVar<Vec<u8>> {
    let (site, (sender, result)) = (Location::caller(), condvar());
    match &*MAX_FORKS {
        Err(error) => sender.complete(Err(error.clone().with_location(site))),
        Ok(limit) => {
            let mut queue = queue();
            queue.jobs.push_back(Job { body: Some(Box::new(job)), sender, site });
            if queue.workers < *limit {
                queue.workers += 1;
                sys::thread::spawn_in_pool(work);
            }
        }
    }
    result
}

/// Runs jobs one after another. It has a thread, so that the queue moves whoever serves which loop.
fn work() {
    loop {
        let mut queue = queue();
        let Some(mut job) = queue.jobs.pop_front() else { return queue.workers -= 1 };
        // Under the lock: jobs start in order, and none inherits the writing end of another's pipe.
        let forked = fork(&mut job);
        drop(queue);
        let result = forked.map_err(|error| Error::io("cannot fork", error)).and_then(collect);
        let Job { body, sender, site } = job;
        let dropped = catch_unwind(AssertUnwindSafe(|| drop(body)));
        let dropped = dropped.map_err(|payload| Error::panicked("a forked job's `Drop`", payload));
        sender.complete(dropped.and(result).map_err(|error| error.with_location(site)));
    }
}

fn fork(job: &mut Job) -> io::Result<(u32, PipeReader)> {
    let (reader, writer) = io::pipe()?;
    // SAFETY: the child runs only the job, for which the caller of `fork_call` vouches, and `reply`.
    match unsafe { sys::process::fork() }? {
        Some(pid) => Ok((pid, reader)),
        None => {
            drop(reader);
            sys::process::exit_at_once(reply(job, writer).is_err().into())
        }
    }
}

fn reply(job: &mut Job, mut writer: PipeWriter) -> io::Result<()> {
    let (bytes, tag) = match catch_unwind(AssertUnwindSafe(|| job.body.take().map(|body| body()))) {
        Ok(bytes) => (bytes.unwrap_or_default(), RETURNED),
        Err(payload) => {
            let owned = payload.downcast_ref::<String>().map(String::as_str);
            let message = payload
                .downcast_ref::<&str>()
                .copied()
                .or(owned)
                .unwrap_or("(not a string)")
                .into();
            // Its `Drop` could unwind into the copy of the pool.
            std::mem::forget(payload);
            (message, PANICKED)
        }
    };
    writer.write_all(&bytes)?;
    writer.write_all(&[tag])
}

fn collect((pid, mut reader): (u32, PipeReader)) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = reader.read_to_end(&mut bytes);
    drop(reader);
    let exit = Wait::new().isolated().event(Child::pid(pid));
    let status = exit.inspect_err(|_| crate::process::reap_later(pid))?.status();
    read.map_err(|error| Error::io("cannot read a forked job's result", error))?;
    match bytes.pop().filter(|_| status.success()) {
        Some(RETURNED) => Ok(bytes),
        Some(PANICKED) => {
            let cause = format!("a forked job panicked: {}", String::from_utf8_lossy(&bytes));
            Err(Error::new(ErrorKind::Panicked, cause))
        }
        _ => Err(Error::new(ErrorKind::Panicked, "a forked job ended without a result")
            .caused_by(Crash(status))),
    }
}

/// How a [`fork_call`] job ended without a result. It is the source of that error.
///
/// ```
/// use anyevent::background::{Crash, fork_call};
/// use std::error::Error;
///
/// // SAFETY: `_exit` is async-signal-safe.
/// let error = unsafe { fork_call(|| libc::_exit(7)) }.recv().unwrap_err();
/// let crash = error.source().and_then(|source| source.downcast_ref::<Crash>());
/// assert_eq!(crash.unwrap().status().code(), Some(7));
/// ```
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Crash(ExitStatus);

impl Crash {
    /// The process's exit code or signal.
    pub fn status(&self) -> ExitStatus {
        self.0
    }
}

impl fmt::Display for Crash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Crash {}
