//! Ways to wait for a poller from outside: as a task, or as a thread that has several.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;
use std::{fmt, io};

use smallvec::SmallVec;

use crate::sync::lock_static;
use crate::sys::clock::LONGEST;
use crate::sys::windows::event::{Event, Waiter};
use crate::sys::windows::pool;

/// A poller, as something to [sleep on](wait_for_any).
pub(crate) type Pollable<'a> = &'a Arc<Event>;

/// Tells a [`Host`](crate::host::Host) on Windows that its loop has events.
///
/// It takes the place of Unix's descriptor, and needs no reactor: a [`Sleeper`](crate::host::Sleeper)
/// only passes its `poll_readable` on.
///
/// ```
/// use anyevent::host::{Readiness, Sleeper};
/// use std::task::{Context, Poll};
/// use std::{io, pin::Pin, time::Instant};
///
/// struct MySleeper(Readiness, async_io::Timer);
///
/// impl Sleeper for MySleeper {
///     fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
///         self.0.poll_readable(cx)
///     }
///     fn set_deadline(&mut self, deadline: Option<Instant>) {
///         self.1 = deadline.map_or_else(async_io::Timer::never, async_io::Timer::at);
///     }
///     fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()> {
///         Pin::new(&mut self.1).poll(cx).map(drop)
///     }
/// }
/// ```
pub struct Readiness {
    waiter: Waiter,
    task: Arc<Task>,
}

#[derive(Default)]
struct Task(Mutex<Option<Waker>>);

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        let waker = lock_static(&self.0).take();
        if let Some(waker) = waker {
            pool::wake(waker);
        }
    }
}

impl Readiness {
    pub(in crate::sys) fn new(event: Arc<Event>) -> Self {
        let task = Arc::<Task>::default();
        Self { waiter: Waiter::new(event, task.clone().into()), task }
    }

    pub(in crate::sys) fn event(&self) -> &Arc<Event> {
        &self.waiter.event
    }

    /// Ready while the loop has events. Otherwise the latest waker is woken when it has.
    pub fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let waker = cx.waker().clone();
        let _old = lock_static(&self.task.0).replace(waker);
        if self.waiter.poll() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }
}

impl Drop for Readiness {
    fn drop(&mut self) {
        // Here, because the last reference to `task` may go under a lock.
        let _waker = lock_static(&self.task.0).take();
    }
}

impl fmt::Debug for Readiness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Readiness").field("is_ready", &self.event().is_set()).finish()
    }
}

#[derive(Default)]
struct Sleep {
    is_over: Mutex<bool>,
    ended: Condvar,
}

impl Wake for Sleep {
    fn wake(self: Arc<Self>) {
        *lock_static(&self.is_over) = true;
        self.ended.notify_one();
    }
}

/// Sleeps until one of `pollers` has events or the time is up.
pub(crate) fn wait_for_any<'a>(
    pollers: impl Iterator<Item = Pollable<'a>>,
    timeout: Option<Duration>,
) -> io::Result<()> {
    let sleep = Arc::<Sleep>::default();
    let waiters: SmallVec<[_; 4]> =
        pollers.map(|event| Waiter::new(event.clone(), sleep.clone().into())).collect();
    if !waiters.iter().any(Waiter::poll) {
        let timeout = timeout.map_or(LONGEST, |timeout| timeout.min(LONGEST));
        let slept =
            sleep.ended.wait_timeout_while(lock_static(&sleep.is_over), timeout, |over| !*over);
        drop(slept.unwrap_or_else(PoisonError::into_inner));
    }
    Ok(())
}
