//! A running command's progress, shared by its tasks.
//!
//! One task waits for the exit, one for the timeout, and one serves each pipe. They are separate so
//! that the timeout still fires while the callback of a pipe waits.

use std::io;
use std::process::ExitStatus;
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use super::output::{Collected, Output, PartialOutput};
use super::redirect::{CutShort, cut_short};
use crate::bridge::{MovableTasks, Sender, next_event};
use crate::error::{Error, ErrorKind, Result, Site};
use crate::fork::PerProcess;
use crate::source::following::Following;
use crate::source::{Child, Setup, Timer};
use crate::sync::lock_static;
use crate::sys::children::Inbox;
use crate::sys::fd::RawFd;
use crate::sys::signal::KILL;
use crate::wait::UserCode;

/// How long a failure waits for the killed process, so that it is reaped before anyone is told.
const DYING: Duration = Duration::from_secs(1);

/// How long the pipes of a command that has timed out are read after its exit. They end sooner, unless
/// one of its children has them too.
const DRAINING: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) timeout: Option<Duration>,
    pub(super) max_output: usize,
    pub(super) kill_on_drop: bool,
    /// It leads a process group, which every signal goes to.
    pub(super) group: bool,
}

pub(super) struct Job {
    pub(super) child: Arc<Inbox>,
    pub(super) program: String,
    pub(super) limits: Limits,
    pub(super) tasks: Arc<MovableTasks>,
    streams: Vec<CutShort>,
    sender: Sender<Output>,
    site: Site,
    /// Empty once it has ended.
    state: PerProcess<Mutex<Option<State>>>,
}

#[derive(Default)]
struct State {
    /// How many parts of the work are left: the exit, and the pipes that must be served to their end.
    unfinished: usize,
    status: Option<ExitStatus>,
    failure: Option<Error>,
    collected: Collected,
}

impl Job {
    /// It begins with one unfinished part, so that it cannot complete before all have been added.
    pub(super) fn new(
        (child, program, streams): (Arc<Inbox>, String, Vec<CutShort>),
        limits: Limits,
        (tasks, sender): (Arc<MovableTasks>, Sender<Output>),
        site: Site,
    ) -> Arc<Self> {
        let state = PerProcess::new(Mutex::new(Some(State { unfinished: 1, ..State::default() })));
        Arc::new(Self { child, program, limits, tasks, streams, sender, site, state })
    }

    /// Returns `None` once it has ended, and in a forked child.
    fn with_state<R>(&self, action: impl FnOnce(&mut State) -> R) -> Option<R> {
        lock_static(self.state.get()?).as_mut().map(action)
    }

    /// Counts one more part of the work. The job completes when the last has finished.
    pub(super) fn add_part(&self) {
        self.with_state(|state| state.unfinished += 1);
    }

    pub(super) fn finish_part(&self) {
        let left = self.with_state(|state| {
            state.unfinished -= 1;
            state.unfinished
        });
        if left == Some(0) {
            self.end(false);
        }
    }

    /// Starts the task that waits for the process's exit.
    pub(super) fn watch_exit(self: &Arc<Self>) -> Result<()> {
        let (job, child) = (self.clone(), self.child.clone());
        let source = move || Setup::for_a_job(Child::of(child.clone()));
        let mut watcher = Following::start(source())?;
        let task = async move {
            match next_event(&mut watcher, source).await {
                Ok(exit) => job.exited(exit.status()),
                Err(error) => job.give_up(Some(error)),
            }
        };
        self.add_part();
        self.tasks.spawn(UserCode::None, Box::pin(task))
    }

    fn exited(self: &Arc<Self>, status: ExitStatus) {
        let failure = self.with_state(|state| {
            state.status = Some(status);
            state.failure.as_ref().map(Error::kind)
        });
        match failure.flatten() {
            None => self.finish_part(),
            Some(ErrorKind::TimedOut) if self.drain() => self.finish_part(),
            Some(_) => self.end(false),
        }
    }

    /// Leaves the pipes a moment to hand over what is in them. Returns false if that cannot be timed.
    fn drain(self: &Arc<Self>) -> bool {
        self.after(DRAINING, |job| job.end(false)).is_ok()
    }

    fn has_exited(&self) -> bool {
        self.with_state(|state| state.status.is_some()).unwrap_or(true)
    }

    /// Starts a task that calls `expire` after `delay`.
    pub(super) fn after(self: &Arc<Self>, delay: Duration, expire: fn(&Arc<Self>)) -> Result<()> {
        let (job, began) = (self.clone(), Instant::now());
        let mut watcher = Following::start(Setup::for_a_job(Timer::after(delay)))?;
        let task = async move {
            let after_a_move = || {
                // A command that has exited while nobody watched gets the time to hand over its output.
                let is_running = !job.has_exited() && job.child.is_running();
                let spent = if is_running { began.elapsed() } else { Duration::ZERO };
                Setup::for_a_job(Timer::after(delay.saturating_sub(spent)))
            };
            match next_event(&mut watcher, after_a_move).await {
                Ok(_) => expire(&job),
                Err(error) => job.give_up(Some(error)),
            }
        };
        self.tasks.spawn(UserCode::None, Box::pin(task))
    }

    pub(super) fn time_out(self: &Arc<Self>) {
        let timeout = self.limits.timeout.unwrap_or_default();
        self.fail(Error::new(
            ErrorKind::TimedOut,
            format!("{} took over {timeout:?}", self.program),
        ));
    }

    /// Moves the tasks whose loop has ended to the current one. `listener` is woken when that must be
    /// done again.
    pub(super) fn resume(&self, listener: Waker) {
        if self.state.get().is_none() {
            self.end(false);
        } else if let Err(error) = self.tasks.resume(listener) {
            self.give_up(Some(error));
        }
    }

    /// Ends without the process's exit, because its tasks cannot go on.
    pub(super) fn give_up(&self, why: Option<Error>) {
        let cause =
            format!("{} lost a watcher: its loop closed, or its status was taken", self.program);
        let lost = why.into_iter().fold(Error::new(ErrorKind::Closed, cause), Error::with_source);
        self.with_state(|state| _ = state.failure.get_or_insert(lost.clone()));
        self.end(self.limits.kill_on_drop);
    }

    pub(super) fn collect(&self, fd: RawFd, bytes: &[u8]) -> Result<()> {
        let limit = self.limits.max_output;
        let collected = self.with_state(|state| {
            let room = limit - state.collected.total();
            state.collected.append(fd, &bytes[..bytes.len().min(room)])?;
            if bytes.len() > room {
                let cause = format!("{} wrote more than {limit} bytes", self.program);
                return Err(Error::new(ErrorKind::Overflow, cause)
                    .with_remedy("raise `max_output`, or stream the output"));
            }
            Ok(())
        });
        collected.unwrap_or(Ok(()))
    }

    /// Kills the process, and ends with `error` once it has gone.
    pub(super) fn fail(self: &Arc<Self>, error: Error) {
        let is_first = self.with_state(|state| {
            let is_first = state.failure.is_none();
            state.failure.get_or_insert_with(|| error.clone());
            is_first
        });
        if is_first != Some(true) {
            return;
        }
        // Before the kill, so that no reader takes the end of its pipe for that of the output.
        cut_short(&self.streams, &error, self.site);
        // The kill also reaches the group of a process that has exited.
        let is_dying = matches!(self.signal(KILL), Ok(true)) && !self.has_exited();
        let ends_later = match is_dying {
            true => self.after(DYING, |job| job.end(false)).is_ok(),
            false => error.kind() == ErrorKind::TimedOut && self.drain(),
        };
        if !ends_later {
            self.end(false);
        }
    }

    /// Returns whether the process was still there to be sent it.
    pub(super) fn signal(&self, signal: i32) -> Result<bool> {
        let has_ended = lock_static(self.state.try_get(&self.program)?).is_none();
        if has_ended && self.limits.group {
            // Its number may be another group's by now.
            return Ok(false);
        }
        self.send(signal).map_err(|error| {
            let attempt = format!("cannot send signal {signal} to {}", self.program);
            match error.raw_os_error() {
                Some(_) => Error::io(attempt, error),
                None => Error::new(ErrorKind::Unsupported, attempt).with_source(error),
            }
        })
    }

    fn send(&self, signal: i32) -> io::Result<bool> {
        // The process may have left its group.
        Ok((self.limits.group && self.child.signal_group(signal)?) || self.child.signal(signal)?)
    }

    /// Cancels every task, sees to the process if it still runs, and gives out the result.
    pub(super) fn end(&self, kill: bool) {
        let state = self.state.try_get(&self.program).map(|state| lock_static(state).take());
        let Some(state) = state.transpose() else { return };
        self.tasks.cancel();
        let State { status, failure, collected, .. } = match state {
            Ok(state) => state,
            Err(inherited) => return self.sender.complete(Err(inherited.with_location(self.site))),
        };
        if kill {
            // If it cannot be killed, all that is left to do is to reap it in its own time.
            let _ = self.send(KILL);
        }
        #[cfg(unix)]
        if status.is_none() {
            super::orphans::reap_later(self.child.clone());
        }
        match (failure, status) {
            (Some(error), _) => {
                let is_a_limit = matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::Overflow);
                let error =
                    if is_a_limit { error.caused_by(PartialOutput(collected)) } else { error };
                self.sender.complete(Err(error.with_location(self.site)));
            }
            (None, Some(status)) => self.sender.send(Output::new(status, collected)),
            // Its `Process` has been dropped, and nobody waits for a result.
            (None, None) => {}
        }
    }
}

/// The listener for a job whose result goes to a callback. Nobody awaits that job, so nobody could
/// resume its tasks once their loop has ended.
impl Wake for Job {
    fn wake(self: Arc<Self>) {
        self.give_up(None);
    }
}
