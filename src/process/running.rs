//! A command that has started.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::job::{Job, Limits, Output};
use super::launch::{Pipe, Plan};
use super::pumps;
use crate::sys::signal::KILL;
use crate::{Child, CondVar, Error, ErrorKind, EventFuture, Result, Source, Timer, Wait, condvar};

/// A running command. It is a future of its [`Output`].
///
/// Dropping it closes the command's pipes, and kills it if that was
/// [asked for](super::RunCmd::kill_on_drop). Either way it is reaped when it ends.
///
/// ```
/// use std::os::unix::process::ExitStatusExt;
///
/// let process = anyevent::process::shell("exec sleep 60").spawn()?;
/// println!("started {}", process.pid());
/// process.signal(libc::SIGTERM)?;
/// assert_eq!(process.wait()?.status.signal(), Some(libc::SIGTERM));
/// # anyevent::Result::<()>::Ok(())
/// ```
#[must_use = "dropping it closes the command's pipes"]
pub struct Process {
    owner: Owner,
    output: CondVar<Output>,
    /// Never fires. Polling it has the command's loop served, whichever thread waits.
    anchor: EventFuture<Timer>,
}

/// Ends the job when dropped.
struct Owner(Arc<Job>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.end(self.0.limits.kill_on_drop);
    }
}

impl Process {
    pub(super) fn start(
        plan: Plan,
        limits: Limits,
        site: &'static Location<'static>,
    ) -> Result<Self> {
        // A loop that cannot be had is found out before anything has been started.
        let _current = crate::Loop::current()?.enter();
        let (program, (sender, output)) = (plan.program(), condvar());
        let launched = plan.launch()?;
        let job = Job::new((launched.pid, program), limits, launched.readers, sender, site);
        let starting = job.share();
        if let Err(error) = watch(&job, launched.pipes) {
            let _ = job.signal(KILL);
            job.end(false);
            return Err(error);
        }
        starting.finish();
        let anchor = Timer::after(Duration::MAX).keepalive(false).into_future();
        Ok(Self { owner: Owner(job), output, anchor })
    }

    /// Its process id.
    #[doc(alias = "id")]
    pub fn pid(&self) -> u32 {
        self.owner.0.pid
    }

    /// Sends it a signal, unless it has ended.
    #[doc(alias = "kill")]
    #[track_caller]
    pub fn signal(&self, signal: i32) -> Result<()> {
        let site = Location::caller();
        self.owner.0.signal(signal).map(drop).map_err(|error| error.with_location(site))
    }

    /// Blocks until it completes. Watchers keep firing.
    #[track_caller]
    pub fn wait(self) -> Result<Output> {
        let Self { owner: _owner, output, mut anchor } = self;
        let mut closed = None;
        let watch_loop = async { closed = (&mut anchor).await.err() };
        let result = Wait::new().cancel_on(watch_loop).recv(output);
        closed.map_or(result, Err)
    }

    /// Lets it run on, and calls `callback` when it completes. See [`RunCmd`](super::RunCmd) for an
    /// example.
    pub fn on_ready(self, callback: impl FnOnce(Result<Output>) + Send + 'static) {
        let Self { owner, output, .. } = self;
        output.on_ready(move |result| {
            drop(owner);
            callback(result);
        });
    }
}

fn watch(job: &Arc<Job>, pipes: Vec<Pipe>) -> Result<()> {
    let share = job.share();
    job.keep(Child::pid(job.pid).once(move |exit| {
        share.job.exited(exit.status());
        share.finish();
    })?);
    if let Some(timeout) = job.limits.timeout {
        let late = job.clone();
        job.keep(Timer::after(timeout).once(move |_| {
            late.fail(Error::new(
                ErrorKind::TimedOut,
                format!("{} took over {timeout:?}", late.program),
            ));
        })?);
    }
    pipes.into_iter().try_for_each(|pipe| pumps::start(job, pipe))
}

impl Future for Process {
    type Output = Result<Output>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Output>> {
        let poll = Pin::new(&mut self.output).poll(cx);
        if poll.is_pending() {
            let _never = Pin::new(&mut self.anchor).poll(cx)?;
        }
        poll
    }
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Process({}, pid {})", self.owner.0.program, self.pid())
    }
}
