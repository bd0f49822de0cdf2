//! The futures inside combinators that count on this thread's wait to serve their loops.
//!
//! A combinator polls only the futures that were woken. If it goes on to another executor, the others
//! would never find out that nobody serves them. So one is woken whenever that may happen next: when one
//! of our futures ends, and when the wait does. If it finds itself outside the wait, it wakes the rest.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::{Arc, Weak};
use std::task::Waker;

use crate::engine::thread;
use crate::fork::ForkMutex;
use crate::host;
use crate::sync::MutexGuard;

/// The wakers that have not been used, in the order in which their futures came.
type Wakers = ForkMutex<BTreeMap<u64, Waker>>;

thread_local!(static WAKERS: RefCell<Weak<Wakers>> = const { RefCell::new(Weak::new()) });

pub(super) struct Dependent {
    wakers: Arc<Wakers>,
    key: u64,
}

impl Dependent {
    pub(super) fn new() -> Self {
        let wakers = this_threads().unwrap_or_default();
        let _ = WAKERS.try_with(|known| known.replace(Arc::downgrade(&wakers)));
        Self { wakers, key: thread::with(thread::Context::fresh) }
    }

    pub(super) fn is_on_this_thread(&self) -> bool {
        this_threads().is_none_or(|wakers| Arc::ptr_eq(&wakers, &self.wakers))
    }

    pub(super) fn was_woken(&self) -> bool {
        !lock(&self.wakers).contains_key(&self.key)
    }

    pub(super) fn set_waker(&self, waker: Waker) {
        let old = lock(&self.wakers).insert(self.key, waker);
        drop(old);
    }

    /// For a future that no wait polls any more.
    pub(super) fn wake_the_rest(self) {
        let mut all = std::mem::take(&mut *lock(&self.wakers));
        all.remove(&self.key);
        all.into_values().for_each(wake);
    }
}

impl Drop for Dependent {
    fn drop(&mut self) {
        let own = lock(&self.wakers).remove(&self.key);
        drop(own);
        wake_latest(&self.wakers);
    }
}

fn lock(wakers: &Wakers) -> MutexGuard<'_, BTreeMap<u64, Waker>> {
    wakers.or_replace(BTreeMap::new).lock()
}

#[inline]
fn this_threads() -> Option<Arc<Wakers>> {
    WAKERS.try_with(|wakers| wakers.borrow().upgrade()).ok()?
}

/// For the end of a wait, or of one of the crate's futures that it polls.
#[inline]
pub(in crate::wait) fn wake_a_dependent() {
    this_threads().inspect(|wakers| wake_latest(wakers));
}

fn wake_latest(wakers: &Wakers) {
    let latest = lock(wakers).pop_last();
    latest.into_iter().for_each(|(_, waker)| wake(waker));
}

fn wake(waker: Waker) {
    host::guarded("a waker", Location::caller(), || waker.wake());
}
