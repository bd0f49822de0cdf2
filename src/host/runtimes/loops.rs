//! Finds or makes each runtime's loop, and the helper runtime where there can be none.

use std::any::Any;
use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::sync::{Arc, Mutex, Weak};

use tokio::runtime::{self, Handle, Id, Runtime, RuntimeFlavor};

use super::ambient::ambient;
use crate::engine::{Core, Loop};
use crate::error::{Error, ErrorKind, Result};
use crate::host::{Driver, Host, Sleeper, Tokio};
use crate::report;
use crate::sync::lock_static;
use crate::sys::fork::Process;

/// Each live runtime's loop, or why it can have none.
static LOOPS: Mutex<Vec<(Id, Result<Loop>)>> = Mutex::new(Vec::new());

thread_local! {
    /// The last answer of `loop_of`.
    static RECENT: RefCell<Option<(Id, Weak<Core>)>> = const { RefCell::new(None) };
}

/// The loop of the runtime that this thread is in, unless that has shut down.
#[inline]
#[track_caller]
pub(crate) fn ambient_loop() -> Result<Option<Arc<Core>>> {
    let Some(handle) = ambient() else { return Ok(None) };
    match loop_of(&handle) {
        Err(error) if error.kind() == ErrorKind::Closed => Ok(None),
        Err(error) if error.kind() == ErrorKind::Unsupported => helper_loop().map(Some),
        found => found.map(Some),
    }
}

#[track_caller]
pub(crate) fn loop_or_helper() -> Result<Arc<Core>> {
    match ambient_loop()? {
        Some(core) => Ok(core),
        None => helper_loop(),
    }
}

#[track_caller]
fn helper_loop() -> Result<Arc<Core>> {
    loop_of(&*helper(None)?)
}

fn recent(id: Id) -> Option<Arc<Core>> {
    let recent =
        RECENT.try_with(|recent| recent.borrow().as_ref().filter(|it| it.0 == id)?.1.upgrade());
    recent.ok()?.filter(|core| core.is_driven())
}

/// A quick test that `recent_loop` may find one.
#[inline]
pub(super) fn has_recent_loop() -> bool {
    RECENT.try_with(|recent| recent.borrow().is_some()).unwrap_or(false)
}

/// The loop of the runtime that this thread is in, if the thread has used it last.
pub(super) fn recent_loop() -> Option<Arc<Core>> {
    recent(ambient()?.id())
}

#[track_caller]
pub(super) fn loop_of(handle: &Handle) -> Result<Arc<Core>> {
    let id = handle.id();
    if let Some(core) = recent(id) {
        return Ok(core);
    }
    let known = lock_static(&LOOPS).iter().find(|entry| entry.0 == id).map(|entry| entry.1.clone());
    let core = match known {
        Some(known) => known,
        None => register(handle),
    };
    let site = Location::caller();
    let core = core.map_err(|error| error.with_location(site))?.core().clone();
    if let Some(closed) = core.closed() {
        unregister(id);
        return Err(closed);
    }
    let _ = RECENT.try_with(|recent| recent.replace(Some((id, Arc::downgrade(&core)))));
    Ok(core)
}

#[cold]
#[track_caller]
fn register(handle: &Handle) -> Result<Loop> {
    let id = handle.id();
    // Made unlocked, because a runtime that is shutting down drops the host at once.
    let made = Loop::with_host(Registered(Tokio::new(handle.clone()), id));
    if made.as_ref().is_err_and(|error| error.kind() != ErrorKind::Unsupported) {
        return made;
    }
    let mut loops = lock_static(&LOOPS);
    if let Some((_, winner)) = loops.iter().find(|entry| entry.0 == id) {
        return winner.clone();
    }
    loops.push((id, made.clone()));
    drop(loops);
    if let Err(error) = &made {
        report::error(format_args!("using the helper runtime instead: {error}"));
        let unregister = scopeguard::guard(id, unregister);
        handle.spawn(async move {
            let _at_shutdown = unregister;
            std::future::pending::<()>().await;
        });
    }
    made
}

fn unregister(id: Id) {
    let ended = |entry: &mut (Id, Result<Loop>)| {
        entry.0 == id && !entry.1.as_ref().is_ok_and(|known| known.core().is_driven())
    };
    let removed = lock_static(&LOOPS).extract_if(.., ended).next();
    drop(removed);
}

/// The tokio host of a loop in `LOOPS`, which it leaves as it closes.
struct Registered(Tokio, Id);

impl Host for Registered {
    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn sleeper(&self, poller: OwnedFd) -> Result<Box<dyn Sleeper>> {
        self.0.sleeper(poller)
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        let unregister = scopeguard::guard(self.1, unregister);
        // The fields drop in order: the loop is closed first.
        let mut task = (driver, unregister);
        self.0.handle().spawn(std::future::poll_fn(move |cx| {
            let task = &mut task;
            std::pin::Pin::new(&mut task.0).poll(cx)
        }));
        Ok(())
    }
}

/// What a loop notes of the runtime that hosts it.
pub(super) struct Hosting {
    pub(super) id: Id,
    /// It runs only while some thread is in its `block_on`.
    pub(super) threadless: bool,
}

pub(crate) fn note_host(host: &dyn Any) -> Option<Box<dyn Any + Send + Sync>> {
    let tokio = host.downcast_ref::<Registered>().map(|it| &it.0).or(host.downcast_ref())?;
    let threadless = tokio.handle().runtime_flavor() == RuntimeFlavor::CurrentThread;
    Some(Box::new(Hosting { id: tokio.handle().id(), threadless }))
}

struct Helpers {
    supplied: Option<(Arc<Handle>, Weak<Core>)>,
    /// Never dropped, so that it cannot hold up the process's exit.
    own: Option<(Arc<Handle>, ManuallyDrop<Runtime>, Process)>,
}

static HELPERS: Mutex<Helpers> = Mutex::new(Helpers { supplied: None, own: None });

/// Has waits use this runtime where they would start the helper.
///
/// The helper is a tokio runtime with one worker. It starts the first time that a tokio future may
/// be polled where no runtime could serve it. If the supplied runtime shuts down, or is the one that
/// a wait freezes, the helper is used after all.
///
/// ```
/// let runtime = tokio::runtime::Runtime::new()?;
/// anyevent::host::set_helper_runtime(runtime.handle().clone())?;
/// let used = anyevent::await_value(async { tokio::runtime::Handle::current() })?;
/// assert_eq!(used.id(), runtime.handle().id());
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn set_helper_runtime(handle: Handle) -> Result<()> {
    // Its loop proves that it has both drivers, and tells when it shuts down.
    let alive = Arc::downgrade(&loop_of(&handle)?);
    let old = lock_static(&HELPERS).supplied.replace((Arc::new(handle), alive));
    drop(old);
    Ok(())
}

#[track_caller]
pub(super) fn helper(except: Option<Id>) -> Result<Arc<Handle>> {
    let mut helpers = lock_static(&HELPERS);
    if let Some((handle, alive)) = &helpers.supplied
        && Some(handle.id()) != except
        && alive.upgrade().is_some_and(|core| core.closed().is_none() && core.is_driven())
    {
        return Ok(handle.clone());
    }
    if let Some((handle, ..)) = helpers.own.as_ref().filter(|own| !own.2.has_forked()) {
        return Ok(handle.clone());
    }
    // Not current-thread: its own tasks may block, and then hand the worker off.
    let mut builder = runtime::Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("anyevent-tokio").enable_all();
    let runtime = match catch_unwind(AssertUnwindSafe(|| builder.build())) {
        Ok(Ok(runtime)) => runtime,
        Ok(Err(error)) => return Err(Error::io("cannot start the helper tokio runtime", error)),
        Err(payload) => return Err(Error::panicked("starting the helper tokio runtime", payload)),
    };
    let handle = Arc::new(runtime.handle().clone());
    helpers.own = Some((handle.clone(), ManuallyDrop::new(runtime), Process::current()));
    Ok(handle)
}
