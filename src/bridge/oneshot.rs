//! What a condvar's senders and receivers share.
//!
//! The outcome leaves `Empty` once, under the lock, and whoever makes it leave then tells everybody.
//! If a fork has orphaned the lock, the child's senders find it closed, and its receivers get an error.
//! No user code runs under the lock: not a waker's, and not the value's `Clone` or `Drop`.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Poll, Waker};

use slab::Slab;

use super::counted::Counted;
use crate::error::{Error, ErrorKind, Result, Site};
use crate::fork::{ForkMutex, orphaned};
use crate::host::guarded;
use crate::sync::{AtomicBool, MutexGuard, lock_static};

/// Names a receiver. Clones have an index into `Extras::wakers`.
pub(super) type Key = usize;
pub(super) const ORIGINAL: Key = usize::MAX;

pub(super) type Callback<T> = Box<dyn FnOnce(Result<T>, Timing) + Send>;

/// When a callback is called.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Timing {
    /// Inside `on_ready`, because the result was there.
    AtOnce,
    /// By whoever has sent the result.
    Later,
}

pub(super) struct Oneshot<T> {
    state: ForkMutex<State<T>>,
    /// Set, under the lock, as the outcome leaves `Empty`. Senders need no counting after that.
    decided: AtomicBool,
    pub(super) site: Site,
}

struct State<T> {
    outcome: Outcome<T>,
    senders: usize,
    /// Those that have not had their result, callbacks included.
    receivers: usize,
    waker: Option<Waker>,
    extras: Option<Box<Extras<T>>>,
}

enum Outcome<T> {
    Empty,
    Ready(Result<T>),
    /// Behind a lock of its own, since `T` need not be `Sync`.
    Shared(Arc<std::sync::Mutex<Result<T>>>, fn(&T) -> T),
    Taken,
}

struct Extras<T> {
    wakers: Slab<Option<Waker>>,
    /// Each under its number, in order. One that is taken back leaves a gap for a while.
    callbacks: Vec<(u64, Option<Callback<T>>)>,
    gaps: usize,
    next_number: u64,
    clone: Option<fn(&T) -> T>,
    /// A guard has taken the last receiver away.
    is_cancelled: bool,
}

impl<T> State<T> {
    #[inline]
    fn is_empty(&self) -> bool {
        matches!(self.outcome, Outcome::Empty)
    }

    fn extras(&mut self) -> &mut Extras<T> {
        self.extras.get_or_insert_with(|| {
            let (wakers, callbacks) = Default::default();
            Box::new(Extras {
                wakers,
                callbacks,
                gaps: 0,
                next_number: 0,
                clone: None,
                is_cancelled: false,
            })
        })
    }

    #[inline]
    fn waker(&mut self, key: Key) -> &mut Option<Waker> {
        if key == ORIGINAL { &mut self.waker } else { &mut self.extras().wakers[key] }
    }

    #[inline]
    fn forget(&mut self, key: Key) -> Option<Waker> {
        if key == ORIGINAL { self.waker.take() } else { self.extras().wakers.remove(key) }
    }

    /// One receiver's share of the outcome.
    #[inline]
    fn share(&mut self) -> Outcome<T> {
        self.receivers -= 1;
        let outcome = std::mem::replace(&mut self.outcome, Outcome::Taken);
        if self.receivers == 0 { outcome } else { self.split(outcome) }
    }

    fn split(&mut self, outcome: Outcome<T>) -> Outcome<T> {
        let (shared, clone) = match (outcome, self.extras().clone) {
            (Outcome::Ready(result), Some(clone)) => (Arc::new(result.into()), clone),
            (Outcome::Shared(shared, clone), _) => (shared, clone),
            _ => unreachable!("a second receiver is a clone, and gets only what has been sent"),
        };
        self.outcome = Outcome::Shared(shared.clone(), clone);
        Outcome::Shared(shared, clone)
    }
}

impl<T> Outcome<T> {
    #[inline]
    fn into_result(self) -> Result<T> {
        match self {
            Self::Ready(result) => result,
            Self::Shared(shared, clone) => match Arc::try_unwrap(shared) {
                Ok(last) => last.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner),
                Err(shared) => lock_static(&shared).as_ref().map(clone).map_err(Error::clone),
            },
            Self::Empty | Self::Taken => unreachable!("each receiver gets one share of a result"),
        }
    }
}

fn take_wakers(original: Option<Waker>, clones: &mut Slab<Option<Waker>>) -> Vec<Waker> {
    let mut wakers = Vec::new();
    wakers.extend(original);
    for (_, waker) in clones {
        wakers.extend(waker.take());
    }
    wakers
}

#[inline]
fn wake(waker: Waker, site: Site) {
    guarded("a waker", site, || waker.wake());
}

impl<T> Oneshot<T> {
    #[inline]
    pub(super) fn new(site: Site) -> Self {
        let state = || State {
            outcome: Outcome::Empty,
            senders: 1,
            receivers: 1,
            waker: None,
            extras: None,
        };
        Self { state: ForkMutex::new_with(state), decided: AtomicBool::new(false), site }
    }

    /// Hands the result back if there is one already, or nobody to receive it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn complete(&self, result: Result<T>) -> Option<Result<T>> {
        let Some(state) = self.lock_if_open() else { return Some(result) };
        self.publish(state, result);
        None
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn lock_if_open(&self) -> Option<MutexGuard<'_, State<T>>> {
        self.state.lock().filter(|state| state.is_empty() && state.receivers > 0)
    }

    fn orphaned(&self) -> Error {
        orphaned("condvar").with_location(self.site)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn publish(&self, mut state: MutexGuard<'_, State<T>>, result: Result<T>) {
        // The old value is `Empty`, and forgetting it spares a call to drop nothing.
        std::mem::forget(std::mem::replace(&mut state.outcome, Outcome::Ready(result)));
        self.decided.store(true, Ordering::Release);
        if state.extras.is_some() {
            return self.tell_all(state);
        }
        let waker = state.waker.take();
        drop(state);
        if let Some(waker) = waker {
            wake(waker, self.site);
        }
    }

    /// Fails it in a forked child, unless the result had come before the fork.
    pub(super) fn leave_to_parent(&self) {
        if !self.is_ready() {
            self.complete(Err(Error::inherited("this job").with_location(self.site)));
        }
    }

    #[inline(never)]
    fn tell_all(&self, mut state: MutexGuard<'_, State<T>>) {
        let wakers = take_wakers(state.waker.take(), &mut state.extras().wakers);
        let mut calls = Vec::new();
        for (_, callback) in std::mem::take(&mut state.extras().callbacks) {
            if let Some(callback) = callback {
                calls.push((callback, state.share()));
            }
        }
        drop(state);
        for waker in wakers {
            wake(waker, self.site);
        }
        for (callback, share) in calls {
            self.call(callback, share, Timing::Later);
        }
    }

    fn call(&self, callback: Callback<T>, share: Outcome<T>, timing: Timing) {
        guarded("an `on_ready` callback", self.site, || callback(share.into_result(), timing));
    }

    #[inline]
    fn is_decided(&self) -> bool {
        self.decided.load(Ordering::Acquire)
    }

    #[inline]
    pub(super) fn is_ready(&self) -> bool {
        self.is_decided() || self.state.is_orphaned()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.lock_if_open().is_none()
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.state.lock().is_some_and(|state| {
            let mut clones = state.extras.iter().flat_map(|extras| &extras.wakers);
            state.waker.is_some() || clones.any(|(_, waker)| waker.is_some())
        })
    }

    pub(super) fn add_sender(&self) {
        if let Some(mut state) = self.state.lock() {
            state.senders += 1;
        }
    }

    #[inline]
    pub(super) fn remove_sender(&self) {
        if !self.is_decided() {
            self.remove_undecided_sender();
        }
    }

    fn remove_undecided_sender(&self) {
        let Some(mut state) = self.state.lock() else { return };
        state.senders -= 1;
        if state.senders == 0 && state.is_empty() && state.receivers > 0 {
            let cause = "every sender of this condvar was dropped without a result";
            self.publish(
                state,
                Err(Error::new(ErrorKind::Abandoned, cause).with_location(self.site)),
            );
        }
    }

    pub(super) fn add_receiver(&self, clone: fn(&T) -> T) -> Key {
        let Some(mut state) = self.state.lock() else { return ORIGINAL };
        state.receivers += 1;
        state.extras().clone = Some(clone);
        state.extras().wakers.insert(None)
    }

    pub(super) fn remove_receiver(&self, key: Key) {
        let Some(mut state) = self.state.lock() else { return };
        state.receivers -= 1;
        let waker = state.forget(key);
        let unwanted = state.receivers == 0 && !state.is_empty();
        let value = unwanted.then(|| std::mem::replace(&mut state.outcome, Outcome::Taken));
        drop(state);
        drop((waker, value));
    }

    /// For the only receiver. Once the last sender is gone there is a result, and it needs no lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn try_unwrap(this: Counted<Self>) -> Result<Result<T>, Counted<Self>> {
        match Counted::try_unwrap(this)?.state.into_inner().outcome {
            Outcome::Ready(result) => Ok(result),
            _ => unreachable!("the last sender leaves a result"),
        }
    }

    /// The quick way for a condvar that was never cloned and is ready.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_sole(&self, key: &mut Option<Key>) -> Option<Result<T>> {
        if *key != Some(ORIGINAL) || !self.is_decided() {
            return None;
        }
        let mut state = self.state.lock().filter(|state| state.extras.is_none())?;
        (*key, state.receivers) = (None, 0);
        let outcome = std::mem::replace(&mut state.outcome, Outcome::Taken);
        drop(state);
        match outcome {
            Outcome::Ready(result) => Some(result),
            _ => unreachable!("only a clone shares a result"),
        }
    }

    /// Takes the result, and with it clears `key`; or stores the waker.
    pub(super) fn poll(&self, key: &mut Option<Key>, waker: &Waker) -> Poll<Result<T>> {
        let Some(receiver) = *key else {
            let cause = "this condvar has given out its result already";
            return Poll::Ready(Err(
                Error::new(ErrorKind::InvalidInput, cause).with_location(self.site)
            ));
        };
        // Most pending polls are the first, and cloning beforehand spares those a second lock.
        let mut spare = (!self.is_decided()).then(|| waker.clone());
        let Some(mut state) = self.state.lock() else {
            *key = None;
            return Poll::Ready(Err(self.orphaned()));
        };
        if state.is_empty() {
            std::mem::swap(state.waker(receiver), &mut spare);
            drop(state);
            return Poll::Pending;
        }
        *key = None;
        let (old, share) = (state.forget(receiver), state.share());
        drop(state);
        drop((old, spare));
        Poll::Ready(share.into_result())
    }

    /// Turns a receiver into a callback. Returns the number for `cancel`, unless it has been called.
    pub(super) fn on_ready(&self, key: Key, callback: Callback<T>) -> Option<u64> {
        let Some(mut state) = self.state.lock() else {
            self.call(callback, Outcome::Ready(Err(self.orphaned())), Timing::AtOnce);
            return None;
        };
        let waker = state.forget(key);
        if !state.is_empty() {
            let share = state.share();
            drop((state, waker));
            self.call(callback, share, Timing::AtOnce);
            return None;
        }
        let extras = state.extras();
        let number = extras.next_number;
        extras.next_number += 1;
        extras.callbacks.push((number, Some(callback)));
        drop((state, waker));
        Some(number)
    }

    /// Takes a callback back. Returns whether that leaves nobody who wants the result.
    pub(super) fn cancel(&self, number: u64) -> bool {
        let Some(mut state) = self.state.lock() else { return false };
        let Extras { callbacks, gaps, .. } = state.extras();
        let found = callbacks.binary_search_by_key(&number, |it| it.0);
        let callback = found.ok().and_then(|at| callbacks[at].1.take());
        *gaps += 1;
        if 2 * *gaps > callbacks.len() {
            callbacks.retain(|it| it.1.is_some());
            *gaps = 0;
        }
        state.receivers -= usize::from(callback.is_some());
        let is_last = callback.is_some() && state.receivers == 0;
        state.extras().is_cancelled |= is_last;
        drop(state);
        drop(callback);
        is_last
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.state
            .lock()
            .is_some_and(|state| state.extras.as_ref().is_some_and(|it| it.is_cancelled))
    }
}
