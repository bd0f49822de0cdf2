//! What blocking this thread does to tokio's scheduler, and the ways around that.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use tokio::runtime::{self, Handle, RuntimeFlavor};
use tokio::task::JoinHandle;

use super::ambient::ambient;
use crate::error::discard_panic;

fn scheduler_flavor() -> Option<RuntimeFlavor> {
    runtime::worker_index().and_then(|_| ambient()).map(|handle| handle.runtime_flavor())
}

/// Whether blocking this thread stops a whole runtime.
pub(crate) fn is_frozen() -> bool {
    scheduler_flavor() == Some(RuntimeFlavor::CurrentThread)
}

/// Whether this thread is a worker that `hand_off` can replace.
pub(crate) fn is_worker() -> bool {
    scheduler_flavor() == Some(RuntimeFlavor::MultiThread)
}

/// How many workers are handed off. Each takes a thread of its runtime's blocking pool.
static HANDED_OFF: AtomicUsize = AtomicUsize::new(0);

/// Whether a hand-off here might find no thread. Pools have 512 by default, and do not tell.
#[inline]
pub(super) fn is_crowded() -> bool {
    HANDED_OFF.load(Ordering::Relaxed) >= 128 && is_worker()
}

/// Tells whether the runtime around this thread still has any thread to run tasks.
pub(crate) struct ProbeTask(Option<JoinHandle<()>>);

impl ProbeTask {
    pub(crate) fn spawn() -> Self {
        Self(ambient().map(|runtime| runtime.spawn(async {})))
    }

    pub(crate) fn has_run(&self) -> bool {
        self.0.as_ref().is_none_or(JoinHandle::is_finished)
    }
}

/// Runs `action` while another thread takes over this worker. Returns false if tokio refuses, as it
/// does when a current-thread scheduler has merely entered a multi-thread runtime's handle.
pub(crate) fn hand_off(action: &mut dyn FnMut()) -> bool {
    let mut began = false;
    HANDED_OFF.fetch_add(1, Ordering::Relaxed);
    let result = catch_unwind(AssertUnwindSafe(|| {
        // The new thread comes from the current runtime's pool, which must not be an entered helper's.
        let (current, own) = (Handle::current(), ambient());
        let _own = own.as_ref().map(Handle::enter);
        tokio::task::block_in_place(|| {
            let _current = current.enter();
            began = true;
            action();
        });
    }));
    HANDED_OFF.fetch_sub(1, Ordering::Relaxed);
    match result {
        Err(payload) if began => resume_unwind(payload),
        result => result.map_err(discard_panic).is_ok(),
    }
}

/// Runs `action` outside the task's budget, which only a return to the scheduler would refill.
pub(crate) fn unconstrained<R>(action: impl FnOnce() -> R) -> R {
    let future = pin!(tokio::task::coop::unconstrained(async { action() }));
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("the block has no `await`"),
    }
}

/// Notices wakes that `yield_now` defers to a frozen scheduler, which will never deliver them.
///
/// tokio does not list a waker twice in a row. So if it takes a copy of our marker a second time,
/// some other waker has come between.
#[derive(Clone, Copy)]
pub(crate) struct Deferrals(Option<usize>);

/// The most polls in a row that are taken to have deferred a wake, unchecked.
const MOST_ASSUMED: u32 = 1024;

thread_local! {
    /// How many checks in a row have found a wake, and how many polls are left until the next.
    ///
    /// Each such check lengthens tokio's list, so a future that keeps yielding is checked ever more
    /// rarely. A few polls too many do no harm.
    static STREAK: Cell<(u32, u32)> = const { Cell::new((0, 0)) };
}

struct Marker;

impl Wake for Marker {
    fn wake(self: Arc<Self>) {}
}

/// Defers the marker, and returns how many copies of it there are.
fn mark() -> Option<usize> {
    thread_local!(static MARKER: Arc<Marker> = Arc::new(Marker));
    let marked = MARKER.try_with(|marker| {
        let waker = Waker::from(marker.clone());
        let _pending = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&waker));
        Arc::strong_count(marker)
    });
    marked.ok()
}

impl Deferrals {
    /// `None` if this version of tokio does not behave so.
    pub(crate) fn from_now() -> Option<Self> {
        if let (found, left @ 1..) = STREAK.get() {
            STREAK.set((found, left - 1));
            return Some(Self(None));
        }
        mark().filter(|&copies| mark() == Some(copies)).map(|copies| Self(Some(copies)))
    }

    pub(crate) fn any(self) -> bool {
        if self.0.is_none() {
            return true;
        }
        let (any, found) = (mark() != self.0, STREAK.get().0);
        STREAK.set(if any { ((found + 1).min(MOST_ASSUMED), found) } else { (0, 0) });
        any
    }
}
