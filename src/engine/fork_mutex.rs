//! Locks that do not wait for a holder which a fork has left behind.
//!
//! A forked child reaches state that another thread may have been changing. That thread does not exist
//! there and never unlocks, so the lock is *orphaned*, and its value is never used or dropped.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::error::Error;
use crate::sync::{Mutex, MutexGuard};
use crate::sys::fork::{Global, Process};

/// A fork waits for it, so no child finds a check or a replacement half done.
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
    #[inline(always)]
    pub(crate) fn new_with(make: impl FnOnce() -> T) -> Self {
        // This begins the counting of forks, if no loop has yet.
        Process::current();
        Self { checked: AtomicU32::new(Process::generation()), inner: Mutex::new(make()) }
    }

    /// Returns `None` if it is orphaned.
    #[inline(always)]
    pub(crate) fn lock(&self) -> Option<MutexGuard<'_, T>> {
        if self.is_orphaned() { None } else { Some(self.inner.lock()) }
    }

    #[inline(always)]
    pub(crate) fn is_orphaned(&self) -> bool {
        !self.is_checked() && !self.check()
    }

    #[inline(always)]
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

    #[inline]
    pub(crate) fn into_inner(self) -> T {
        self.inner.into_inner()
    }
}

/// A mutex whose value is replaced once it is orphaned, for state that its users cannot do without.
pub(crate) struct Replaceable<T> {
    own: ForkMutex<T>,
    replacement: OnceLock<Box<Self>>,
}

impl<T> Replaceable<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { own: ForkMutex::new(value), replacement: OnceLock::new() }
    }

    /// The mutex for this process. `replacement` makes its value, if need be.
    #[inline(always)]
    pub(crate) fn get_or(&self, replacement: impl Fn() -> T) -> &Mutex<T> {
        if self.own.is_checked() { &self.own.inner } else { self.after_fork(&replacement) }
    }

    #[cold]
    fn after_fork(&self, make: &dyn Fn() -> T) -> &Mutex<T> {
        if let Some(replacement) = self.replacement.get() {
            return replacement.after_fork(make);
        } else if !self.own.is_orphaned() {
            return &self.own.inner;
        }
        let (made, alone) = (Box::new(Self::new(make())), CHECKING.lock());
        let unneeded = self.replacement.set(made);
        drop((alone, unneeded));
        self.after_fork(make)
    }
}

impl<T: Default> Default for Replaceable<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

/// For whoever waits for the `thing` whose lock is orphaned.
#[cold]
pub(crate) fn orphaned(thing: &str) -> Error {
    Error::inherited(&format!("this {thing}, which another thread was using at the fork,"))
}
