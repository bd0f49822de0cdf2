//! The smol host.

use std::cell::RefCell;
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::rc::{self, Rc};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::task::Poll;

use smol::{Executor, LocalExecutor};

use super::{AsyncIo, Driver, Host, Sleeper, Tasks};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::poller;

/// Drives a loop as one task of a smol executor.
///
/// A wait also runs the tasks of an executor that was given here, so blocking does not freeze it.
/// A wait cannot run the global executor: one in a task of that holds up one of its threads, and by
/// default it has just one. Dropping the executor closes the loop.
///
/// ```
/// use anyevent::{Loop, await_value, host::Smol};
///
/// let executor = std::rc::Rc::new(smol::LocalExecutor::new());
/// let _entered = Loop::with_host(Smol::local_executor(&executor))?.enter();
/// let task = executor.spawn(async { 6 * 7 });
/// assert_eq!(await_value(task)?, 42);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Smol(Which);

/// Weak, because the executor owns the driver, which owns this.
#[derive(Clone, Debug, Default)]
enum Which {
    #[default]
    Global,
    Shared(Arc<Shared>),
    /// A key for `LOCAL` on the executor's thread.
    Local(Arc<()>),
}

#[derive(Debug)]
struct Shared {
    executor: Weak<Executor<'static>>,
    /// The one reference that all waits share, so that each can tell when nobody else has any.
    owner: Mutex<Weak<SharedOwner>>,
}

struct SharedOwner(Arc<Executor<'static>>);

impl Shared {
    fn owner(&self) -> Option<Arc<SharedOwner>> {
        let mut known = self.owner.lock().unwrap_or_else(PoisonError::into_inner);
        let owner =
            known.upgrade().or_else(|| self.executor.upgrade().map(SharedOwner).map(Arc::new))?;
        *known = Arc::downgrade(&owner);
        Some(owner)
    }
}

type Local = (Weak<()>, rc::Weak<LocalExecutor<'static>>);

thread_local!(static LOCAL: RefCell<Vec<Local>> = const { RefCell::new(Vec::new()) });

impl Smol {
    /// The host for the global executor, that of `smol::spawn`.
    pub fn new() -> Self {
        Self(Which::Global)
    }

    /// The host for this executor. See [`set_default`](super::set_default) for an example.
    pub fn executor(executor: &Arc<Executor<'static>>) -> Self {
        Self(Which::Shared(Arc::new(Shared {
            executor: Arc::downgrade(executor),
            owner: Mutex::default(),
        })))
    }

    /// The host for this thread's executor. The loop must be made on this thread.
    pub fn local_executor(executor: &Rc<LocalExecutor<'static>>) -> Self {
        let key = Arc::new(());
        let _ = LOCAL.try_with(|local| {
            let mut local = local.borrow_mut();
            local.retain(|(key, executor)| key.strong_count() > 0 && executor.strong_count() > 0);
            local.push((Arc::downgrade(&key), Rc::downgrade(executor)));
        });
        Self(Which::Local(key))
    }
}

fn local_executor(key: &Arc<()>) -> Option<Rc<LocalExecutor<'static>>> {
    let find = |local: &RefCell<Vec<Local>>| {
        local.borrow().iter().find(|entry| entry.0.as_ptr() == Arc::as_ptr(key))?.1.upgrade()
    };
    LOCAL.try_with(find).ok()?
}

/// Runs an executor from inside one of its own calls of `run`.
///
/// The executor wakes one sleeping `run` at a time, and that may be the blocked one beneath us. Then
/// only the wait's occasional polls get here, and a wake after each task keeps those frequent.
///
/// It ends once the program has dropped the executor, which a wait must not keep alive.
async fn nested(
    run: impl Future<Output = ()>,
    try_tick: impl Fn() -> bool,
    owners: impl Fn() -> usize,
) {
    let mut run = pin!(run);
    poll_fn(|cx| {
        if try_tick() {
            cx.waker().wake_by_ref();
        }
        if owners() == 1 { Poll::Ready(()) } else { run.as_mut().poll(cx) }
    })
    .await;
}

impl Host for Smol {
    fn name(&self) -> &'static str {
        "smol"
    }

    fn sleeper(&self, poller: poller::Shared) -> Result<Box<dyn Sleeper>> {
        AsyncIo::new().sleeper(poller)
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        let task = match &self.0 {
            Which::Global => Some(smol::spawn(driver)),
            Which::Shared(shared) => {
                shared.executor.upgrade().map(|executor| executor.spawn(driver))
            }
            Which::Local(key) => local_executor(key).map(|executor| executor.spawn(driver)),
        };
        let cause = "the smol executor has been dropped, or belongs to another thread";
        task.map(smol::Task::detach).ok_or_else(|| Error::new(ErrorKind::Closed, cause))
    }

    fn tasks(&self) -> Option<Tasks> {
        match &self.0 {
            Which::Global => None,
            Which::Shared(shared) => {
                let owner = shared.owner()?;
                Some(Box::pin(async move {
                    nested(
                        owner.0.run(pending()),
                        || owner.0.try_tick(),
                        || Arc::strong_count(&owner.0),
                    )
                    .await;
                }))
            }
            Which::Local(key) => {
                let local = local_executor(key)?;
                Some(Box::pin(async move {
                    nested(local.run(pending()), || local.try_tick(), || Rc::strong_count(&local))
                        .await;
                }))
            }
        }
    }
}
