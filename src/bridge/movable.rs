//! Tasks that outlive their loop.
//!
//! An ordinary task is dropped with its loop. These are *stranded* instead: their futures are kept,
//! and go on as new tasks of whichever loop [resumes](MovableTasks::resume) them. Each future keeps
//! its watchers in a [`Following`], so that they come along.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::task::TaskPoller;
use crate::engine::{After, Core, Fired, Handler, Options, Watcher, WatcherRef};
use crate::error::{Result, Site};
use crate::fork::{ForkMutex, PerProcess};
use crate::host;
use crate::source::following::Following;
use crate::source::{Event, Source};
use crate::sync::MutexGuard;
use crate::wait::UserCode;

type BoxFuture = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The tasks of one job, which are all on one loop. A forked child neither polls nor drops them.
pub(crate) struct MovableTasks {
    /// A forked child that finds the lock orphaned treats the tasks as cancelled.
    state: ForkMutex<State>,
    site: Site,
}

struct State {
    home: Arc<Core>,
    running: Vec<WatcherRef>,
    stranded: Vec<Body>,
    /// Woken when the next task is stranded.
    listener: Option<Waker>,
    is_cancelled: bool,
}

struct Body {
    future: PerProcess<BoxFuture>,
    code: UserCode,
}

impl MovableTasks {
    pub(crate) fn new(home: Arc<Core>, site: Site) -> Arc<Self> {
        let (running, stranded) = Default::default();
        let state = State { home, running, stranded, listener: None, is_cancelled: false };
        Arc::new(Self { state: ForkMutex::new(state), site })
    }

    fn lock_unless_cancelled(&self) -> Option<MutexGuard<'_, State>> {
        self.state.lock().filter(|state| !state.is_cancelled)
    }

    /// The loop that they are on, or were on last.
    pub(crate) fn home(&self) -> Option<Arc<Core>> {
        Some(self.state.lock()?.home.clone())
    }

    /// Adds a task. `code` says whether `future` polls one of the program's, which may need tokio.
    pub(crate) fn spawn(self: &Arc<Self>, code: UserCode, future: BoxFuture) -> Result<()> {
        self.start(Body { future: PerProcess::new(future), code })
    }

    fn start(self: &Arc<Self>, body: Body) -> Result<()> {
        let Some(home) = self.home() else { return Ok(()) };
        let options = Options { polls_future: body.code == UserCode::Future, ..Options::JOB };
        let poller = TaskPoller::new(body.code, self.site);
        let mut task = Task { body: Some(body), poller, tasks: self.clone() };
        let handler = Handler::new(move |fired| task.poll(fired));
        let watcher = Watcher::task(home, handler, options, self.site)?;
        let Some(mut state) = self.lock_unless_cancelled() else { return Ok(()) };
        state.running.push(WatcherRef::clone(&watcher));
        drop(state);
        watcher.into_detached().recheck();
        Ok(())
    }

    /// Takes the tasks off their loop if only another thread may serve that, which strands them.
    pub(crate) fn leave_pinned_loop(&self) {
        if self.home().is_some_and(|home| home.is_pinned_elsewhere()) {
            let running = self.state.lock().map(|mut state| std::mem::take(&mut state.running));
            running.unwrap_or_default().iter().for_each(WatcherRef::stop);
        }
    }

    /// Moves the stranded tasks to the current loop. `listener` is woken when another is stranded.
    pub(crate) fn resume(self: &Arc<Self>, listener: Waker) -> Result<()> {
        let Some(mut state) = self.lock_unless_cancelled() else { return Ok(()) };
        // What is replaced here is dropped after the lock, because that may run foreign code.
        let _old_listener = state.listener.replace(listener);
        let stranded = std::mem::take(&mut state.stranded);
        drop(state);
        if stranded.is_empty() {
            return Ok(());
        }
        let home = host::current()?;
        let _old_home = self.state.lock().map(|mut state| std::mem::replace(&mut state.home, home));
        stranded.into_iter().try_for_each(|body| self.start(body))
    }

    /// Drops every future. One that is being polled is dropped when that poll returns.
    pub(crate) fn cancel(&self) {
        let Some(mut state) = self.lock_unless_cancelled() else { return };
        state.is_cancelled = true;
        let running = std::mem::take(&mut state.running);
        let _dropped_last = (std::mem::take(&mut state.stranded), state.listener.take());
        drop(state);
        running.iter().for_each(WatcherRef::stop);
    }
}

/// What a task's watcher owns.
struct Task {
    /// Empty once the future has finished.
    body: Option<Body>,
    poller: TaskPoller,
    tasks: Arc<MovableTasks>,
}

impl Task {
    fn poll(&mut self, fired: &mut Fired) -> After {
        let future = self.body.as_mut().and_then(|body| body.future.get_mut());
        let Some(future) = future else { return After::Spent };
        let Poll::Ready(result) = self.poller.poll(fired, |cx| future.as_mut().poll(cx)) else {
            return After::Delivered;
        };
        self.body = None;
        result.unwrap_or_else(|error| fired.core.report(error));
        After::Spent
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let Some(body) = self.body.take() else { return };
        let Some(mut state) = self.tasks.lock_unless_cancelled() else { return };
        state.stranded.push(body);
        let listener = state.listener.take();
        drop(state);
        if let Some(listener) = listener {
            listener.wake();
        }
    }
}

/// For a movable task: the next event of `watcher`, which `source` starts again after each move.
pub(crate) fn next_event<S: Source>(
    watcher: &mut Following<S::Kind>,
    source: impl Fn() -> S,
) -> impl Future<Output = Result<Event<S::Kind>>> {
    poll_fn(move |cx| match watcher.poll_renewing(cx, |_| source()) {
        // Another thread is closing the loop. That strands the task, which is polled when it resumes.
        Poll::Ready(Err(_)) if host::current().is_ok_and(|core| core.closed().is_some()) => {
            Poll::Pending
        }
        poll => poll,
    })
}
