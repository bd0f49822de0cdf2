//! A lock that can tell when its holder has been left behind by a fork.
//!
//! A child's loop drops the parent's jobs and goes on with its callbacks, and so reaches state that
//! another thread may have been changing. That thread does not exist there, and never unlocks.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::sync::{Mutex, MutexGuard};
use crate::sys::fork::{Global, Process};

pub(crate) struct ForkMutex<T> {
    inner: Mutex<T>,
    /// The generation of the last process in which it has been seen free.
    checked: AtomicU32,
}

impl<T> ForkMutex<T> {
    #[inline]
    pub(crate) fn new(value: T) -> Self {
        Self { inner: Mutex::new(value), checked: AtomicU32::new(Process::generation()) }
    }

    #[inline(always)]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        // Each holder must have asked, or it would be taken for the parent's.
        self.is_orphaned();
        self.inner.lock()
    }

    /// Whether another thread held it at a fork, so that `lock` would never return.
    #[inline(always)]
    pub(crate) fn is_orphaned(&self) -> bool {
        self.checked.load(Ordering::Acquire) != Process::generation() && !self.check()
    }

    #[cold]
    fn check(&self) -> bool {
        static CHECKING: Global<()> = Global::new(());
        let (_alone, now) = (CHECKING.lock(), Process::generation());
        let is_free =
            self.checked.load(Ordering::Relaxed) == now || self.inner.try_lock().is_some();
        if is_free {
            self.checked.store(now, Ordering::Release);
        }
        is_free
    }

    #[inline]
    pub(crate) fn into_inner(self) -> T {
        self.inner.into_inner()
    }
}

impl<T: Default> Default for ForkMutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}
