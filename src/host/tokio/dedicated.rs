//! A current-thread runtime of one wrapper's own, which runs only while some thread drives it.
//!
//! A *round* is one pass over the tasks that are ready, and one poll of the I/O and time drivers.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};

use super::ambient::{self, ambient};
use super::block_on::try_block_on;
use super::forks::Noted;
use super::helper::{HelperRuntime, build};
use super::hold::{Hold, Released, hold};
use super::hosting::Hosting;
use super::spawn::keep;
use super::worker::worker_index;
use crate::engine::thread::{self, How, Scope};
use crate::engine::{Core, Loop};
use crate::error::{Error, ErrorKind, Result};
use crate::sync::lock_static;
use crate::sys::clock::{self, NOW};
use crate::sys::reactor::tokio::register;
use crate::sys::thread::holds_loader_lock;
use crate::threads::pool;

/// How often a loop gets a turn while its poller cannot be watched, as for want of a descriptor.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

const OWED: usize = 1;
const USER: usize = 2;

pub(crate) struct Dedicated {
    handle: Arc<Handle>,
    /// It has no driver. Whoever drives the runtime serves it, from outside `block_on`, so that its
    /// callbacks and tasks can call the wrapper.
    pub(crate) core: Arc<Core>,
    /// Empty in `drop`.
    running: Option<Running>,
    /// Alive while a thread of the pool drives it for callers that may not.
    stand_in: Mutex<Weak<Hold>>,
    /// A `USER` for each, and `OWED` while one that has left is owed a round.
    users: AtomicUsize,
}

struct Running {
    /// Empty in `drop`.
    runtime: Option<Runtime>,
    _noted: Noted,
    _until_ended: Arc<Hold>,
}

impl Dedicated {
    /// Also returns the future that ends once the runtime has shut down.
    pub(crate) fn start() -> Result<(HelperRuntime, Released)> {
        let runtime = build(&mut Builder::new_current_thread(), "dedicated")?;
        let (handle, (until_ended, ended)) = (Arc::new(runtime.handle().clone()), hold());
        let running = Running {
            runtime: Some(runtime),
            _noted: Noted::new(&handle),
            _until_ended: until_ended,
        };
        let event_loop = Loop::driven("tokio", Arc::new(()), Some(Hosting::new(&handle)))?;
        let core = event_loop.core().clone();
        // In a task, so that the loop's callbacks are dropped inside the runtime.
        let closes = scopeguard::guard(event_loop, |event_loop| {
            let cause = "the loop is closed: its wrapper's dedicated runtime has ended";
            event_loop.core().close(Error::new(ErrorKind::Closed, cause));
        });
        keep(&handle, closes);
        let dedicated = Arc::new(Self {
            handle,
            core,
            running: Some(running),
            stand_in: Mutex::default(),
            users: AtomicUsize::new(0),
        });
        Hosting::of(&dedicated.core).inspect(|hosting| hosting.set_dedicated(&dedicated));
        Ok((dedicated.as_helper(), ended))
    }

    pub(crate) fn as_helper(self: &Arc<Self>) -> HelperRuntime {
        let (handle, core) = (self.handle.clone(), self.core.clone());
        HelperRuntime { handle, core, named: true, dedicated: Some(self.clone()) }
    }

    /// The runtime that has this loop, unless it has ended or is a parent process's.
    #[inline]
    pub(crate) fn of(core: &Core) -> Option<Arc<Self>> {
        Hosting::of(core).filter(|_| core.is_driven())?.dedicated()
    }

    /// Whether this thread is in one of its tasks, so that no other can drive it.
    pub(crate) fn is_polling_here(&self) -> bool {
        worker_index().is_some() && Self::is_around(&self.core)
    }

    /// Whether this thread is in one of the tasks or blocking jobs of the runtime that has this loop.
    pub(crate) fn is_around(core: &Core) -> bool {
        Hosting::of(core).is_some_and(|it| ambient().is_some_and(|around| around.id() == it.id))
    }

    /// Counts one more call or drop as using it.
    #[inline]
    pub(crate) fn begin_use(&self) {
        self.users.fetch_add(USER, SeqCst);
    }

    /// Ends a use. If it `is_owed` a round, or has woken tasks, the runtime runs once more. A drop that
    /// only queues a message, as a transaction's does, would otherwise leave that for the next call.
    /// tokio lets no thread run it while another drives, so the round is left to the last user.
    ///
    /// `run` must give it one round, or have another thread do so and return false.
    #[inline]
    pub(crate) fn end_use(&self, is_owed: bool, run: &dyn Fn() -> bool) {
        // This count misses a task that was already waiting to run when the last `block_on` returned.
        let woken = || self.handle.metrics().global_queue_depth();
        if is_owed || woken() > 0 {
            self.users.fetch_or(OWED, SeqCst);
        }
        let mut users = self.users.load(SeqCst);
        loop {
            let is_last_and_owed = users == USER | OWED;
            let next = if is_last_and_owed { USER } else { users - USER };
            match self.users.compare_exchange(users, next, SeqCst, SeqCst) {
                Err(changed) => users = changed,
                Ok(_) if !is_last_and_owed => return,
                Ok(_) => {
                    // A round runs one of them at least, and other threads may wake more without end.
                    for _ in 0..=woken() {
                        if !self.core.is_driven() || !run() || woken() == 0 {
                            break;
                        }
                    }
                    users = USER;
                }
            }
        }
    }

    /// Has it driven for as long as the result lives. Unless somebody is seeing to that, it calls
    /// `start`, which must have it driven until its argument ends.
    pub(crate) fn keep_driven(
        &self,
        start: impl FnOnce(Released) -> Result<()>,
    ) -> Result<Arc<Hold>> {
        let mut stand_in = lock_static(&self.stand_in);
        if let Some(running) = stand_in.upgrade() {
            return Ok(running);
        }
        let (running, released) = hold();
        start(released)?;
        *stand_in = Arc::downgrade(&running);
        Ok(running)
    }

    /// Runs its tasks and drivers, for one round at least, until `woken` is ready, the real time `until`
    /// has come, or the poller of one of `watched` is readable. Returns false if this thread may not.
    pub(crate) fn drive(
        &self,
        watched: &[&Arc<Core>],
        until: u64,
        woken: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>,
    ) -> bool {
        let runtime = self.running.as_ref().and_then(|running| running.runtime.as_ref());
        let Some(runtime) = runtime.filter(|_| self.core.is_driven()) else { return false };
        // Its tasks are no part of the wait that happens to run them.
        let _inside = (
            ambient::forget_entry(),
            thread::scoped(|_, _| Scope::CALLBACK),
            thread::enter(&self.core, How::Entered),
        );
        try_block_on(|began| {
            runtime.block_on(async {
                *began = true;
                sleep(watched, until, woken).await;
            });
        })
    }
}

async fn sleep(
    watched: &[&Arc<Core>],
    mut until: u64,
    woken: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>,
) {
    let mut pollers = Vec::new();
    for core in if until == NOW { &[] } else { watched } {
        match core.share_poller().ok().and_then(|(poller, _)| register(poller).ok()) {
            Some(poller) => pollers.push(poller),
            None => until = until.min(clock::after(POLL_INTERVAL)),
        }
    }
    let left = clock::until(until);
    let mut is_over = left == Some(Duration::ZERO);
    let mut timer = pin!(left.filter(|_| !is_over).map(tokio::time::sleep));
    let mut has_had_a_round = false;
    poll_fn(|cx| {
        is_over = is_over
            || woken(cx).is_ready()
            || timer.as_mut().as_pin_mut().is_some_and(|timer| timer.poll(cx).is_ready())
            || pollers.iter_mut().any(|poller| poller.poll_readable(cx).is_ready());
        if std::mem::replace(&mut has_had_a_round, true) && is_over {
            return Poll::Ready(());
        } else if is_over {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    })
    .await;
}

impl Drop for Dedicated {
    fn drop(&mut self) {
        let running = self.running.take();
        if Handle::try_current().is_ok() {
            // If there is no thread to be had, the job is dropped here.
            let _ = pool::spawn(Box::new(move || drop(running)));
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Dropping a runtime waits for its blocking threads. That panics inside another runtime, and
        // never ends while this thread keeps others from ending.
        let may_not_wait = Handle::try_current().is_ok() || holds_loader_lock();
        if let Some(runtime) = self.runtime.take().filter(|_| may_not_wait) {
            runtime.shutdown_background();
        }
    }
}
