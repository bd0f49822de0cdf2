//! Gives the program's code a runtime that works, for the length of a wait or of a `Drop`.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

#[cfg(feature = "fiber")]
use super::fiber::coroutine::FiberRuntime;
use super::helper::Helper;
use super::mode::can_suspend;
use crate::engine::Core;
use crate::engine::thread::{self, Entered, How};
use crate::error::{Error, Result};
use crate::host::{self, EnteredRuntime, HelperRuntime};

/// Whose code a wait runs, which decides whether it needs a tokio runtime that works.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum UserCode {
    /// Only the crate's own code.
    None,
    /// A capture's block, which may spawn on the runtime around it.
    Block,
    /// Any future.
    Future,
}

/// The fields drop in order, which is the reverse of how they were made.
pub(crate) struct RuntimeGuard {
    entered: Option<EnteredRuntime>,
    /// Takes the place of `entered` in a fiber, which must leave the runtime whenever it suspends.
    #[cfg(feature = "fiber")]
    in_fiber: Option<FiberRuntime>,
    helper: Option<Box<EnteredHelper>>,
}

/// Keeps a helper's loop current.
pub(super) struct EnteredHelper {
    _entered: Entered,
    runtime: HelperRuntime,
    /// Whether a dedicated runtime must run once more after this.
    is_owed_a_round: Cell<bool>,
}

impl EnteredHelper {
    /// Boxed, so that the waits without one stay small.
    pub(super) fn new(runtime: HelperRuntime) -> Box<Self> {
        #[cfg(feature = "tokio")]
        runtime.dedicated.as_ref().inspect(|dedicated| dedicated.begin_use());
        let entered = thread::enter(&runtime.core, How::Helper { reported: false });
        Box::new(Self { _entered: entered, runtime, is_owed_a_round: Cell::new(false) })
    }
}

impl RuntimeGuard {
    /// Enters the runtime of `helper`. Without one, it enters the process's helper runtime, but only
    /// where `code` would have no runtime that works.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn enter(helper: Option<Box<EnteredHelper>>, code: UserCode) -> Self {
        let (runtime, suspends) = (helper.as_ref().map(|it| &it.runtime), can_suspend());
        Self {
            entered: match runtime {
                _ if suspends => None,
                Some(runtime) => Some(EnteredRuntime::helper(runtime)),
                None if code == UserCode::None => None,
                None => EnteredRuntime::if_needed(code == UserCode::Future, true),
            },
            #[cfg(feature = "fiber")]
            in_fiber: (suspends && (runtime.is_some() || code == UserCode::Future))
                .then(|| FiberRuntime::begin(runtime)),
            helper,
        }
    }

    /// For a value's `Drop` or `Clone`, which cannot fail as a call does.
    pub(crate) fn for_a_value(helper: Option<&Helper>) -> Self {
        // A runtime that has shut down still takes spawns, and drops them.
        let usable =
            |helper: &Helper| helper.for_a_call().ok().or_else(|| helper.runtime().cloned());
        Self::enter(helper.and_then(usable).map(EnteredHelper::new), UserCode::Future)
    }

    /// The loop of the helper that it has entered.
    pub(super) fn helper_loop(&self) -> Option<&Arc<Core>> {
        self.helper.as_ref().map(|entered| &entered.runtime.core)
    }

    /// Says whether the code that has run may have left work for tasks which no wait has run since.
    #[inline]
    pub(super) fn set_owed_a_round(&self, is_owed: bool) {
        self.helper.as_ref().inspect(|helper| helper.is_owed_a_round.set(is_owed));
    }

    /// Runs `action`, and turns a panic for want of a runtime into the error that says why.
    /// `polls` says that it polls a future.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn catch<R>(&self, polls: bool, action: impl FnOnce() -> R) -> Result<R> {
        catch_unwind(AssertUnwindSafe(action)).map_err(|payload| self.explain(payload, polls))
    }

    #[cold]
    fn explain(&self, payload: Box<dyn Any + Send>, polled: bool) -> Error {
        let failure = self.entered.as_ref().and_then(EnteredRuntime::failure);
        #[cfg(feature = "fiber")]
        let failure = failure.or_else(|| self.in_fiber.as_ref()?.failure());
        host::explain_panic(&*payload, failure, polled).unwrap_or_else(|| resume_unwind(payload))
    }
}

#[cfg(feature = "tokio")]
impl Drop for RuntimeGuard {
    /// Comes before the fields', because a thread may drive a runtime only while it has entered it.
    #[inline]
    fn drop(&mut self) {
        if let Some(helper) = &self.helper
            && let Some(dedicated) = &helper.runtime.dedicated
        {
            dedicated.end_use(helper.is_owed_a_round.get(), &|| {
                super::block::drive::Runtimes::one_round(dedicated)
            });
        }
    }
}

/// Runs `drop` where a wait in `helper` would have polled what it drops.
pub(crate) fn drop_in_runtime(helper: Option<&Helper>, drop: impl FnOnce()) {
    let dropped = {
        let runtime = RuntimeGuard::for_a_value(helper);
        runtime.set_owed_a_round(true);
        runtime.catch(false, drop)
    };
    dropped.unwrap_or_else(host::report);
}
