//! The description of a command to run.

use std::ffi::OsStr;
use std::panic::Location;
use std::pin::Pin;
use std::process::Command;
use std::time::Duration;

use super::job::Limits;
use super::launch::Plan;
use super::output::Output;
use super::redirect::{Input, Sink};
use super::running::Process;
use crate::bridge::{Guard, finished_job};
use crate::error::Result;
use crate::sys;
use crate::sys::fd::RawFd;

/// Describes a run of `command`. No shell is involved. See the [module](super) for an example.
///
/// Its standard input is empty, and its standard output and error are collected, whatever the
/// `Command` says of them: change those on the result.
#[track_caller]
pub fn run_cmd(command: Command) -> RunCmd {
    let redirects = vec![(0, Input::null().0), (1, Sink::collect().0), (2, Sink::collect().0)];
    RunCmd {
        plan: Plan { command, redirects, merge_stderr: false, close_others: false, refusal: None },
        limits: Limits { timeout: None, max_output: 1 << 30, kill_on_drop: false, group: false },
        site: Location::caller(),
    }
}

/// As [`run_cmd`], for a script that `/bin/sh` runs, or `cmd.exe` on Windows. Never build one from
/// untrusted text.
///
/// `cmd.exe` takes one line, so there a script of several fails as
/// [`InvalidInput`](crate::ErrorKind::InvalidInput).
///
/// ```
/// assert_eq!(anyevent::process::shell("echo 42").wait()?.stdout.trim_ascii(), b"42");
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn shell(script: impl AsRef<OsStr>) -> RunCmd {
    let (command, refusal) = sys::command::shell(script.as_ref());
    let mut shell = run_cmd(command);
    shell.plan.refusal = refusal;
    shell
}

/// A command to run: await it, [`wait`](Self::wait) for it, give it a [callback](Self::on_ready) or
/// [`spawn`](Self::spawn) it.
///
/// It completes when the process has exited and its pipes have ended. A failing exit status is no
/// error. No zombie is left, even if it is dropped.
///
/// ```
/// # #[cfg(unix)] {
/// use anyevent::{ErrorKind, process::shell};
/// use std::time::Duration;
///
/// let merged = shell("echo 1; echo 2 >&2; echo 3").merge_stderr().close_other_fds().wait()?;
/// assert_eq!(merged.stdout, b"1\n2\n3\n");
///
/// let slow = shell("exec sleep 60").timeout(Duration::from_millis(10)).kill_on_drop();
/// assert_eq!(slow.wait().unwrap_err().kind(), ErrorKind::TimedOut);
/// assert_eq!(shell("exec yes").max_output(1000).wait().unwrap_err().kind(), ErrorKind::Overflow);
///
/// let later = anyevent::capture(|done| shell("exit 3").on_ready(done.callback()))??;
/// assert_eq!(later.status.code(), Some(3));
/// # }
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// Awaiting it is not cancel safe: dropping that future drops the [`Process`], with its output.
/// [Spawn](Self::spawn) it, and await a `&mut` of the process.
#[derive(Debug)]
#[must_use = "nothing runs until this is awaited, waited for, spawned or given a callback"]
pub struct RunCmd {
    plan: Plan,
    limits: Limits,
    site: &'static Location<'static>,
}

impl RunCmd {
    /// Sets what it reads from descriptor 0.
    pub fn stdin(self, input: impl Into<Input>) -> Self {
        self.input(0, input)
    }

    /// Sets where descriptor 1 goes.
    pub fn stdout(self, sink: impl Into<Sink>) -> Self {
        self.output(1, sink)
    }

    /// Sets where descriptor 2 goes.
    pub fn stderr(self, sink: impl Into<Sink>) -> Self {
        self.output(2, sink)
    }

    /// Sets what it reads from any descriptor. Windows has only 0 to 2. See [`Input`] for an example.
    pub fn input(mut self, fd: RawFd, input: impl Into<Input>) -> Self {
        self.plan.redirect(fd, input.into().0);
        self
    }

    /// Sets where any descriptor goes. Windows has only 0 to 2. See [`Sink`] for an example.
    pub fn output(mut self, fd: RawFd, sink: impl Into<Sink>) -> Self {
        self.plan.redirect(fd, sink.into().0);
        self
    }

    /// Sends standard error wherever standard output goes, in the order written, as `2>&1` does.
    pub fn merge_stderr(mut self) -> Self {
        self.plan.merge_stderr = true;
        self
    }

    /// Keeps every descriptor that is not named here from the command, even one that lacks
    /// `FD_CLOEXEC`.
    #[doc(alias = "close_all")]
    #[cfg(unix)]
    pub fn close_other_fds(mut self) -> Self {
        self.plan.close_others = true;
        self
    }

    /// Kills the process and fails as [`TimedOut`](crate::ErrorKind::TimedOut) if it has not
    /// completed this long after its start. Its own children are killed only with
    /// [`process_group`](Self::process_group). The error carries the
    /// [output so far](super::PartialOutput).
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeout = Some(timeout);
        self
    }

    /// Kills the process and fails as [`Overflow`](crate::ErrorKind::Overflow) if more than this is
    /// collected, over all descriptors. The default is 1 GiB. The error carries
    /// [that much](super::PartialOutput).
    pub fn max_output(mut self, bytes: usize) -> Self {
        self.limits.max_output = bytes;
        self
    }

    /// Kills the process if its future or [`Process`] is dropped. Otherwise only its pipes close.
    pub fn kill_on_drop(mut self) -> Self {
        self.limits.kill_on_drop = true;
        self
    }

    /// Starts it in a process group of its own, and sends every signal to that whole group: that of
    /// [`Process::signal`], and the kill of a timeout, a failure or a drop. So they reach what it has
    /// started, even after its own exit, for as long as the command has not completed.
    ///
    /// A terminal's Ctrl-C does not reach such a group, which also cannot read from that terminal. On
    /// Windows the group is also a job object, which a descendant can leave with
    /// `CREATE_BREAKAWAY_FROM_JOB`, and this replaces the `Command`'s creation flags.
    ///
    /// ```
    /// # #[cfg(unix)] {
    /// let script = anyevent::process::shell("sleep 60 & sleep 60").process_group();
    /// assert!(script.timeout(std::time::Duration::from_millis(10)).wait().is_err());
    /// # }
    /// ```
    #[doc(alias = "killpg", alias = "setpgid", alias = "kill_group")]
    pub fn process_group(mut self) -> Self {
        self.limits.group = true;
        self
    }

    /// Starts it on the current loop. See [`Process`] for an example.
    pub fn spawn(self) -> Result<Process> {
        let Self { plan, limits, site } = self;
        Process::start(plan, limits, site).map_err(|error| error.with_location(site))
    }

    /// Runs it, and blocks until it completes. Watchers keep firing.
    #[track_caller]
    pub fn wait(self) -> Result<Output> {
        self.spawn()?.wait()
    }

    /// Runs it, and calls `callback` when it completes or has failed to start.
    pub fn on_ready(self, callback: impl FnOnce(Result<Output>) + Send + 'static) {
        match self.spawn() {
            Ok(process) => process.on_ready(callback),
            Err(error) => finished_job(Err(error)).on_ready(callback),
        }
    }

    /// As [`on_ready`](Self::on_ready), until the guard is dropped. That kills the process. See
    /// [`Guard`] for an example.
    pub fn on_ready_guarded(self, callback: impl FnOnce(Result<Output>) + Send + 'static) -> Guard {
        match self.spawn() {
            Ok(process) => process.on_ready_guarded(callback),
            Err(error) => finished_job(Err(error)).on_ready_guarded(callback),
        }
    }
}

impl IntoFuture for RunCmd {
    type Output = Result<Output>;
    type IntoFuture = Pin<Box<dyn Future<Output = Result<Output>> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.spawn()?.await })
    }
}
