//! Level-triggered readiness of sockets and [events](super::event), on the `polling` crate.
//!
//! One thread at a time calls `wait`; any may call the other methods. The completion port's word may be
//! old, so it only makes a member a *candidate*, and each poll checks its candidates afresh.
//!
//! A port cannot be waited for as a descriptor can. So a poller has an event of its own, for hosts and
//! other loops. While they wait for that, and the poller has sockets, a [`thread`] sleeps on the port.
//!
//! An outer poller's lock may be held while an inner one's is taken, and never the other way round.

mod handle;
mod members;
mod nested;
mod thread;

use std::io;
use std::num::NonZeroUsize;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};

pub(crate) use members::ready_now;
use members::{Members, Port};
pub use nested::Readiness as Shared;
pub(crate) use nested::{Pollable, wait_for_any};

use super::event::Event;
use super::fd::RawFd;
use super::notifier::Notifier;
use crate::sync::lock_static;
use crate::sys::clock::{self, LONGEST};
use crate::sys::interest::BATCH;
pub(crate) use crate::sys::interest::{NOTIFIER, READ, WRITE, Watch};

pub(crate) const NAME: &str = "polling";

/// A new poller is open at once.
pub(crate) const STARTS_UNOPENED: bool = false;

/// A `change` succeeds for a socket that is gone, and leaves a new one with its number unregistered.
pub(crate) const CHANGE_DETECTS_REUSE: bool = false;

#[derive(Default)]
pub(crate) struct Events(Vec<(RawFd, u8)>);

impl Events {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (RawFd, u8)> {
        self.0.iter().copied()
    }
}

pub(crate) struct Poller {
    inner: Arc<Inner>,
    notifier: Arc<Notifier>,
    handle: handle::Mirror,
}

struct Inner {
    port: Arc<Port>,
    state: Mutex<State>,
    /// Tells the thread and a caller of `wait` that the other has done with the port.
    changed: Condvar,
}

#[derive(Default)]
struct State {
    members: Members,
    /// Kept between polls, for its memory.
    completions: Option<polling::Events>,
    is_in_wait: bool,
    is_on_port: bool,
    has_thread: bool,
    is_closed: bool,
    /// What went wrong where there was no caller. The next `wait` returns it.
    failure: Option<io::Error>,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let (poller, notifier) = (polling::Poller::new()?, Arc::new(Notifier::new()?));
        let inner = Arc::new_cyclic(|this: &Weak<Inner>| Inner {
            port: Port::new(poller, Event::new(Some(this.clone()))),
            state: Mutex::default(),
            changed: Condvar::new(),
        });
        inner.lock().members.add_event(&inner.port, NOTIFIER, notifier.pollable().clone(), READ);
        Ok(Self { handle: handle::Mirror::new()?, inner, notifier })
    }

    pub(crate) fn notifier(&self) -> &Arc<Notifier> {
        &self.notifier
    }

    pub(crate) fn notify(&self) {
        self.notifier.notify();
    }

    pub(crate) fn pollable(&self) -> Pollable<'_> {
        &self.inner.port.has_events
    }

    pub(crate) fn share(&self) -> io::Result<Shared> {
        Ok(Shared::new(self.pollable().clone()))
    }

    /// A kernel event that is signalled while there is something to poll.
    pub(crate) fn handle(&self) -> std::os::windows::io::BorrowedHandle<'_> {
        self.handle.follow(self.pollable())
    }

    /// Forgets every registration.
    pub(crate) fn renew(&self) -> io::Result<()> {
        self.inner.lock().members.clear(&self.inner.port);
        Ok(())
    }

    pub(crate) fn change(&self, fd: RawFd, _old: u8, new: u8) -> io::Result<Watch> {
        let mut state = self.inner.lock();
        state.members.change(&self.inner.port, fd, new)?;
        if state.is_on_port {
            self.inner.port.interrupt();
        }
        self.inner.call_thread(&mut state);
        Ok(Watch::Polled)
    }

    /// Returns once there are events or `deadline` has passed.
    pub(crate) fn wait(&self, events: &mut Events, deadline: u64, _now: u64) -> io::Result<()> {
        let (inner, port) = (&self.inner, &self.inner.port);
        let mut state = inner.lock();
        state.is_in_wait = true;
        while state.is_on_port {
            port.interrupt();
            state = inner.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        loop {
            state = inner.poll(state, events, deadline);
            if !events.0.is_empty() || state.failure.is_some() || clock::now() >= deadline {
                break;
            }
        }
        if events.iter().any(|(fd, _)| fd == NOTIFIER) {
            self.notifier.clear();
        }
        port.has_events.reset();
        if state.members.mark_reported(port) {
            port.has_events.set();
        }
        state.is_in_wait = false;
        inner.call_thread(&mut state);
        let failure = state.failure.take();
        drop(state);
        self.handle.refresh();
        failure.map_or(Ok(()), Err)
    }
}

impl Inner {
    fn lock(&self) -> MutexGuard<'_, State> {
        lock_static(&self.state)
    }

    /// Sleeps on the port once, unlocked, and lists the members that are ready then.
    fn poll<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        events: &mut Events,
        deadline: u64,
    ) -> MutexGuard<'a, State> {
        const CAPACITY: NonZeroUsize = NonZeroUsize::new(BATCH).unwrap();
        let mut list =
            state.completions.take().unwrap_or_else(|| polling::Events::with_capacity(CAPACITY));
        let deadline = if state.failure.is_some() { clock::NOW } else { deadline };
        let timeout = clock::until(state.members.sleep_limit(&self.port, deadline));
        state.is_on_port = true;
        drop(state);
        list.clear();
        let polled = self.port.poller.wait(&mut list, timeout.map(|timeout| timeout.min(LONGEST)));
        let mut state = self.lock();
        state.is_on_port = false;
        state.members.check(&self.port, &list, &mut events.0);
        (state.completions, state.failure) = (Some(list), state.failure.take().or(polled.err()));
        state
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        let mut state = self.inner.lock();
        state.members.clear(&self.inner.port);
        state.is_closed = true;
        if state.has_thread {
            self.inner.port.interrupt();
            self.inner.changed.notify_all();
        }
    }
}
