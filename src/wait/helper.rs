//! The owner of what a `Blocking` call creates: a loop that is always served, and its runtime.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crate::engine::Core;
use crate::engine::thread::{self, How};
use crate::error::{Error, Result};
use crate::host::HelperRuntime;

#[derive(Clone)]
pub(crate) struct Helper {
    pub(super) runtime: HelperRuntime,
}

// A loop runs no foreign code under its lock, so no panic leaves it half changed.
impl UnwindSafe for Helper {}
impl RefUnwindSafe for Helper {}

impl Helper {
    /// The process's helper, which starts on first use.
    pub(crate) fn shared() -> Result<Self> {
        #[cfg(feature = "tokio")]
        let runtime = HelperRuntime::shared()?;
        #[cfg(not(feature = "tokio"))]
        let runtime = HelperRuntime { core: super::helper_thread::shared_loop()?, named: false };
        Ok(Self { runtime })
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn named(handle: tokio::runtime::Handle) -> Result<Self> {
        Ok(Self { runtime: HelperRuntime::named(handle)? })
    }

    /// The helper for one more call on a value that was made in this one.
    pub(crate) fn for_a_call(&self) -> Result<Self> {
        if self.is_inherited() {
            Err(Error::inherited("this value, with its connections and its runtime,"))
        } else if let Some(closed) = self.closed() {
            // The crate's own helper takes over from a supplied one.
            if self.runtime.named { Err(closed) } else { Self::shared() }
        } else {
            Ok(self.clone())
        }
    }

    /// Whether this process is a fork of the one that the helper runs in.
    pub(crate) fn is_inherited(&self) -> bool {
        self.runtime.core.is_inherited()
    }

    /// Why it does not run any more.
    fn closed(&self) -> Option<Error> {
        let core = &self.runtime.core;
        if core.is_driven() { None } else { core.closed() }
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
