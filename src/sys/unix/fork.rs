//! Notices a fork without a system call.

use std::sync::Once;
use std::sync::atomic::{AtomicU32, Ordering};

static GENERATION: AtomicU32 = AtomicU32::new(0);

/// The process that some state was made in.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Process(u32);

impl Process {
    pub(crate) fn current() -> Self {
        extern "C" fn in_child() {
            GENERATION.fetch_add(1, Ordering::Relaxed);
        }
        static HOOKED: Once = Once::new();
        HOOKED.call_once(|| {
            // SAFETY: the handler only updates an atomic, which is allowed right after a fork.
            unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
        });
        Self(GENERATION.load(Ordering::Relaxed))
    }

    /// Whether we now run in a forked copy of that process.
    #[inline]
    pub(crate) fn has_forked(self) -> bool {
        self.0 != GENERATION.load(Ordering::Relaxed)
    }
}

impl Default for Process {
    fn default() -> Self {
        Self::current()
    }
}
