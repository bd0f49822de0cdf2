//! Manual-reset events that live in this process's memory, so that any number can be waited for at once.
//!
//! Each has an odd number. Handles are multiples of four, so a poller can tell the two apart.

use std::sync::{Arc, Mutex, Weak};
use std::task::Waker;

use slab::Slab;

use super::fd::RawFd;
use crate::sync::lock_static;

static EVENTS: Mutex<Slab<Weak<Event>>> = Mutex::new(Slab::new());

/// Its wakers are the crate's own. They may be called under locks, so they take none but leaves.
pub(crate) struct Event {
    key: usize,
    state: Mutex<State>,
    cause: Option<Weak<dyn Cause>>,
}

#[derive(Default)]
struct State {
    is_set: bool,
    wakers: Slab<Option<Waker>>,
}

/// What sets an event, and looks for a reason only while somebody waits.
pub(super) trait Cause: Send + Sync {
    fn on_wait(self: Arc<Self>);
}

impl Event {
    pub(super) fn new(cause: Option<Weak<dyn Cause>>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            key: lock_static(&EVENTS).insert(this.clone()),
            state: Mutex::default(),
            cause,
        })
    }

    pub(super) fn number(&self) -> RawFd {
        (2 * self.key + 1) as RawFd
    }

    /// `None` for a socket's number.
    pub(super) fn find(number: RawFd) -> Option<Arc<Self>> {
        (number % 2 == 1).then(|| lock_static(&EVENTS).get(number as usize / 2)?.upgrade())?
    }

    pub(super) fn set(&self) {
        let mut state = lock_static(&self.state);
        state.is_set = true;
        let wakers: Vec<_> = state.wakers.iter_mut().filter_map(|(_, it)| it.take()).collect();
        drop(state);
        for waker in wakers {
            waker.wake();
        }
    }

    /// Returns whether it was set.
    pub(super) fn reset(&self) -> bool {
        std::mem::take(&mut lock_static(&self.state).is_set)
    }

    pub(super) fn is_set(&self) -> bool {
        lock_static(&self.state).is_set
    }

    pub(super) fn is_awaited(&self) -> bool {
        lock_static(&self.state).wakers.iter().any(|(_, waker)| waker.is_some())
    }
}

impl Drop for Event {
    fn drop(&mut self) {
        lock_static(&EVENTS).remove(self.key);
    }
}

/// One party's interest in an event.
pub(super) struct Waiter {
    pub(super) event: Arc<Event>,
    key: usize,
    pub(super) waker: Waker,
}

impl Waiter {
    pub(super) fn new(event: Arc<Event>, waker: Waker) -> Self {
        let key = lock_static(&event.state).wakers.insert(None);
        Self { event, key, waker }
    }

    /// Returns whether the event is set. If it is not, the waker is woken once, when that changes.
    pub(super) fn poll(&self) -> bool {
        let mut state = lock_static(&self.event.state);
        if state.is_set {
            return true;
        }
        state.wakers[self.key] = Some(self.waker.clone());
        drop(state);
        self.event.cause.as_ref().and_then(Weak::upgrade).into_iter().for_each(Cause::on_wait);
        false
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        lock_static(&self.event.state).wakers.remove(self.key);
    }
}
