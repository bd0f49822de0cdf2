//! A mutex for a `static`, which a forked child can use.

use std::cell::UnsafeCell;
use std::mem;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock};

use super::generation::Process;
use super::locks::enlist_for_good;
use crate::sync::lock_static;

/// The forking thread holds its lock during each fork, so the child finds the value whole.
pub(crate) struct Global<T> {
    lock: RawLock,
    value: UnsafeCell<T>,
    /// Makes the value anew in a forked child.
    fresh: Option<fn() -> T>,
}

// SAFETY: `value` is only reached through a guard, which holds `lock`.
unsafe impl<T: Send> Sync for Global<T> {}

/// The part that does not depend on the value's type, and so is compiled only once.
struct RawLock {
    mutex: Mutex<()>,
    /// The process that has locked it last.
    user: AtomicU32,
}

const NOBODY: u32 = u32::MAX;

impl RawLock {
    const fn new() -> Self {
        Self { mutex: Mutex::new(()), user: AtomicU32::new(NOBODY) }
    }

    /// Also returns whether another process has locked it last.
    fn lock(&'static self) -> (MutexGuard<'static, ()>, bool) {
        let current = Process::current().0;
        if self.user.load(Ordering::Acquire) == NOBODY {
            enlist_for_good(&self.mutex);
        }
        let locked = lock_static(&self.mutex);
        let last = self.user.load(Ordering::Relaxed);
        self.user.store(current, Ordering::Release);
        (locked, last != current && last != NOBODY)
    }
}

impl<T: Send> Global<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self { lock: RawLock::new(), value: UnsafeCell::new(value), fresh: None }
    }

    pub(crate) fn lock(&'static self) -> GlobalGuard<T> {
        let (locked, is_inherited) = self.lock.lock();
        let mut guard = GlobalGuard { _locked: locked, value: &self.value };
        if let (true, Some(fresh)) = (is_inherited, self.fresh) {
            mem::forget(mem::replace(&mut *guard, fresh()));
        }
        guard
    }

    /// Locks it if it is free and holds this process's value. It allocates nothing.
    pub(super) fn try_lock(&'static self) -> Option<GlobalGuard<T>> {
        let locked = self.lock.mutex.try_lock().ok()?;
        let is_ours = !Process(self.lock.user.load(Ordering::Acquire)).has_forked();
        is_ours.then_some(GlobalGuard { _locked: locked, value: &self.value })
    }
}

impl<T: Send> Global<Option<T>> {
    /// One that is empty again in a forked child. The parent's value is never dropped there.
    pub(crate) const fn per_process() -> Self {
        Self { lock: RawLock::new(), value: UnsafeCell::new(None), fresh: Some(|| None) }
    }
}

/// As `OnceLock::get_or_init`, except that no fork finds the cell half filled, which would make the
/// child wait for ever. Threads that come at the same time may each call `make`.
#[inline]
pub(crate) fn get_or_init<T>(cell: &OnceLock<T>, make: impl FnOnce() -> T) -> &T {
    match cell.get() {
        Some(value) => value,
        None => fill(cell, make()),
    }
}

#[cold]
fn fill<T>(cell: &OnceLock<T>, made: T) -> &T {
    static FILLING: Global<()> = Global::new(());
    // If another thread is first, this is dropped after the lock.
    let mut made = Some(made);
    let _no_fork = FILLING.lock();
    cell.get_or_init(|| made.take().expect("the cell is filled once"))
}

/// Access to the value of a [`Global`] that is locked.
pub(crate) struct GlobalGuard<T: 'static> {
    _locked: MutexGuard<'static, ()>,
    value: &'static UnsafeCell<T>,
}

impl<T> Deref for GlobalGuard<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard holds the value's lock.
        unsafe { &*self.value.get() }
    }
}

impl<T> DerefMut for GlobalGuard<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the value's lock, and is borrowed uniquely.
        unsafe { &mut *self.value.get() }
    }
}
