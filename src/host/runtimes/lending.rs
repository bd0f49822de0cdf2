//! Puts the helper runtime in the place of one that is missing or cannot run.

use std::any::Any;
use std::sync::Arc;

use tokio::runtime::{self, EnterGuard, Handle, RuntimeFlavor};

use super::ambient::{HIDDEN, Hidden};
use super::loops::{helper, loop_of};
use super::scheduler::is_crowded;
use crate::error::{Error, ErrorKind, Result, panic_message};

/// The helper runtime, entered on this thread; or why it could not be.
pub(crate) struct Lent(Result<Loan>);

struct Loan {
    _guard: EnterGuard<'static>,
    _handle: Arc<Handle>,
    outer: Option<Hidden>,
}

impl Lent {
    /// Enters the helper if new tokio sockets, timers and tasks would not work here.
    ///
    /// `for_future` says that they are likely, so that having no runtime at all counts too.
    /// `blocking` says that this thread's own scheduler will stand still.
    #[inline]
    pub(crate) fn if_needed(for_future: bool, blocking: bool) -> Option<Self> {
        match Handle::try_current() {
            Ok(current) => Self::unless_usable(current, for_future, blocking),
            // Entering would panic once tokio's thread-local has been destroyed.
            Err(missing) => (for_future && missing.is_missing_context()).then(|| Self::over(None)),
        }
    }

    fn unless_usable(current: Handle, for_future: bool, blocking: bool) -> Option<Self> {
        if HIDDEN.with(|hidden| hidden.borrow().as_ref().is_some_and(|it| it.0 == current.id())) {
            return None;
        }
        // Unless this thread is its running scheduler, nobody may be driving a current-thread one.
        let stands_still = current.runtime_flavor() == RuntimeFlavor::CurrentThread
            && (blocking || runtime::worker_index().is_none());
        // Once the pool is used up, no worker runs until some wait ends without the runtime's help.
        let stands_still = stands_still || (blocking && is_crowded());
        let unusable = || loop_of(&current).is_err_and(|error| error.kind() != ErrorKind::Io);
        (stands_still || (for_future && unusable())).then(|| Self::over(Some(current)))
    }

    fn over(origin: Option<Handle>) -> Self {
        Self(helper(origin.as_ref().map(Handle::id)).map(|handle| {
            // SAFETY: the guard borrows from the `Arc`'s contents, and is dropped before the `Arc`.
            let guard = unsafe { &*Arc::as_ptr(&handle) }.enter();
            let outer = HIDDEN.with(|hidden| hidden.replace(Some((handle.id(), origin))));
            Loan { _guard: guard, _handle: handle, outer }
        }))
    }

    /// If the helper is missing and this panic is tokio's complaint about that, the real cause.
    pub(crate) fn explain(&self, payload: &(dyn Any + Send)) -> Option<Error> {
        self.0.as_ref().err().filter(|_| panic_message(payload).contains("Tokio 1.x")).cloned()
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        drop(HIDDEN.with(|hidden| hidden.replace(self.outer.take())));
    }
}
