//! The helper runtime, which takes the place of one that is missing, cannot run or may end.

use std::mem::ManuallyDrop;
use std::ops::DerefMut;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use tokio::runtime::{Builder, Handle, Runtime};

use super::ambient::{ambient, check_thread, has_threads, is_in_runtime};
use super::dedicated::Dedicated;
use super::forks::{Noted, check_process, is_inherited, may_have_inherited};
use super::loops::{find_or_register, loop_of, registered};
use crate::engine::Core;
use crate::error::{Error, ErrorKind, Result};
use crate::fork::{Global, PerProcess};
use crate::sys::fd::occupy_standard_numbers;
use crate::sys::library::keep_loaded;

/// Each of the helper's tasks that waits takes a thread, and needs one more to be left for the
/// worker. No other runtime could take over from it, so tokio's 512 are too few.
const MAX_THREADS: usize = 10_000;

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

/// Whether [`ambient_loop`], or with `or_helper` [`loop_or_helper`], would find a loop that is driven.
/// It makes that loop only if the runtime could be a parent process's.
pub(crate) fn has_driven_loop(or_helper: bool) -> bool {
    if !may_have_inherited() {
        return or_helper || is_in_runtime();
    }
    let core = if or_helper { loop_or_helper().ok() } else { ambient_loop().ok().flatten() };
    core.is_some_and(|core| core.is_driven())
}

#[track_caller]
fn helper_loop() -> Result<Arc<Core>> {
    let inherited = helpers().inherited.clone();
    match inherited {
        Some(core) => Ok(core),
        None => loop_of(&*helper(&|_| true)?),
    }
}

/// The first helper that was started.
static FIRST: OnceLock<PerProcess<Handle>> = OnceLock::new();
static HAS_BEEN_SUPPLIED: AtomicBool = AtomicBool::new(false);

/// What [`helper`] would return, where that can be told without its lock. Each poll of a task asks.
#[inline]
pub(super) fn usual_helper() -> Option<&'static Handle> {
    FIRST.get()?.get().filter(|_| !HAS_BEEN_SUPPLIED.load(Ordering::Relaxed))
}

struct Helpers {
    supplied: Option<(Arc<Handle>, Weak<Core>)>,
    /// Never dropped, so that it cannot hold up the process's exit.
    own: Option<(Arc<Handle>, ManuallyDrop<Runtime>, Noted)>,
    /// The loop of a parent process's helper. It stays the default, so that its watchers go on.
    inherited: Option<Arc<Core>>,
}

fn helpers() -> impl DerefMut<Target = Helpers> {
    static HELPERS: Global<Helpers> =
        Global::new(Helpers { supplied: None, own: None, inherited: None });
    let mut helpers = HELPERS.lock();
    let supplied =
        helpers.supplied.take_if(|(handle, _)| is_inherited(handle)).map(ManuallyDrop::new);
    let own = helpers.own.take_if(|(handle, ..)| is_inherited(handle));
    if helpers.inherited.is_none() {
        let supplied =
            supplied.and_then(|it| it.1.upgrade()).filter(|core| core.closed().is_none());
        helpers.inherited =
            supplied.or_else(|| Some(registered(own?.0.id())?.ok()?.core().clone()));
    }
    helpers
}

/// Has waits use this runtime where they would start the helper.
///
/// The helper is a tokio runtime with one worker. It starts the first time that a tokio future may
/// be polled where no runtime could serve it. If the supplied runtime shuts down, or is the one that
/// a wait freezes, the helper is used after all.
///
/// [`Blocking`](crate::Blocking) and [`Wait::on_helper`](crate::Wait::on_helper) take only a
/// multi-thread runtime from here, and a wrapper that exists already stays where it is.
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
    check_process(&handle)?;
    // Its loop proves that it has both drivers, and tells when it shuts down.
    let alive = Arc::downgrade(&loop_of(&handle)?);
    HAS_BEEN_SUPPLIED.store(true, Ordering::Relaxed);
    let old = helpers().supplied.replace((Arc::new(handle), alive));
    drop(old);
    Ok(())
}

#[track_caller]
pub(super) fn helper(is_usable: &dyn Fn(&Handle) -> bool) -> Result<Arc<Handle>> {
    let mut helpers = helpers();
    if let Some((handle, alive)) = &helpers.supplied
        && is_usable(handle)
        && alive.upgrade().is_some_and(|core| core.closed().is_none() && core.is_driven())
    {
        return Ok(handle.clone());
    }
    if let Some((handle, ..)) = &helpers.own {
        return Ok(handle.clone());
    }
    check_thread()?;
    // Not current-thread: its own tasks may block, and then hand the worker off.
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).max_blocking_threads(MAX_THREADS).thread_name("anyevent-helper");
    let runtime = build(&mut builder, "helper")?;
    let handle = Arc::new(runtime.handle().clone());
    FIRST.get_or_init(|| PerProcess::new(runtime.handle().clone()));
    helpers.own = Some((handle.clone(), ManuallyDrop::new(runtime), Noted::new(&handle)));
    Ok(handle)
}

/// Builds a runtime with all its drivers. `role` is for the error.
#[track_caller]
pub(super) fn build(builder: &mut Builder, role: &str) -> Result<Runtime> {
    keep_loaded();
    let _occupied = occupy_standard_numbers();
    match catch_unwind(AssertUnwindSafe(|| builder.enable_all().build())) {
        Ok(Ok(runtime)) => Ok(runtime),
        Ok(Err(error)) => Err(Error::io(format!("cannot start the {role} tokio runtime"), error)),
        Err(payload) => {
            Err(Error::panicked(&format!("starting the {role} tokio runtime"), payload))
        }
    }
}

/// A runtime and its loop, which run during every call that is made in them, whoever the caller is.
#[derive(Clone)]
pub(crate) struct HelperRuntime {
    pub(super) handle: Arc<Handle>,
    pub(crate) core: Arc<Core>,
    /// The program chose it for one wrapper, so that no other takes its place.
    pub(crate) named: bool,
    /// Without this, it has threads of its own.
    pub(crate) dedicated: Option<Arc<Dedicated>>,
}

impl HelperRuntime {
    /// The process's helper.
    pub(crate) fn shared() -> Result<Self> {
        let handle = helper(&has_threads)?;
        Ok(Self { core: find_or_register(&handle)?, handle, named: false, dedicated: None })
    }

    pub(crate) fn spawn(&self, task: std::pin::Pin<Box<dyn Future<Output = ()> + Send>>) {
        super::spawn::spawn(&self.handle, task);
    }

    /// Whether it is dedicated, and this thread is in one of its tasks.
    #[inline]
    pub(crate) fn is_frozen(&self) -> bool {
        self.dedicated.as_ref().is_some_and(|dedicated| dedicated.is_polling_here())
    }

    /// A runtime that the program names for one wrapper.
    pub(crate) fn named(handle: Handle) -> Result<Self> {
        check_process(&handle)?;
        if !has_threads(&handle) {
            let cause = "a current-thread tokio runtime runs only while a caller drives it";
            return Err(Error::new(ErrorKind::Unsupported, cause).with_remedy(
                "name a multi-thread one, such as one with `worker_threads(1)`, or use `dedicated`",
            ));
        }
        let core = find_or_register(&handle)?;
        Ok(Self { core, handle: Arc::new(handle), named: true, dedicated: None })
    }
}
