//! Enters a runtime that works in the place of the one around the thread.

use std::any::Any;
use std::sync::Arc;

use tokio::runtime::{self, EnterGuard, Handle, Id, RuntimeFlavor};

use super::ambient::{HIDDEN, Hidden, origin_of};
use super::helper::{HelperRuntime, helper};
use super::loops::{Hosting, loop_of};
use super::scheduler::is_crowded;
use crate::engine::{Core, thread};
use crate::error::{Error, ErrorKind, Result, panic_message};

/// A runtime, mostly the helper, entered on this thread; or why it could not be.
pub(crate) struct EnteredRuntime(Result<Guard>);

struct Guard {
    _guard: EnterGuard<'static>,
    _handle: Arc<Handle>,
    outer: Option<Hidden>,
}

impl EnteredRuntime {
    /// Enters the helper if new tokio sockets, timers and tasks would not work here.
    ///
    /// `for_future` says that they are likely, so that having no runtime at all counts too.
    /// `blocking` says that this thread's own scheduler will stand still.
    #[inline]
    pub(crate) fn if_needed(for_future: bool, blocking: bool) -> Option<Self> {
        match Handle::try_current() {
            Ok(current) => Self::unless_usable(current, for_future, blocking),
            Err(_) => for_future.then(Self::shared_helper),
        }
    }

    /// Enters `helper`, whichever runtime the thread is in.
    pub(crate) fn helper(helper: &HelperRuntime) -> Self {
        Self::enter(helper.named, |_| Ok(helper.handle.clone()))
    }

    /// Enters the multi-thread runtime that hosts `core`, for a turn of that loop.
    #[inline]
    pub(crate) fn host_of(core: &Core) -> Option<Self> {
        let hosting =
            Hosting::of(core).filter(|hosting| !hosting.threadless && core.is_driven())?;
        if Handle::try_current().is_ok_and(|current| current.id() == hosting.id) {
            return None;
        }
        hosting.handle.upgrade().map(|host| Self::enter(false, |_| Ok(host)))
    }

    fn unless_usable(current: Handle, for_future: bool, blocking: bool) -> Option<Self> {
        let id = current.id();
        let hides_another = |it: &&Hidden| {
            it.entered == id && it.origin.as_ref().is_none_or(|origin| origin.id() != id)
        };
        let named = HIDDEN.with(|it| Some(it.borrow().as_ref().filter(hides_another)?.named));
        if let Some(named) = named {
            // The caller's tasks and callbacks run inside a wrapper's call, but are no part of it.
            let is_its_loop = |core: Arc<Core>| Hosting::of(&core).is_some_and(|it| it.id == id);
            let is_foreign = named && !thread::entered().is_some_and(is_its_loop);
            return is_foreign.then(Self::shared_helper);
        }
        // Unless this thread is its running scheduler, nobody may be driving a current-thread one.
        let stands_still = current.runtime_flavor() == RuntimeFlavor::CurrentThread
            && (blocking || runtime::worker_index().is_none());
        // Once the pool is used up, no worker runs until some wait ends without the runtime's help.
        let stands_still = stands_still || (blocking && is_crowded());
        let unusable = || loop_of(&current).is_err_and(|error| error.kind() != ErrorKind::Io);
        (stands_still || (for_future && unusable())).then(Self::shared_helper)
    }

    /// A supplied helper will not do if it is the very runtime that the thread is in.
    fn shared_helper() -> Self {
        Self::enter(false, |origin| helper(|supplied| Some(supplied.id()) != origin))
    }

    /// `choose` is told which runtime the program put the thread in.
    fn enter(named: bool, choose: impl FnOnce(Option<Id>) -> Result<Arc<Handle>>) -> Self {
        let origin = match Handle::try_current() {
            Ok(current) => origin_of(current),
            Err(missing) if missing.is_missing_context() => None,
            // Entering a runtime would panic, and so would starting one.
            Err(_) => {
                let cause = "this thread is ending, and tokio cannot be used on it any more";
                let remedy = "do this before the destructors of the thread's thread-locals run";
                return Self(Err(Error::new(ErrorKind::Closed, cause).with_remedy(remedy)));
            }
        };
        Self(choose(origin.as_ref().map(Handle::id)).map(|handle| {
            let hidden = Hidden { entered: handle.id(), named, origin };
            // SAFETY: the guard borrows from the `Arc`'s contents, and is dropped before the `Arc`.
            let guard = unsafe { &*Arc::as_ptr(&handle) }.enter();
            let outer = HIDDEN.with(|outer| outer.replace(Some(hidden)));
            Guard { _guard: guard, _handle: handle, outer }
        }))
    }

    /// If no runtime could be entered and this panic comes of that, the real cause.
    pub(crate) fn explain(&self, payload: &(dyn Any + Send)) -> Option<Error> {
        let (error, message) = (self.0.as_ref().err()?, panic_message(payload));
        match error.kind() {
            // A panic that leaves a thread-local's destructor ends the process.
            ErrorKind::Closed => Some(error.clone().with_source(message)),
            _ => message.contains("Tokio 1.x").then(|| error.clone()),
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        drop(HIDDEN.with(|hidden| hidden.replace(self.outer.take())));
    }
}
