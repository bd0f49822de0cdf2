//! A helper: a loop that is served whoever calls, and with tokio the runtime of that loop.
//!
//! What a `Blocking` call creates lives there, so that it outlasts the caller's runtime.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

#[cfg(feature = "tokio")]
use super::dedicated::Shutdown;
use crate::engine::Core;
use crate::engine::thread::{self, How};
use crate::error::Result;
use crate::fork::PerProcess;
use crate::host::HelperRuntime;

/// The helper that a value was made in. A forked child does not have its threads.
#[derive(Clone)]
pub(crate) struct Helper(PerProcess<Arc<Parts>>);

/// The fields drop in order.
struct Parts {
    runtime: HelperRuntime,
    #[cfg(feature = "tokio")]
    shutdown: Option<Shutdown>,
}

// A loop runs no foreign code under its lock, so no panic leaves it half changed.
impl UnwindSafe for Helper {}
impl RefUnwindSafe for Helper {}

impl Helper {
    pub(crate) fn of(runtime: HelperRuntime) -> Self {
        Self(PerProcess::new(Arc::new(Parts {
            runtime,
            #[cfg(feature = "tokio")]
            shutdown: None,
        })))
    }

    /// The process's helper, which starts on first use.
    pub(crate) fn shared() -> Result<Self> {
        HelperRuntime::shared().map(Self::of)
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn named(handle: tokio::runtime::Handle) -> Result<Self> {
        HelperRuntime::named(handle).map(Self::of)
    }

    /// A new runtime, which ends with the last clone of the result.
    #[cfg(feature = "tokio")]
    pub(crate) fn dedicated(site: crate::error::Site) -> Result<Self> {
        let (runtime, ended) = crate::host::Dedicated::start()?;
        let shutdown = Shutdown { core: runtime.core.clone(), ended, site };
        Ok(Self(PerProcess::new(Arc::new(Parts { runtime, shutdown: Some(shutdown) }))))
    }

    /// `None` in a forked child.
    pub(crate) fn runtime(&self) -> Option<&HelperRuntime> {
        self.0.get().map(|parts| &parts.runtime)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.runtime().is_none_or(|runtime| runtime.named && !runtime.core.is_driven())
    }

    /// Drops it after a wait that has been given up. If that ends a dedicated runtime, another thread
    /// waits for its blocking jobs, since one of those may be why the wait has taken too long.
    #[cold]
    pub(crate) fn abandon(self) {
        #[cfg(feature = "tokio")]
        if self.0.get().is_some_and(|it| it.shutdown.is_some() && Arc::strong_count(it) == 1) {
            // If there is no thread to be had, the job is dropped here.
            let _ = crate::threads::pool::spawn(Box::new(move || drop(self)));
        }
    }

    /// Whether the caller is a task of this dedicated runtime, which therefore stands still.
    #[inline]
    pub(crate) fn is_frozen(&self) -> bool {
        self.runtime().is_some_and(HelperRuntime::is_frozen)
    }

    /// The runtime for one more call on the value.
    pub(crate) fn for_a_call(&self) -> Result<HelperRuntime> {
        let runtime = &self.0.try_get("this value, with its connections and its runtime,")?.runtime;
        let closed = if runtime.core.is_driven() { None } else { runtime.core.closed() };
        match closed {
            None if !runtime.is_frozen() => Ok(runtime.clone()),
            Some(closed) if runtime.named => Err(closed),
            // The crate's own helper takes over from a supplied one that has ended, and from a frozen one.
            _ => HelperRuntime::shared(),
        }
    }
}

/// The current loop, if a wait has made it so as its helper's.
pub(super) fn entered_helper() -> Option<Arc<Core>> {
    thread::with(|context| {
        context.entered.borrow().last().filter(|it| it.is_helper()).map(|it| it.core.clone())
    })
}

/// Returns whether the innermost call on a helper had not been reported. The waits that are nested
/// in one call, and the calls around it, share one report.
pub(super) fn mark_reported() -> bool {
    const REPORTED: How = How::Helper { reported: true };
    thread::with(|context| {
        let mut is_first = true;
        for entry in context.entered.borrow_mut().iter_mut().filter(|entry| entry.is_helper()) {
            is_first &= std::mem::replace(&mut entry.how, REPORTED) != REPORTED;
        }
        is_first
    })
}
