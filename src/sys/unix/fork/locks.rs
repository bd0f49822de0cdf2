//! The locks that the forking thread holds during a fork, so that the child finds them free.

use std::mem::{self, ManuallyDrop};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, TryLockError, Weak};
use std::time::{Duration, Instant};

use slab::Slab;

use super::generation::Process;
use crate::sync::lock_static;

/// How long a fork waits for the callbacks that other threads are in.
const PATIENCE: Duration = Duration::from_millis(5);
/// How long it tries for one lock before it lets go of the others, which that one's holder may want.
const ATTEMPT: Duration = Duration::from_millis(1);
/// After this it goes on without the locks that it cannot get, as when a signal handler forks.
const LIMIT: Duration = Duration::from_secs(2);

/// A guard of any type.
pub(crate) trait Held {}

impl<T> Held for T {}

pub(crate) trait Lock: Send + Sync {
    /// Takes the lock if it is free. While `is_patient`, it may refuse a moment that is awkward.
    fn try_hold(&self, is_patient: bool) -> Option<Box<dyn Held + '_>>;
}

impl<T: Send> Lock for Mutex<T> {
    fn try_hold(&self, _: bool) -> Option<Box<dyn Held + '_>> {
        let guard = self.try_lock();
        (!matches!(guard, Err(TryLockError::WouldBlock))).then(|| Box::new(guard) as _)
    }
}

struct Locks {
    globals: Vec<&'static dyn Lock>,
    enlisted: Slab<Weak<dyn Lock>>,
}

static LOCKS: Mutex<Locks> = Mutex::new(Locks { globals: Vec::new(), enlisted: Slab::new() });

/// Has a lock held at each fork, until this is dropped.
pub(crate) struct Enlisted(usize);

impl Enlisted {
    pub(crate) fn new(lock: Weak<impl Lock + 'static>) -> Self {
        super::handlers::install();
        Self(lock_static(&LOCKS).enlisted.insert(lock))
    }
}

impl Drop for Enlisted {
    fn drop(&mut self) {
        lock_static(&LOCKS).enlisted.remove(self.0);
    }
}

/// A mutex for a `static`, which a forked child can use.
pub(crate) struct Global<T> {
    mutex: Mutex<T>,
    /// The process that has locked it last.
    user: AtomicU32,
    fresh: Option<fn() -> T>,
}

const NOBODY: u32 = u32::MAX;

impl<T: Send> Global<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self { mutex: Mutex::new(value), user: AtomicU32::new(NOBODY), fresh: None }
    }

    pub(crate) fn lock(&'static self) -> MutexGuard<'static, T> {
        let current = Process::current().0;
        if self.user.load(Ordering::Acquire) == NOBODY {
            enlist_global(&self.mutex, &self.user, current);
        }
        let mut guard = lock_static(&self.mutex);
        if let Some(fresh) = self.fresh
            && self.user.swap(current, Ordering::AcqRel) != current
        {
            mem::forget(mem::replace(&mut *guard, fresh()));
        }
        guard
    }

    /// Locks it if it is free and holds this process's value. It allocates nothing.
    pub(super) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.mutex
            .try_lock()
            .ok()
            .filter(|_| !Process(self.user.load(Ordering::Acquire)).has_forked())
    }
}

/// Has each fork hold `mutex`, and makes `current` its first `user`, unless another thread has.
#[cold]
fn enlist_global(mutex: &'static dyn Lock, user: &AtomicU32, current: u32) {
    let mut locks = lock_static(&LOCKS);
    if user.load(Ordering::Relaxed) == NOBODY {
        locks.globals.push(mutex);
        user.store(current, Ordering::Release);
    }
}

impl<T: Send> Global<Option<T>> {
    /// One that is empty again in a forked child. The parent's value is never dropped there.
    pub(crate) const fn per_process() -> Self {
        Self { mutex: Mutex::new(None), user: AtomicU32::new(NOBODY), fresh: Some(|| None) }
    }
}

/// The fields drop in order: dropping an owner may take any of the locks.
#[derive(Default)]
pub(super) struct Holding {
    guards: Vec<Box<dyn Held>>,
    list: Option<MutexGuard<'static, Locks>>,
    owners: Vec<Arc<dyn Lock>>,
}

impl Holding {
    /// Takes every lock. They have no order, so it starts afresh whenever one keeps it waiting.
    pub(super) fn all() -> Self {
        let (start, mut holding) = (Instant::now(), Self::default());
        while !holding.attempt(start) {
            holding = Self::default();
            std::thread::sleep(ATTEMPT / 10);
        }
        holding
    }

    fn attempt(&mut self, start: Instant) -> bool {
        let list = self.list.insert(lock_static(&LOCKS));
        self.owners.extend(list.enlisted.iter().filter_map(|(_, lock)| lock.upgrade()));
        // SAFETY: `owners` keeps each alive and in place until `guards` has been emptied.
        let enlisted = self.owners.iter().map(|owner| unsafe { &*Arc::as_ptr(owner) });
        enlisted.chain(list.globals.iter().copied()).all(|lock| {
            let since = Instant::now();
            loop {
                if let Some(guard) = lock.try_hold(start.elapsed() < PATIENCE) {
                    self.guards.push(guard);
                    return true;
                } else if since.elapsed() > ATTEMPT {
                    return start.elapsed() > LIMIT;
                }
                std::thread::yield_now();
            }
        })
    }

    /// Unlocks, and frees nothing: the program's allocator may not work in a child.
    pub(super) fn release_in_child(self) {
        let mut this = ManuallyDrop::new(self);
        for guard in this.guards.drain(..) {
            // SAFETY: the box is given up, so its contents are dropped only here.
            unsafe { Box::into_raw(guard).drop_in_place() };
        }
        this.list = None;
        this.owners.drain(..).filter(|owner| Arc::strong_count(owner) == 1).for_each(mem::forget);
    }
}
