//! A lock that does not wait for a holder which a fork has left behind.
//!
//! There are too many condvars and streams for the forking thread to lock them all. So a child may find
//! one locked by a thread that it does not have. That lock is *orphaned*: it is never released, and its
//! value, which may be half changed, is never used or dropped.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::error::Error;
use crate::sync::{Mutex, MutexGuard};
use crate::sys::fork::{Global, Process, get_or_init};

/// A fork waits for this lock, so no child finds a check half done.
static CHECKING: Global<()> = Global::new(());

/// A mutex that refuses once it is orphaned.
pub(crate) struct ForkMutex<T> {
    inner: Mutex<T>,
    /// The generation of the last process in which it has been seen free.
    checked: AtomicU32,
}

impl<T> ForkMutex<T> {
    #[inline]
    pub(crate) fn new(value: T) -> Self {
        Self::new_with(|| value)
    }

    /// Makes the value in place, where `new` would have to copy it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new_with(make: impl FnOnce() -> T) -> Self {
        // This begins the counting of forks, if no loop has yet.
        Process::current();
        Self { checked: AtomicU32::new(Process::generation()), inner: Mutex::new(make()) }
    }

    /// Returns `None` if it is orphaned.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock(&self) -> Option<MutexGuard<'_, T>> {
        if self.is_orphaned() { None } else { Some(self.inner.lock()) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn is_orphaned(&self) -> bool {
        !self.is_checked() && !self.check()
    }

    #[inline]
    pub(crate) fn into_inner(self) -> T {
        self.inner.into_inner()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_checked(&self) -> bool {
        self.checked.load(Ordering::Acquire) == Process::generation()
    }

    /// Nobody in this process locks it before this has succeeded, so a holder must be the parent's.
    #[cold]
    fn check(&self) -> bool {
        let _alone = CHECKING.lock();
        let is_free = self.is_checked() || self.inner.try_lock().is_some();
        if is_free {
            self.checked.store(Process::generation(), Ordering::Release);
        }
        is_free
    }
}

/// A [`ForkMutex`] with room for another, for state that its users cannot do without. That room would
/// make every condvar slower, so the plain one does not have it.
pub(crate) struct Replaceable<T> {
    original: ForkMutex<T>,
    replacement: OnceLock<Box<Self>>,
}

impl<T> Replaceable<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { original: ForkMutex::new(value), replacement: OnceLock::new() }
    }

    /// The mutex to lock in this process. If the original is orphaned, `replacement` makes its value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn or_replace(&self, replacement: impl Fn() -> T) -> &Mutex<T> {
        if self.original.is_checked() {
            &self.original.inner
        } else {
            self.after_fork(&replacement)
        }
    }

    #[cold]
    fn after_fork(&self, make: &dyn Fn() -> T) -> &Mutex<T> {
        if self.replacement.get().is_none() && !self.original.is_orphaned() {
            return &self.original.inner;
        }
        get_or_init(&self.replacement, || Box::new(Self::new(make()))).after_fork(make)
    }
}

impl<T: Default> Default for Replaceable<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

/// The error for whoever waits for the `thing` whose lock is orphaned.
#[cold]
pub(crate) fn orphaned(thing: &str) -> Error {
    Error::inherited(&format!("this {thing}, which another thread was using at the fork,"))
}
