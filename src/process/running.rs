//! A command that has started.

use std::fmt;
use std::future::{pending, poll_fn};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_core::FusedFuture;

use super::job::{Job, Limits, Output};
use super::launch::{Plan, Pumped};
use super::part::Part;
use super::pumps;
use crate::sys::signal::KILL;
use crate::{
    Child, CondVar, Error, ErrorKind, EventFuture, Guard, Loop, Result, Setup, Source, Timer, Wait,
    condvar,
};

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
#[must_use = "dropping it closes the command's pipes"]
pub struct Process {
    owner: Owner,
    output: CondVar<Output>,
    /// On the same loop as the command's watchers.
    anchor: EventFuture<Timer>,
}

/// Ends the job when dropped.
struct Owner {
    job: Arc<Job>,
    kills: bool,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.job.end(self.kills);
    }
}

impl Process {
    pub(super) fn start(
        plan: Plan,
        limits: Limits,
        site: &'static Location<'static>,
    ) -> Result<Self> {
        // A loop that cannot be had is found out before anything has been started.
        let _current = Loop::current()?.enter();
        let (program, (sender, output)) = (plan.program(), condvar());
        let launched = plan.launch(limits.group)?;
        let job = Job::new((launched.child, program), limits, sender, site);
        if let Err(error) = watch(&job, launched.pipes) {
            let _ = job.signal(KILL);
            job.end(false);
            return Err(error);
        }
        Ok(Self { owner: Owner { job, kills: limits.kill_on_drop }, output, anchor: anchor() })
    }

    /// Its process id.
    #[doc(alias = "id")]
    pub fn pid(&self) -> u32 {
        self.owner.job.child.pid()
    }

    /// Sends it a signal, or its [group](super::RunCmd::process_group) if it has one, unless it has ended.
    ///
    /// Windows has no signals to send. There 9 and 15 both end the process, 21 sends Ctrl-Break to a
    /// group, and any other fails as [`Unsupported`](ErrorKind::Unsupported).
    #[track_caller]
    pub fn signal(&self, signal: i32) -> Result<()> {
        let site = Location::caller();
        self.owner.job.signal(signal).map(drop).map_err(|error| error.with_location(site))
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

    /// Watchers that have lost their loop go to `next`, or else to the current loop.
    fn poll_on(&mut self, next: Option<&Loop>, cx: &mut Context<'_>) -> Poll<Result<Output>> {
        let entered = next.map(Loop::enter);
        let is_stranded = self.anchor.watcher().is_some_and(|it| it.core().is_pinned_elsewhere());
        if is_stranded {
            self.owner.job.leave_loop();
        }
        if self.owner.job.resume(Some(cx.waker())) || is_stranded {
            self.anchor = anchor();
        }
        drop(entered);
        let poll = Pin::new(&mut self.output).poll(cx);
        if poll.is_pending()
            && !self.anchor.is_terminated()
            && let Poll::Ready(Err(error)) = Pin::new(&mut self.anchor).poll(cx)
            // A loop that closes drops the other watchers too, which wakes this future again.
            && error.kind() != ErrorKind::Closed
        {
            return Poll::Ready(Err(error));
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
        self.owner.kills = true;
        let (output, callback) = self.with_callback(callback);
        output.on_ready_guarded(callback)
    }

    /// Returns the result to come, and a callback that owns the job.
    fn with_callback<F: FnOnce(Result<Output>)>(
        self,
        callback: F,
    ) -> (CondVar<Output>, impl FnOnce(Result<Output>)) {
        let Self { owner, mut output, anchor } = self;
        owner.job.resume(None);
        if let Some(watcher) = anchor.watcher() {
            output = output.of_loop(watcher.core());
        }
        (output, move |result| {
            drop(owner);
            callback(result);
        })
    }
}

/// Never fires. Polling it has the current loop served, whichever thread waits.
fn anchor() -> EventFuture<Timer> {
    Timer::after(Duration::MAX).keepalive(false).into_future()
}

fn watch(job: &Arc<Job>, pipes: Vec<Pumped>) -> Result<()> {
    // One part is the exit. The other keeps the job from completing before all have started.
    job.add_parts(2);
    Part::start(job, (), watch_exit)?;
    if let Some(timeout) = job.limits.timeout {
        Part::start(job, (timeout, None), watch_timeout)?;
    }
    pipes.into_iter().try_for_each(|pipe| pumps::start(job, pipe))?;
    job.finish_part();
    Ok(())
}

fn watch_exit(job: &Arc<Job>, mut part: Part<()>) -> Result<()> {
    job.keep(Setup::for_a_job(Child::of(job.child.clone())).once(move |exit| {
        let Some((job, ())) = part.take() else { return };
        job.exited(exit.status());
        job.finish_part();
    })?);
    Ok(())
}

/// The part holds the timeout, and when it began.
fn watch_timeout(job: &Arc<Job>, mut part: Part<(Duration, Option<Instant>)>) -> Result<()> {
    let Some((_, (timeout, began))) = part.get() else { return Ok(()) };
    // A command that has exited while nobody watched gets the time to hand over its output.
    let is_running = || !job.has_exited() && job.child.is_running();
    let spent = began.filter(|_| is_running()).map_or(Duration::ZERO, |began| began.elapsed());
    began.get_or_insert_with(Instant::now);
    job.keep(Setup::for_a_job(Timer::after(timeout.saturating_sub(spent))).once(move |_| {
        let Some((job, (timeout, _))) = part.take() else { return };
        job.fail(Error::new(ErrorKind::TimedOut, format!("{} took over {timeout:?}", job.program)));
    })?);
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
        write!(f, "Process({}, pid {})", self.owner.job.program, self.pid())
    }
}
