//! A command that has started.

use std::fmt;
use std::future::{pending, poll_fn};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::job::{Job, Limits};
use super::launch::{Plan, Pumped};
use super::output::Output;
use super::pumps;
use super::redirect::cut_short;
use crate::bridge::{CondVar, Guard, MovableTasks, condvar};
use crate::engine::Loop;
use crate::error::{Result, Site};
use crate::sys::signal::KILL;
use crate::wait::{Fallback, Wait};

/// A running command. It is a future of its [`Output`].
///
/// Dropping it closes the command's pipes, and kills it if that was
/// [asked for](super::RunCmd::kill_on_drop). Either way it is reaped when it ends.
///
/// Its watchers are on the loop that was current when it started. If that loop ends, with its runtime
/// or its thread, they move to the loop of whoever awaits it next. So they do if that is another thread,
/// which cannot serve the loop because of its local watchers. In a forked child it fails.
///
/// ```
/// let process = anyevent::process::shell("exec sleep 60").spawn()?;
/// println!("started {}", process.pid());
/// process.kill()?;
/// assert!(!process.wait()?.status.success());
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// Awaiting a `&mut` of it is cancel safe, and the command goes on between polls. Dropping the process
/// itself discards its output.
#[must_use = "dropping it closes the command's pipes"]
pub struct Process {
    handle: JobHandle,
    output: CondVar<Output>,
    /// Has the loop of the job's tasks served, whichever thread awaits this.
    fallback: Fallback,
}

/// Ends the job when dropped.
struct JobHandle {
    job: Arc<Job>,
    kills: bool,
}

impl Drop for JobHandle {
    fn drop(&mut self) {
        self.job.end(self.kills);
    }
}

impl Process {
    pub(super) fn start(plan: Plan, limits: Limits, site: Site) -> Result<Self> {
        // A loop that cannot be had is found out before anything has been started.
        let home = Loop::current()?;
        let _current = home.enter();
        let (program, (sender, output)) = (plan.program(), condvar());
        let streams = plan.streams();
        let launched =
            plan.launch(limits.group).inspect_err(|error| cut_short(&streams, error, site))?;
        let tasks = MovableTasks::new(home.core().clone(), site);
        let job = Job::new((launched.child, program, streams), limits, (tasks, sender), site);
        if let Err(error) = start_tasks(&job, launched.pipes) {
            job.end(true);
            return Err(error);
        }
        let handle = JobHandle { job, kills: limits.kill_on_drop };
        Ok(Self { handle, output, fallback: Fallback::default() })
    }

    /// Its process id.
    #[doc(alias = "id")]
    pub fn pid(&self) -> u32 {
        self.handle.job.child.pid()
    }

    /// Sends it a signal, or its [group](super::RunCmd::process_group) if it has one, unless it has ended.
    ///
    /// Windows has no signals to send. There 9 and 15 both end the process, 21 sends Ctrl-Break to a
    /// group on this process's console, and anything else fails as
    /// [`Unsupported`](crate::ErrorKind::Unsupported). A new process takes a moment to join the console.
    #[track_caller]
    pub fn signal(&self, signal: i32) -> Result<()> {
        let site = Location::caller();
        self.handle.job.signal(signal).map(drop).map_err(|error| error.with_location(site))
    }

    /// Ends it, or its [group](super::RunCmd::process_group) if it has one. See [`Process`] for an example.
    #[track_caller]
    pub fn kill(&self) -> Result<()> {
        self.signal(KILL)
    }

    /// Blocks until it completes. Watchers keep firing.
    #[track_caller]
    pub fn wait(mut self) -> Result<Output> {
        // If the caller's own runtime shuts down, the wait ends, and does not hold that up.
        let (current, (sender, output)) = (Loop::current().ok(), condvar());
        let finish = async {
            sender.complete(poll_fn(|cx| self.poll_on(current.as_ref(), cx)).await);
            pending::<()>().await;
        };
        // Unlike `await_value`, this starts no helper runtime.
        Wait::new().cancel_on(finish).recv(output)
    }

    /// Tasks that have lost their loop go to `next`, or else to the current loop.
    fn poll_on(&mut self, next: Option<&Loop>, cx: &mut Context<'_>) -> Poll<Result<Output>> {
        let (job, entered) = (&self.handle.job, next.map(Loop::enter));
        job.tasks.leave_pinned_loop();
        job.resume(cx.waker().clone());
        drop(entered);
        let poll = Pin::new(&mut self.output).poll(cx);
        match poll {
            Poll::Pending => self.fallback.serve(cx, job.tasks.home().as_ref())?,
            Poll::Ready(_) => self.fallback.finish(),
        }
        poll
    }

    /// Lets it run on, and calls `callback` when it completes. See [`RunCmd`](super::RunCmd) for an
    /// example.
    pub fn on_ready(self, callback: impl FnOnce(Result<Output>) + Send + 'static) {
        let (output, callback) = self.with_callback(callback);
        output.on_ready(callback);
    }

    /// As [`on_ready`](Self::on_ready), until the guard is dropped. That kills the process. See
    /// [`Guard`] for an example.
    pub fn on_ready_guarded(
        mut self,
        callback: impl FnOnce(Result<Output>) + Send + 'static,
    ) -> Guard {
        self.handle.kills = true;
        let (output, callback) = self.with_callback(callback);
        output.on_ready_guarded(callback)
    }

    /// Returns the result to come, and a callback that owns the job.
    fn with_callback<F: FnOnce(Result<Output>)>(
        self,
        callback: F,
    ) -> (CondVar<Output>, impl FnOnce(Result<Output>)) {
        let Self { handle, mut output, .. } = self;
        handle.job.resume(handle.job.clone().into());
        if let Some(home) = handle.job.tasks.home() {
            output = output.of_loop(&home);
        }
        (output, move |result| {
            drop(handle);
            callback(result);
        })
    }
}

fn start_tasks(job: &Arc<Job>, pipes: Vec<Pumped>) -> Result<()> {
    job.watch_exit()?;
    if let Some(timeout) = job.limits.timeout {
        job.after(timeout, Job::time_out)?;
    }
    pipes.into_iter().try_for_each(|pipe| pumps::start(job, pipe))?;
    job.finish_part();
    Ok(())
}

impl Future for Process {
    type Output = Result<Output>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Output>> {
        self.poll_on(None, cx)
    }
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Process({}, pid {})", self.handle.job.program, self.pid())
    }
}
