//! One wait's wake state.
//!
//! The waiter says where it sleeps, and then checks `woken` under that place's lock. A waker sets
//! `woken`, and then looks where the waiter sleeps. So one of them always sees the other.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Wake, Waker};

use crate::engine::Core;
use crate::fork::Replaceable;
use crate::sync::{AtomicBool, Condvar, MutexGuard};
use crate::sys::clock;

#[derive(Clone, Default)]
enum Sleep {
    #[default]
    None,
    /// On some systems a `Condvar` serves only one mutex, so a replaced lock needs a new one.
    Parked(Arc<Condvar>),
    /// In this loop's poller.
    Polling(Arc<Core>),
    /// In a runtime's `block_on`, which has this waker.
    #[cfg(feature = "tokio")]
    Driving(Waker),
}

#[derive(Default)]
pub(super) struct Parker {
    pub(super) woken: AtomicBool,
    /// Whether the awaited future's waker has been used. `woken` orders it.
    progressed: std::sync::atomic::AtomicBool,
    sleep: Replaceable<Sleep>,
}

impl Parker {
    fn lock(&self) -> MutexGuard<'_, Sleep> {
        self.sleep.or_replace(Sleep::default).lock()
    }

    #[inline]
    pub(super) fn is_woken(&self) -> bool {
        self.woken.load(Ordering::Acquire)
    }

    /// Forgets past wakes. It comes before the poll that answers them.
    pub(super) fn reset(&self) {
        self.woken.swap(false, Ordering::AcqRel);
    }

    /// Sleeps until a wake or the deadline.
    pub(super) fn park(&self, deadline: u64) {
        let (wakeup, mut sleep) = (Arc::<Condvar>::default(), self.lock());
        let before = std::mem::replace(&mut *sleep, Sleep::Parked(wakeup.clone()));
        while !self.is_woken() {
            match clock::until(deadline) {
                Some(left) if left.is_zero() => break,
                left => sleep = wakeup.wait(sleep, left),
            }
        }
        *sleep = before;
    }

    /// Has wakes interrupt this loop's poll while `action` runs.
    pub(super) fn polling<R>(&self, core: &Arc<Core>, action: impl FnOnce() -> R) -> R {
        *self.lock() = Sleep::Polling(core.clone());
        let result = action();
        *self.lock() = Sleep::None;
        result
    }

    /// Has wakes reach the waker of `cx`, until [`stop_waking`](Self::stop_waking).
    #[cfg(feature = "tokio")]
    #[inline]
    pub(super) fn poll_woken(&self, cx: &std::task::Context<'_>) -> std::task::Poll<()> {
        if !self.is_woken() {
            *self.lock() = Sleep::Driving(cx.waker().clone());
        }
        if self.is_woken() { ().into() } else { std::task::Poll::Pending }
    }

    #[cfg(feature = "tokio")]
    #[inline]
    pub(super) fn stop_waking(&self) {
        *self.lock() = Sleep::None;
    }

    /// Whether the awaited future has been woken since the last call.
    pub(super) fn take_progress(&self) -> bool {
        self.progressed.swap(false, Ordering::Relaxed)
    }

    /// A waker that calls [`interrupt`](Self::interrupt).
    pub(super) fn interrupter(self: &Arc<Self>) -> Waker {
        Arc::new(Interrupter(self.clone())).into()
    }

    /// Ends the sleep, without counting as the awaited future's progress.
    pub(super) fn interrupt(&self) {
        if self.woken.swap(true, Ordering::AcqRel) {
            return;
        }
        let sleep = self.lock().clone();
        match sleep {
            Sleep::None => {}
            Sleep::Parked(wakeup) => wakeup.notify_all(),
            Sleep::Polling(core) => core.interrupt(),
            #[cfg(feature = "tokio")]
            Sleep::Driving(waker) => waker.wake(),
        }
    }
}

/// The awaited future's waker.
impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.progressed.store(true, Ordering::Relaxed);
        self.interrupt();
    }
}

struct Interrupter(Arc<Parker>);

impl Wake for Interrupter {
    fn wake(self: Arc<Self>) {
        self.0.interrupt();
    }
}
