//! The helper: a loop that a thread always serves, and with tokio the runtime of that loop.
//!
//! What a `Blocking` call creates lives there, so that it goes on between calls.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crate::engine::Core;
use crate::engine::thread::{self, How};
use crate::error::Result;
use crate::fork::PerProcess;
use crate::host::HelperRuntime;

/// The helper that a value was made in. A forked child does not have its threads.
#[derive(Clone)]
pub(crate) struct Helper(PerProcess<HelperRuntime>);

// A loop runs no foreign code under its lock, so no panic leaves it half changed.
impl UnwindSafe for Helper {}
impl RefUnwindSafe for Helper {}

impl Helper {
    /// The process's helper, which starts on first use.
    pub(crate) fn shared() -> Result<Self> {
        Ok(Self(PerProcess::new(HelperRuntime::shared()?)))
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn named(handle: tokio::runtime::Handle) -> Result<Self> {
        Ok(Self(PerProcess::new(HelperRuntime::named(handle)?)))
    }

    /// `None` in a forked child.
    pub(crate) fn runtime(&self) -> Option<&HelperRuntime> {
        self.0.get()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.runtime().is_none_or(|runtime| runtime.named && !runtime.core.is_driven())
    }

    /// The runtime for one more call on the value.
    pub(super) fn for_a_call(&self) -> Result<HelperRuntime> {
        let runtime = self.0.try_get("this value, with its connections and its runtime,")?;
        let closed = if runtime.core.is_driven() { None } else { runtime.core.closed() };
        match closed {
            None => Ok(runtime.clone()),
            Some(closed) if runtime.named => Err(closed),
            // The crate's own helper takes over from a supplied one.
            Some(_) => HelperRuntime::shared(),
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
