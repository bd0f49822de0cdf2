//! Keeps the start of a command apart from forks, and from the reaping of any child.
//!
//! While a command starts, its ends of its pipes are open here, and a fork would keep them open. And
//! until its status has been subscribed to, nobody may take that.

use std::cell::Cell;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::global::Global;

/// A child gets a new one, because threads that it lacks may have been queued for its parent's.
static GATE: Global<Option<&'static RwLock<()>>> = Global::per_process();

thread_local!(static IS_INSIDE: Cell<bool> = const { Cell::new(false) });

/// Holds the gate, unless this thread did already.
pub(crate) struct Guard<T>(Option<T>);

pub(crate) type Exclusive = Guard<RwLockWriteGuard<'static, ()>>;

/// For the start of a command. Any number may be under way.
pub(crate) fn shared() -> Guard<RwLockReadGuard<'static, ()>> {
    enter(|gate| gate.read().unwrap_or_else(PoisonError::into_inner))
}

/// Waits until no command is starting, and lets none start.
pub(crate) fn exclusive() -> Exclusive {
    enter(|gate| gate.write().unwrap_or_else(PoisonError::into_inner))
}

fn enter<T>(lock: fn(&'static RwLock<()>) -> T) -> Guard<T> {
    let gate = || *GATE.lock().get_or_insert_with(|| Box::leak(Box::default()));
    Guard((!IS_INSIDE.replace(true)).then(|| lock(gate())))
}

/// Whether this thread holds the gate, so that a fork here is the crate's own.
pub(super) fn is_inside() -> bool {
    IS_INSIDE.get()
}

impl Exclusive {
    pub(super) fn release_in_child(mut self) {
        IS_INSIDE.set(false);
        std::mem::forget(self.0.take());
    }
}

impl<T> Drop for Guard<T> {
    fn drop(&mut self) {
        if self.0.take().is_some() {
            IS_INSIDE.set(false);
        }
    }
}
