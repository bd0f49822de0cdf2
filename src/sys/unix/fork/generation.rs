//! Notices a fork without a system call.

use std::sync::atomic::{AtomicU32, Ordering};

static GENERATION: AtomicU32 = AtomicU32::new(0);

/// The process that some state was made in.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Process(pub(super) u32);

impl Process {
    #[inline]
    pub(crate) fn current() -> Self {
        super::handlers::install();
        Self(GENERATION.load(Ordering::Relaxed))
    }

    /// Changes in each child, once the crate has anything that a fork concerns.
    #[inline]
    pub(crate) fn generation() -> u32 {
        GENERATION.load(Ordering::Relaxed)
    }

    /// Whether we now run in a forked copy of that process. Async-signal-safe.
    #[inline]
    pub(crate) fn has_forked(self) -> bool {
        self.0 != GENERATION.load(Ordering::Relaxed)
    }

    /// Whether this process may have inherited anything from the crate.
    #[inline]
    pub(crate) fn is_a_fork() -> bool {
        Self(0).has_forked()
    }
}

impl Default for Process {
    fn default() -> Self {
        Self::current()
    }
}

/// For a new child.
pub(super) fn advance() {
    GENERATION.fetch_add(1, Ordering::Relaxed);
}
