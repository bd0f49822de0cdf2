//! The locks that the forking thread holds during a fork, so that the child finds them free.

use std::mem::{self, ManuallyDrop};
use std::sync::{Arc, Mutex, MutexGuard, TryLockError, Weak};
use std::time::{Duration, Instant};

use slab::Slab;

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

impl Lock for Mutex<()> {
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

/// Has `mutex` held at each fork from now on. Asking again changes nothing.
pub(super) fn enlist_for_good(mutex: &'static Mutex<()>) {
    let globals = &mut lock_static(&LOCKS).globals;
    if !globals.iter().any(|known| std::ptr::addr_eq(*known, mutex)) {
        globals.push(mutex);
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
        let mut locks = Vec::new();
        for (_, lock) in &list.enlisted {
            if let Some(owner) = lock.upgrade() {
                // SAFETY: `owners` keeps each alive and in place until `guards` has been emptied.
                locks.push(unsafe { &*Arc::as_ptr(&owner) });
                self.owners.push(owner);
            }
        }
        locks.extend_from_slice(&list.globals);
        for lock in locks {
            match try_for_a_while(lock, start) {
                Some(guard) => self.guards.push(guard),
                None if start.elapsed() > LIMIT => {}
                None => return false,
            }
        }
        true
    }

    /// Unlocks, and frees nothing: the program's allocator may not work in a child.
    pub(super) fn release_in_child(self) {
        let mut this = ManuallyDrop::new(self);
        while let Some(guard) = this.guards.pop() {
            // SAFETY: the box is given up, so its contents are dropped only here.
            unsafe { Box::into_raw(guard).drop_in_place() };
        }
        this.list = None;
        while let Some(owner) = this.owners.pop() {
            if Arc::strong_count(&owner) == 1 {
                mem::forget(owner);
            }
        }
    }
}

/// Tries for `lock` for one [`ATTEMPT`], in a fork that has begun at `start`.
fn try_for_a_while(lock: &dyn Lock, start: Instant) -> Option<Box<dyn Held + '_>> {
    let since = Instant::now();
    loop {
        let guard = lock.try_hold(start.elapsed() < PATIENCE);
        if guard.is_some() || since.elapsed() > ATTEMPT {
            return guard;
        }
        std::thread::yield_now();
    }
}
