//! Child processes.

use std::io;
use std::process::{self, ExitStatus};
use std::sync::{Arc, Mutex};

use smallvec::smallvec;

use super::event::{Event, Kind};
use super::setup::source;
use crate::engine::{Armed, Fired, Part, Recipe, Trigger, WatcherKind, WatcherRef, ready};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::PrivateFd;
use crate::sync::lock_static;
use crate::sys::children::{Inbox, Notice, Report};
use crate::sys::clock::NOW;
use crate::sys::errors;
use crate::sys::signal::{self, Caught};

/// Fires when a child process exits, and reaps it. The watcher then stops.
///
/// Only watched children are reaped. One that has exited already is still reported, to each of its
/// watchers. Nothing else should wait for the same child: the kernel gives a status out once. In a
/// forked process, the watchers of its parent's children stop.
///
/// Windows forgets a process once it has exited and its last handle is closed. So there, keep std's
/// `Child` until the watcher has started, or convert it.
///
/// ```
/// use anyevent::{Child, Source};
/// use std::process::Command;
///
/// let [shell, option] = if cfg!(windows) { ["cmd", "/c"] } else { ["sh", "-c"] };
/// let process = Command::new(shell).args([option, "exit 3"]).spawn()?;
/// let pid = process.id();
/// let event = Child::from(process).wait()?;
/// assert_eq!((event.pid(), event.status().code()), (pid, Some(3)));
/// assert!(Child::pid(1).wait().unwrap_err().to_string().contains("not a child"));
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// Its future and its stream are cancel safe, because they reap the child only as they return its event.
/// Until then it can be watched again, or waited for with std.
#[doc(alias = "ev_child", alias = "AE::child")]
#[derive(Debug)]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct Child {
    /// `None` means any.
    pid: Option<u32>,
    trace: bool,
    process: Option<process::Child>,
    inbox: Option<Arc<Inbox>>,
}

impl Child {
    const ANY: Self = Self { pid: None, trace: false, process: None, inbox: None };

    /// The child with this process id.
    pub fn pid(pid: u32) -> Self {
        Self { pid: Some(pid), ..Self::ANY }
    }

    /// A child that the crate has started, and has been subscribed to ever since.
    pub(crate) fn of(inbox: Arc<Inbox>) -> Self {
        Self { pid: Some(inbox.pid()), inbox: Some(inbox), ..Self::ANY }
    }

    /// Every child of the process, for as long as the watcher is active.
    ///
    /// **This takes the statuses of children that other code has started**, so that
    /// `std::process::Child::wait` and tokio's fail with `ECHILD`. This crate's commands and forked
    /// jobs still get theirs, and so do its watchers of a particular child that began before it was
    /// reaped.
    ///
    /// ```
    /// # use anyevent::{Child, Source};
    /// let pid = std::process::Command::new("true").spawn()?.id();
    /// assert_eq!(Child::any().wait()?.pid(), pid);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[cfg(unix)]
    pub fn any() -> Self {
        Self::ANY
    }

    /// Also fires when the child is stopped or continued. Of those, only the latest is kept.
    ///
    /// ```
    /// # use anyevent::{Child, Source};
    /// use std::os::unix::process::ExitStatusExt;
    ///
    /// let mut process = std::process::Command::new("sh").args(["-c", "kill -STOP $$"]).spawn()?;
    /// let stopped = Child::pid(process.id()).trace().wait()?;
    /// assert_eq!(stopped.status().stopped_signal(), Some(libc::SIGSTOP));
    /// process.kill()?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[cfg(unix)]
    pub fn trace(self) -> Self {
        Self { trace: true, ..self }
    }
}

/// Closes the child's standard input, as std's `wait` does. Its output pipes stay open.
impl From<process::Child> for Child {
    fn from(mut process: process::Child) -> Self {
        process.stdin = None;
        Self { pid: Some(process.id()), process: Some(process), ..Self::ANY }
    }
}

impl Event<Child> {
    /// The child's process id. See [`Child`] for an example.
    #[doc(alias = "rpid")]
    pub fn pid(&self) -> u32 {
        self.data.0
    }

    /// How it exited, stopped or continued. A made-up event has the status of a success.
    #[doc(alias = "rstatus")]
    pub fn status(&self) -> ExitStatus {
        self.data.1
    }
}

struct Reap {
    pid: Option<u32>,
    trace: bool,
    process: Mutex<Option<process::Child>>,
    /// See [`Child::of`].
    given: Option<Arc<Inbox>>,
    /// Keeps the exit known to later watchers of the child, and to this one's next start.
    last: Mutex<Option<Arc<Inbox>>>,
}

struct Reaping {
    /// Or else the exit, which std has reaped.
    inbox: Result<Arc<Inbox>, Report>,
    _pidfd: Option<Arc<PrivateFd>>,
    _sigchld: Option<Caught>,
}

impl Reap {
    fn id(&self) -> u32 {
        self.pid.unwrap_or(0)
    }

    fn open(&self) -> Result<Result<Arc<Inbox>, Report>> {
        match &self.given {
            Some(inbox) if inbox.is_lost() => return Err(self.lost(errors::not_a_child())),
            Some(inbox) => return Ok(inbox.exit().map_or_else(|| Ok(inbox.clone()), Err)),
            None => {}
        }
        let mut process = lock_static(&self.process);
        let error = match Inbox::open(self.pid, self.trace, process.as_ref()) {
            Ok(inbox) => return Ok(Ok(Arc::new(inbox))),
            Err(error) => error,
        };
        match process.as_mut().and_then(|process| process.try_wait().ok()?) {
            Some(status) => Ok(Err(Report { pid: self.id(), status })),
            None if errors::is_not_a_child(&error) => Err(not_a_child(self.id())),
            None => Err(self.failed(error)),
        }
    }

    fn failed(&self, error: io::Error) -> Error {
        Error::io(format!("cannot watch process {}", self.id()), error)
    }

    fn lost(&self, error: io::Error) -> Error {
        ignored().unwrap_or_else(|| {
            Error::io(format!("other code has taken the status of child {}", self.id()), error)
                .with_remedy("wait for a child in one place only")
        })
    }
}

fn not_a_child(pid: u32) -> Error {
    let cause = format!("process {pid} is not a child of this process, or has been reaped");
    Error::new(ErrorKind::InvalidInput, cause)
        .with_remedy("watch a child before anything waits for it")
}

fn ignored() -> Option<Error> {
    let cause = "SIGCHLD is set to be ignored, so the kernel discards children's statuses";
    let error = || Error::new(ErrorKind::Unsupported, cause).with_remedy("set it back to SIG_DFL");
    signal::children_are_discarded().then(error)
}

impl Recipe for Reap {
    fn arm(&self, _: &WatcherRef) -> Result<Armed> {
        ignored().map_or(Ok(()), Err)?;
        let inbox = self.open()?;
        *lock_static(&self.last) = inbox.clone().ok();
        let running = inbox.as_ref().ok().filter(|inbox| inbox.exit().is_none());
        // The first look finds what happened before the watcher could hear of it.
        let mut parts = smallvec![Part::At(NOW)];
        let (mut pidfd, mut sigchld) = (None, None);
        match running.map(|inbox| inbox.notice()).transpose().map_err(|error| self.failed(error))? {
            Some(Notice::Readable(fd)) => parts.push(Part::Io(pidfd.insert(fd).raw(), ready::READ)),
            Some(Notice::Signal(number)) => {
                let (caught, part) = super::signal::catch(number)?;
                parts.push(part);
                sigchld = Some(caught);
            }
            None => {}
        }
        Ok(Armed { live: Arc::new(Reaping { inbox, _pidfd: pidfd, _sigchld: sigchld }), parts })
    }

    fn is_per_process(&self) -> bool {
        self.pid.is_some()
    }
}

#[allow(private_interfaces)]
impl Kind for Child {
    type Data = (u32, ExitStatus);
    const KIND: WatcherKind = WatcherKind::Child;
    const CONSUMES: bool = true;

    fn trigger(self) -> Result<Trigger> {
        let valid = |id: u32| {
            if (1..=i32::MAX as u32).contains(&id) { Ok(id) } else { Err(not_a_child(id)) }
        };
        let (pid, process) = (self.pid.map(valid).transpose()?, self.process.into());
        Ok(Trigger::Compound(Arc::new(Reap {
            pid,
            trace: self.trace,
            process,
            given: self.inbox,
            last: None.into(),
        })))
    }

    fn interpret(fired: &Fired) -> Result<Option<Self::Data>> {
        let Some(reap) = fired.recipe::<Reap>() else { return Ok(None) };
        let report = match fired.live::<Reaping>().map(|live| &live.inbox) {
            Some(Ok(inbox)) => inbox.next().map_err(|error| reap.lost(error))?,
            Some(Err(exit)) => Some(*exit),
            None => None,
        };
        let Some(report) = report else {
            return Ok(fired.is_fed().then(|| (reap.id(), ExitStatus::default())));
        };
        if report.is_exit() && reap.pid.is_some() {
            fired.watcher().finish();
        } else {
            // Signals coalesce, so more may be waiting.
            fired.watcher().recheck();
        }
        Ok(Some((report.pid, report.status)))
    }
}

source!(Child);
