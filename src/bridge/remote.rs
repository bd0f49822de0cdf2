//! Lends a future that borrows from its caller to a task of the helper.
//!
//! The future stays on the caller's stack. The closure that polls it is the *job*. The task takes that
//! out of the shared state for each poll, and the caller does not return until it is out of use.

use std::any::Any;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use tracing::Span;

use super::task::start_boxed;
use crate::engine::thread::{self, How};
use crate::engine::{Options, Watcher};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::PerProcess;
use crate::host;
use crate::sync::{Condvar, Mutex, MutexGuard};
use crate::sys::thread::holds_loader_lock;
use crate::threads::pool;
use crate::wait::{Helper, PollFn, RuntimeGuard, Wait};

struct Lent {
    job: PollFn<'static>,
    helper: Helper,
    span: Span,
}

// SAFETY: `Remote::start` demands it of the job, and the rest is `Send`.
unsafe impl Send for Lent {}

enum Outcome {
    Ended,
    Panicked(Box<dyn Any + Send>),
}

#[derive(Default)]
struct State {
    /// Empty during a poll, and once there will be no other.
    lent: Option<Lent>,
    is_polling: bool,
    has_been_polled: bool,
    /// The caller has given up. At most the first poll is still to come.
    is_stopped: bool,
    /// Empty if the loan has ended before the job has.
    outcome: Option<Outcome>,
    caller: Option<Waker>,
    task: Option<Waker>,
}

impl State {
    fn is_lent(&self) -> bool {
        self.is_polling || self.lent.is_some()
    }
}

struct Shared {
    state: Mutex<State>,
    returned: Condvar,
    /// The caller is woken after each poll, because its wait would otherwise count as stalled.
    tells_progress: bool,
}

impl Shared {
    fn poll_job(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.state.lock();
        let Some(lent) = state.lent.take() else { return Poll::Ready(()) };
        (state.is_polling, state.has_been_polled) = (true, true);
        let _old = state.task.replace(cx.waker().clone());
        drop(state);

        let mut polled = Poll::Pending;
        let caught = catch_unwind(AssertUnwindSafe(|| {
            let _inside = (lent.span.enter(), RuntimeGuard::for_a_value(Some(&lent.helper)));
            // On a runtime's own thread, the task has a budget already.
            if !host::with_budget(&mut || polled = (lent.job)(cx)) {
                polled = (lent.job)(cx);
            }
        }));

        let mut state = self.state.lock();
        state.is_polling = false;
        match caught {
            Err(payload) => state.outcome = Some(Outcome::Panicked(payload)),
            Ok(()) if polled.is_ready() => state.outcome = Some(Outcome::Ended),
            Ok(()) if state.is_stopped => {}
            Ok(()) => {
                state.lent = Some(lent);
                if self.tells_progress {
                    self.tell(state);
                }
                return Poll::Pending;
            }
        }
        self.tell(state);
        Poll::Ready(())
    }

    fn tell(&self, mut state: MutexGuard<'_, State>) {
        let (caller, is_stopped) = (state.caller.take(), state.is_stopped);
        drop(state);
        if is_stopped {
            self.returned.notify_all();
        }
        caller.inspect(Waker::wake_by_ref);
    }

    /// Ends the loan at once, or with the poll that is under way.
    fn take_back(&self) {
        let mut state = self.state.lock();
        let (_lent, task) = (state.lent.take(), state.task.take());
        state.is_stopped = true;
        self.tell(state);
        task.inspect(Waker::wake_by_ref);
    }

    fn block_while_lent(&self) {
        let mut state = self.state.lock();
        while state.is_lent() {
            state = self.returned.wait(state, None);
        }
    }
}

/// The caller's side. Dropping it blocks until no other thread can use the job.
pub(super) struct Remote<'a> {
    shared: PerProcess<Arc<Shared>>,
    _task: Option<Watcher>,
    _job: PhantomData<PollFn<'a>>,
}

impl<'a> Remote<'a> {
    /// # Safety
    ///
    /// It must be sound to call `job` on another thread, and the result must not be forgotten.
    pub(super) unsafe fn start(helper: &Helper, job: PollFn<'a>, can_stall: bool) -> Result<Self> {
        let runtime = helper.for_a_call()?;
        let lent = Lent {
            // SAFETY: only the lifetime changes, and `drop` waits until the job is out of use.
            job: unsafe { std::mem::transmute::<PollFn<'a>, PollFn<'static>>(job) },
            helper: Helper::of(runtime.clone()),
            // A subscriber's thread-locals may have ended too.
            span: if host::is_thread_ending() { Span::none() } else { Span::current() },
        };
        let shared = Arc::new(Shared {
            state: Mutex::new(State { lent: Some(lent), ..State::default() }),
            returned: Condvar::default(),
            tells_progress: can_stall || helper.is_frozen(),
        });
        let mut remote =
            Self { shared: PerProcess::new(shared.clone()), _task: None, _job: PhantomData };
        let shared = scopeguard::guard(shared, |shared| shared.take_back());
        let task = Box::pin(poll_fn(move |cx| shared.poll_job(cx)));
        if runtime.dedicated.is_some() {
            // Its loop's tasks run outside `block_on`, where the future can call the wrapper again.
            let _current = thread::enter(&runtime.core, How::Entered);
            remote._task = start_boxed(Options::INTERNAL, task);
        } else {
            runtime.spawn(task);
        }
        Ok(remote)
    }

    /// Ready once the job is out of use.
    pub(super) fn poll(&self, cx: &Context<'_>) -> Poll<()> {
        let Some(shared) = self.shared.get() else { return Poll::Ready(()) };
        let mut state = shared.state.lock();
        let old = state.caller.replace(cx.waker().clone());
        let is_lent = state.is_lent();
        drop((state, old));
        if is_lent { Poll::Pending } else { Poll::Ready(()) }
    }

    /// For after the wait, whose result is `waited`. A job that has ended wins over the wait's error.
    pub(super) fn finish(self, helper: &Helper, waited: Result<()>) -> Result<()> {
        let shared = self.shared.try_get("this call")?.clone();
        if waited.is_err() {
            self.give_up(&shared, helper);
        }
        drop(self);
        let outcome = shared.state.lock().outcome.take();
        match outcome {
            Some(Outcome::Ended) => Ok(()),
            Some(Outcome::Panicked(payload)) => Err(host::explain_panic(&*payload, None, true)
                .unwrap_or_else(|| resume_unwind(payload))),
            // Unless the caller has given up, the runtime has dropped the task.
            None => {
                waited.and(Err(Error::new(ErrorKind::Closed, "the tokio runtime has shut down")))
            }
        }
    }

    #[cold]
    fn give_up(&self, shared: &Arc<Shared>, helper: &Helper) {
        let mut state = shared.state.lock();
        state.is_stopped = true;
        let is_owed_a_poll = !state.has_been_polled && !holds_loader_lock();
        drop(state);
        // A future that is ready at its first poll gets its value, however busy the helper is.
        let first = shared.clone();
        let poll = move || _ = first.poll_job(&mut Context::from_waker(Waker::noop()));
        if !is_owed_a_poll || pool::spawn(Box::new(poll)).is_err() {
            shared.take_back();
        }
        // A wait inside the last poll may need this thread's watchers.
        let mut begun = Wait::new().begin(Some(helper), Location::caller());
        if begun.finish(pin!(poll_fn(|cx| self.poll(cx)))).is_err() {
            shared.block_while_lent();
        }
    }
}

impl Drop for Remote<'_> {
    fn drop(&mut self) {
        if let Some(shared) = self.shared.get() {
            shared.take_back();
            shared.block_while_lent();
        }
    }
}
