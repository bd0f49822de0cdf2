//! Finds or makes each runtime's loop.

use std::cell::RefCell;
use std::panic::Location;
use std::sync::{Arc, Weak};

use tokio::runtime::{Handle, Id};

use super::ambient::ambient;
use super::forks::check_process;
use super::host::Tokio;
use super::spawn::{keep, spawn};
use crate::engine::{Core, Loop};
use crate::error::{ErrorKind, Result};
use crate::fork::Global;
use crate::host::{Driver, Host, Sleeper};
use crate::report;
use crate::sys::poller::Shared;

/// Each live runtime's loop, or why it can have none.
static LOOPS: Global<Vec<(Id, Result<Loop>)>> = Global::new(Vec::new());

thread_local! {
    /// The last answer of `loop_of`.
    static RECENT: RefCell<Option<(Id, Weak<Core>)>> = const { RefCell::new(None) };
}

fn recent(id: Id) -> Option<Arc<Core>> {
    let recent =
        RECENT.try_with(|recent| recent.borrow().as_ref().filter(|it| it.0 == id)?.1.upgrade());
    recent.ok()?.filter(|core| core.is_driven())
}

pub(super) fn registered(id: Id) -> Option<Result<Loop>> {
    LOOPS.lock().iter().find(|entry| entry.0 == id).map(|entry| entry.1.clone())
}

/// The runtime's loop, if it has been made and is open.
pub(super) fn existing_loop(handle: &Handle) -> Option<Arc<Core>> {
    let known = || Some(registered(handle.id())?.ok()?.core().clone());
    recent(handle.id()).or_else(known).filter(|core| core.is_driven())
}

/// Whether this thread is in a runtime that nobody has asked for a loop.
#[inline]
pub(crate) fn has_unused_runtime() -> bool {
    ambient().is_some_and(|it| recent(it.id()).is_none() && registered(it.id()).is_none())
}

#[track_caller]
pub(super) fn loop_of(handle: &Handle) -> Result<Arc<Core>> {
    let id = handle.id();
    if let Some(core) = recent(id) {
        return Ok(core);
    }
    let core = find_or_register(handle)?;
    let _ = RECENT.try_with(|recent| recent.replace(Some((id, Arc::downgrade(&core)))));
    Ok(core)
}

#[track_caller]
pub(super) fn find_or_register(handle: &Handle) -> Result<Arc<Core>> {
    let id = handle.id();
    let core = match registered(id) {
        Some(known) => known,
        None => register(handle),
    };
    let site = Location::caller();
    let core = core.map_err(|error| error.with_location(site))?.core().clone();
    if let Some(closed) = core.closed() {
        unregister(id);
        return Err(closed.with_location(site));
    }
    Ok(core)
}

#[cold]
#[track_caller]
fn register(handle: &Handle) -> Result<Loop> {
    check_process(handle)?;
    let id = handle.id();
    // Made unlocked, because a runtime that is shutting down drops the host at once.
    let made = Loop::with_host(Registered(Tokio::new(handle.clone()), id));
    if made.as_ref().is_err_and(|error| error.kind() != ErrorKind::Unsupported) {
        return made;
    }
    let mut loops = LOOPS.lock();
    if let Some((_, winner)) = loops.iter().find(|entry| entry.0 == id) {
        return winner.clone();
    }
    loops.push((id, made.clone()));
    drop(loops);
    if let Err(error) = &made {
        report::error(format_args!("using the helper runtime instead: {error}"));
        keep(handle, scopeguard::guard(id, unregister));
    }
    made
}

fn unregister(id: Id) {
    let ended = |entry: &(Id, Result<Loop>)| {
        entry.0 == id && !entry.1.as_ref().is_ok_and(|known| known.core().is_driven())
    };
    let mut loops = LOOPS.lock();
    let removed = loops.iter().position(ended).map(|at| loops.remove(at));
    drop(loops);
    drop(removed);
}

/// The tokio host of a loop in `LOOPS`, which it leaves as it closes.
pub(super) struct Registered(pub(super) Tokio, Id);

impl Host for Registered {
    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn sleeper(&self, poller: Shared) -> Result<Box<dyn Sleeper>> {
        self.0.sleeper(poller)
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        let unregister = scopeguard::guard(self.1, unregister);
        // The fields drop in order: the loop is closed first.
        let mut task = (driver, unregister);
        let task = std::future::poll_fn(move |cx| {
            let task = &mut task;
            std::pin::Pin::new(&mut task.0).poll(cx)
        });
        spawn(self.0.handle(), Box::pin(task));
        Ok(())
    }
}
