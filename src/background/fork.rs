//! Work in a forked process.

use std::fmt;
use std::io::{self, PipeWriter, Write};
use std::num::NonZeroUsize;
use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::process::ExitStatus;
use std::sync::{Arc, OnceLock};

use super::queue::Queue;
use crate::bridge::{CondVar, Sender, job_condvar};
use crate::error::{Error, ErrorKind, Result, panic_message};
use crate::fork::{PrivateFd, gate, get_or_init};
use crate::source::Child;
use crate::sys::children::Inbox;
use crate::sys::fork::fork_a_job;
use crate::wait::Wait;
use crate::{env, sys};

/// The last byte of a child's reply.
const RETURNED: u8 = b'R';
const PANICKED: u8 = b'P';

fn max_forks() -> &'static Result<usize> {
    static MAX_FORKS: OnceLock<Result<usize>> = OnceLock::new();
    get_or_init(&MAX_FORKS, || {
        let Some(text) = env::var("ANYEVENT_MAX_FORKS") else { return Ok(10) };
        text.parse().map(NonZeroUsize::get).map_err(|_| {
            Error::new(ErrorKind::InvalidInput, format!("ANYEVENT_MAX_FORKS is {text:?}"))
                .with_remedy("set it to a whole number above zero")
        })
    })
}

static QUEUE: Queue<Job> = Queue::new();

struct Job {
    body: Option<Box<dyn FnOnce() -> Vec<u8> + Send>>,
    sender: Sender<Vec<u8>>,
    site: &'static Location<'static>,
}

/// Runs `job` in a forked process, and brings back the bytes that it returns.
///
/// At most `ANYEVENT_MAX_FORKS` (default 10) run at once, and the rest start in order. A panic comes
/// back as [`ErrorKind::Panicked`]; so does a crash or an exit, with a [`Crash`] as its source.
///
/// # Safety
///
/// The child is a copy of a process with several threads, and only one comes along. Whatever the
/// others had locked stays locked. So `job` may compute, allocate (if the allocator survives a
/// fork, as the system's does) and make system calls. It must not take a lock that another thread
/// could hold, such as standard output's, nor use a runtime, a pool or this crate. It inherits the
/// program's descriptors and signal handlers, and must leave alone those descriptors that it does
/// not own.
///
/// ```
/// // SAFETY: the job only computes and allocates.
/// let reply = unsafe { anyevent::background::fork_call(|| std::process::id().to_string().into()) };
/// assert_ne!(reply.recv()?, std::process::id().to_string().into_bytes());
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub unsafe fn fork_call(job: impl FnOnce() -> Vec<u8> + Send + 'static) -> CondVar<Vec<u8>> {
    let (site, (sender, result)) = (Location::caller(), job_condvar());
    let job = Job { body: Some(Box::new(job)), sender: sender.clone(), site };
    let queued = max_forks().clone().and_then(|limit| QUEUE.push(job, limit, run_next));
    queued.unwrap_or_else(|error| sender.complete(Err(error.with_location(site))));
    result
}

/// Runs the next job, and returns whether there was one. It blocks a thread of the pool, so that the
/// queue moves whoever serves which loop.
fn run_next() -> bool {
    // Inside the gate, jobs start in order, and no other child gets the writing end of the pipe.
    let gate = gate::exclusive();
    let Some(mut job) = QUEUE.pop() else { return false };
    let forked = match job.sender.is_cancelled() {
        true => Err(Error::new(ErrorKind::Cancelled, "the job's guard was dropped")),
        false => fork(&mut job, &gate).map_err(|error| Error::io("cannot fork", error)),
    };
    drop(gate);
    let result = forked.and_then(collect);
    let Job { body, sender, site } = job;
    let dropped = catch_unwind(AssertUnwindSafe(|| drop(body)));
    let dropped = dropped.map_err(|payload| Error::panicked("a forked job's `Drop`", payload));
    let result = dropped.and(result).map_err(|error| error.with_location(site));
    sender.complete(result);
    true
}

fn fork(job: &mut Job, gate: &gate::Exclusive) -> io::Result<(Arc<Inbox>, PrivateFd)> {
    let (reader, writer) = io::pipe()?;
    let reader = PrivateFd::adopt(reader)?;
    // SAFETY: the child runs only the job, for which the caller of `fork_call` vouches, and `reply`.
    match unsafe { fork_a_job(gate) }? {
        Some(pid) => Ok((Inbox::of_new_child(pid), reader)),
        None => sys::process::exit_at_once(reply(job, writer).is_err().into()),
    }
}

fn reply(job: &mut Job, mut writer: PipeWriter) -> io::Result<()> {
    let (bytes, tag) = match catch_unwind(AssertUnwindSafe(|| job.body.take().map(|body| body()))) {
        Ok(bytes) => (bytes.unwrap_or_default(), RETURNED),
        Err(payload) => {
            let message = panic_message(&*payload).into();
            // Its `Drop` could unwind into the copy of the pool.
            std::mem::forget(payload);
            (message, PANICKED)
        }
    };
    writer.write_all(&bytes)?;
    writer.write_all(&[tag])
}

fn collect((inbox, reader): (Arc<Inbox>, PrivateFd)) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = sys::fd::read_to_end(reader, &mut bytes);
    let exit = Wait::new().isolated().event(Child::of(inbox.clone()));
    let status = exit.inspect_err(|_| crate::process::reap_later(inbox))?.status();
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
