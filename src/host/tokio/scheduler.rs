//! What blocking this thread does to tokio's scheduler, and the ways around that.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, Waker};

use tokio::runtime::Handle;
use tokio::task;

use super::ambient::{ambient, has_threads};
use super::forks::{is_inherited, is_parents_worker};
use super::loops::existing_loop;
use super::spawn::{keep, spawn};
use super::worker::worker_index;
use crate::engine::Core;
use crate::error::discard_panic;

/// How many workers are handed off. Each takes a thread of its runtime's blocking pool.
static HANDED_OFF: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// tokio has refused to hand this thread off. It refuses by panicking, so it is not asked again.
    static REFUSED: Cell<bool> = const { Cell::new(false) };
}

/// The scheduler that runs on this thread.
pub(crate) struct Scheduler {
    runtime: Handle,
    /// Another thread can take over from this one. Otherwise blocking it freezes the runtime.
    pub(crate) is_worker: bool,
    /// It is the parent process's. It runs nothing here, whatever this thread does.
    pub(crate) is_inherited: bool,
}

impl Scheduler {
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        let (index, runtime) = (worker_index()?, ambient()?);
        // The program may have entered another runtime, so its flavor proves nothing. A current-thread
        // scheduler has the index 0, and only there does `block_on` poll outside a task.
        let may_be_worker = || has_threads(&runtime) && task::try_id().is_some() && !REFUSED.get();
        let is_inherited = is_parents_worker() || is_inherited(&runtime);
        Some(Self {
            is_worker: !is_inherited && (index > 0 || may_be_worker()),
            is_inherited,
            runtime,
        })
    }

    /// Runs `action` while another thread takes over this worker. Returns false if tokio refuses.
    pub(crate) fn hand_off(&self, action: &mut dyn FnMut()) -> bool {
        let mut began = false;
        HANDED_OFF.fetch_add(1, Ordering::Relaxed);
        let result = catch_unwind(AssertUnwindSafe(|| {
            // The new thread comes from the pool of whichever runtime is entered.
            let own = self.runtime.enter();
            task::block_in_place(|| {
                // The future may hold an older guard, which it must be free to drop.
                drop(own);
                began = true;
                action();
            });
        }));
        HANDED_OFF.fetch_sub(1, Ordering::Relaxed);
        match result {
            Err(payload) if began => resume_unwind(payload),
            result => REFUSED.set(result.map_err(discard_panic).is_err()),
        }
        began
    }

    /// Spawns an empty task, and returns a test for whether the runtime has had a thread to run it.
    pub(crate) fn spawn_empty_task(&self) -> Box<dyn Fn() -> bool> {
        let task = spawn(&self.runtime, Box::pin(async {}));
        Box::new(move || task.is_finished())
    }

    /// Has the runtime keep `value` until it shuts down, or until the result is dropped.
    pub(crate) fn keep(&self, value: impl Send + 'static) -> impl Sized + 'static {
        scopeguard::guard(keep(&self.runtime, value), |task| task.abort())
    }

    pub(crate) fn existing_loop(&self) -> Option<Arc<Core>> {
        existing_loop(&self.runtime)
    }
}

/// Whether a hand-off here might find no thread. Pools have 512 by default, and do not tell.
#[inline]
pub(super) fn is_crowded() -> bool {
    HANDED_OFF.load(Ordering::Relaxed) >= 128 && Scheduler::current().is_some_and(|it| it.is_worker)
}

/// Runs `action` outside the task's budget, which only a return to the scheduler would refill.
pub(crate) fn unconstrained<R>(action: impl FnOnce() -> R) -> R {
    let future = pin!(tokio::task::coop::unconstrained(async { action() }));
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("the block has no `await`"),
    }
}
