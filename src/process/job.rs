//! A running command's progress, shared by its watchers.

use std::collections::BTreeMap;
use std::io;
use std::panic::Location;
use std::process::ExitStatus;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use crate::fork::ForkMutex;
use crate::sync::MutexGuard;
use crate::sys::children::Inbox;
use crate::sys::fd::RawFd;
use crate::sys::signal::KILL;
use crate::{Error, ErrorKind, Result, Sender, Setup, Source, Timer, Watcher, WatcherRef};

/// How long a failure waits for the killed process, so that it is reaped before anyone is told.
const DYING: Duration = Duration::from_secs(1);

/// What a command left behind. See the [module](super) for an example.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Output {
    /// How it ended.
    pub status: ExitStatus,
    /// What was collected from descriptor 1.
    pub stdout: Vec<u8>,
    /// What was collected from descriptor 2.
    pub stderr: Vec<u8>,
    others: BTreeMap<RawFd, Vec<u8>>,
}

impl Output {
    /// What was collected from any descriptor. See [`Sink`](super::Sink) for an example.
    pub fn collected(&self, fd: RawFd) -> &[u8] {
        match fd {
            1 => &self.stdout,
            2 => &self.stderr,
            _ => self.others.get(&fd).map_or(&[], Vec::as_slice),
        }
    }
}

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
    site: &'static Location<'static>,
    /// Empty once it has ended.
    state: ForkMutex<Option<State>>,
}

struct State {
    sender: Sender<Output>,
    /// How many parts of the work are left.
    unfinished: usize,
    /// The parts that have no watcher, because their loop has ended.
    interrupted: Vec<Restart>,
    waiter: Waiter,
    status: Option<ExitStatus>,
    failure: Option<Error>,
    collected: BTreeMap<RawFd, Vec<u8>>,
    total: usize,
    watchers: Vec<WatcherRef>,
}

/// Starts a part of the work on the current loop.
pub(super) type Restart = Box<dyn FnOnce(&Arc<Job>) -> Result<()> + Send>;

/// Who can restart the parts that are interrupted.
enum Waiter {
    /// Whoever polls the `Process` next. This wakes the one that polled it last.
    Future(Option<Waker>),
    /// Nobody: the result goes to a callback.
    Callback,
}

impl Job {
    pub(super) fn new(
        (child, program): (Arc<Inbox>, String),
        limits: Limits,
        sender: Sender<Output>,
        site: &'static Location<'static>,
    ) -> Arc<Self> {
        let (collected, watchers) = Default::default();
        let state = State {
            sender,
            unfinished: 0,
            interrupted: Vec::new(),
            waiter: Waiter::Future(None),
            status: None,
            failure: None,
            collected,
            total: 0,
            watchers,
        };
        Arc::new(Self { child, program, limits, site, state: ForkMutex::new(Some(state)) })
    }

    fn lock(&self) -> MutexGuard<'_, Option<State>> {
        self.state.or_replace(|| None).lock()
    }

    /// Counts the parts of the work. The job completes when the last has finished.
    pub(super) fn add_parts(&self, count: usize) {
        self.lock().iter_mut().for_each(|state| state.unfinished += count);
    }

    pub(super) fn finish_part(&self) {
        let is_last = self.lock().as_mut().is_some_and(|state| {
            state.unfinished -= 1;
            state.unfinished == 0
        });
        if is_last {
            self.end(false);
        }
    }

    /// Keeps a part whose watcher has gone, for the loop of whoever waits for the command.
    pub(super) fn interrupt(&self, restart: Restart) {
        if self.child.is_inherited() {
            // Its `Drop` might flush or close what the parent goes on using.
            std::mem::forget(restart);
            return self.end(false);
        }
        let mut guard = self.lock();
        let Some(state) = guard.as_mut() else { return drop(guard) };
        state.interrupted.push(restart);
        let Waiter::Future(waker) = &mut state.waiter else {
            drop(guard);
            return self.give_up(None);
        };
        let waker = waker.take();
        drop(guard);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Moves the interrupted parts to the current loop, and returns whether there were any. `waker`
    /// is woken at the next interruption. Without one, that fails the job.
    pub(super) fn resume(self: &Arc<Self>, waker: Option<&Waker>) -> bool {
        if self.child.is_inherited() {
            self.end(false);
        }
        let mut waiter =
            waker.map_or(Waiter::Callback, |waker| Waiter::Future(Some(waker.clone())));
        let interrupted = self.lock().as_mut().map_or_else(Vec::new, |state| {
            std::mem::swap(&mut state.waiter, &mut waiter);
            std::mem::take(&mut state.interrupted)
        });
        let any = !interrupted.is_empty();
        if let Err(error) = interrupted.into_iter().try_for_each(|restart| restart(self)) {
            self.give_up(Some(error));
        }
        any
    }

    fn give_up(&self, why: Option<Error>) {
        let cause =
            format!("{} lost a watcher: its loop closed, or its status was taken", self.program);
        let lost = why.into_iter().fold(Error::new(ErrorKind::Closed, cause), Error::with_source);
        self.lock().iter_mut().for_each(|state| _ = state.failure.get_or_insert(lost.clone()));
        self.end(self.limits.kill_on_drop);
    }

    /// Lets `watcher` run until the job ends. Detached, it drops its part as soon as it stops.
    pub(super) fn keep(&self, watcher: Watcher) {
        let mut state = self.lock();
        let Some(watchers) = state.as_mut().map(|state| &mut state.watchers) else {
            return drop(state);
        };
        watchers.push(WatcherRef::clone(&watcher));
        drop(state);
        watcher.detach();
    }

    /// Interrupts every part, so that it can be resumed on another loop.
    pub(super) fn leave_loop(&self) {
        let mut state = self.lock();
        let Some(State { watchers, failure, .. }) = state.as_mut() else { return };
        let (watchers, has_failed) = (std::mem::take(watchers), failure.is_some());
        drop(state);
        watchers.iter().for_each(WatcherRef::stop);
        if has_failed {
            self.end(false);
        }
    }

    pub(super) fn has_exited(&self) -> bool {
        self.lock().as_ref().is_none_or(|state| state.status.is_some())
    }

    pub(super) fn exited(&self, status: ExitStatus) {
        let failed = self.lock().as_mut().is_some_and(|state| {
            state.status = Some(status);
            state.failure.is_some()
        });
        if failed {
            self.end(false);
        }
    }

    pub(super) fn collect(&self, fd: RawFd, bytes: &[u8]) -> Result<()> {
        let mut state = self.lock();
        let Some(state) = state.as_mut() else { return Ok(()) };
        state.total += bytes.len();
        if state.total > self.limits.max_output {
            let cause =
                format!("{} wrote more than {} bytes", self.program, self.limits.max_output);
            return Err(Error::new(ErrorKind::Overflow, cause)
                .with_remedy("raise `max_output`, or stream the output"));
        }
        let buffer = state.collected.entry(fd).or_default();
        buffer
            .try_reserve(bytes.len())
            .map_err(|error| Error::io("cannot hold a command's output", error))?;
        buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Kills the process, and ends with `error` once it has gone.
    pub(super) fn fail(self: &Arc<Self>, error: Error) {
        match self.lock().as_mut() {
            Some(State { failure: failure @ None, .. }) => *failure = Some(error),
            _ => return,
        }
        if self.has_exited() {
            return self.end(true);
        }
        let job = self.clone();
        let patience = || Setup::for_a_job(Timer::after(DYING)).once(move |_| job.end(false));
        match self.signal(KILL).and_then(|alive| alive.then(patience).transpose()) {
            Ok(Some(timer)) => self.keep(timer),
            _ => self.end(false),
        }
    }

    /// Returns whether the process was still there to be sent it.
    pub(super) fn signal(&self, signal: i32) -> Result<bool> {
        if self.child.is_inherited() {
            return Err(Error::inherited(&self.program));
        }
        let failed = |error: io::Error| {
            let attempt = format!("cannot send signal {signal} to {}", self.program);
            match error.raw_os_error() {
                Some(_) => Error::io(attempt, error),
                None => Error::new(ErrorKind::Unsupported, attempt).with_source(error),
            }
        };
        match self.limits.group {
            // Its number may be another group's by now.
            true if self.lock().is_none() => Ok(false),
            _ => self.send(signal).map_err(failed),
        }
    }

    fn send(&self, signal: i32) -> io::Result<bool> {
        // The process may have left its group.
        Ok((self.limits.group && self.child.signal_group(signal)?) || self.child.signal(signal)?)
    }

    /// Stops every watcher, sees to the process if it still runs, and gives out the result.
    pub(super) fn end(&self, kill: bool) {
        let Some(state) = self.lock().take() else { return };
        let State { sender, status, failure, mut collected, watchers, interrupted, .. } = state;
        watchers.iter().for_each(WatcherRef::stop);
        if self.child.is_inherited() {
            std::mem::forget(interrupted);
            return sender.complete(Err(Error::inherited(&self.program).with_location(self.site)));
        }
        drop(interrupted);
        // If it cannot be killed, all that is left to do is to reap it in its own time.
        let _ = kill.then(|| self.send(KILL));
        #[cfg(unix)]
        if status.is_none() {
            super::reap_later(self.child.clone());
        }
        let mut take = |fd| collected.remove(&fd).unwrap_or_default();
        let (stdout, stderr) = (take(1), take(2));
        match (failure, status) {
            (Some(error), _) => sender.complete(Err(error.with_location(self.site))),
            (None, Some(status)) => {
                sender.send(Output { status, stdout, stderr, others: collected })
            }
            (None, None) => {}
        }
    }
}
