//! Who serves a loop, and who must be woken when it changes.
//!
//! One thread at a time holds the seat, any number of times over. A loop with local watchers is
//! *pinned*: only their thread is let in.

use std::marker::PhantomData;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::callback::Callback;
use super::core::Core;
use super::slot::Key;
use super::state::{Chore, State};
use super::thread::{self, ThreadKey};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::clock::{self, NOW};

/// How long `seize` waits for another thread's callback to end.
const SEIZE_PATIENCE: Duration = Duration::from_secs(5);

/// What a listener is woken for, once.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum When {
    /// Work falls due before this time.
    Before(u64),
    /// The seat is given up.
    Released,
    /// The loop gets its first watcher.
    Populated,
}

pub(super) struct Listener {
    /// The address of something that the listener owns.
    id: usize,
    waker: Waker,
    when: When,
}

#[derive(Default)]
pub(super) struct Seating {
    pub(super) holder: Option<ThreadKey>,
    pub(super) holds: u32,
    /// Threads in `seize`, which go first.
    pub(super) seizers: u32,
    /// Threads in `Locked::sleep`.
    pub(super) sleepers: u32,

    pub(super) pin: Option<ThreadKey>,
    /// Local callbacks in slots, on the stack, or in `graveyard`.
    pub(super) locals: usize,
    /// Local callbacks that another thread has let go of.
    pub(super) graveyard: Vec<Callback>,
    /// Local watchers that fired while another thread was still in the seat.
    pub(super) withheld: Vec<Key>,

    /// While the holder sleeps and has not been rung: when its next work was due. Otherwise `NOW`.
    pub(super) asleep_until: u64,
    pub(super) listeners: Vec<Listener>,
    /// Nobody sleeps past this, so later work needs no wake-up. It may be too high.
    pub(super) horizon: u64,
}

impl Seating {
    #[inline]
    fn excludes(&self, me: ThreadKey) -> bool {
        self.seizers > 0 || self.pin.is_some_and(|pin| pin != me)
    }
}

impl State {
    /// Wakes whoever would sleep past work that is due at `due`.
    #[inline]
    pub(super) fn nudge(&mut self, due: u64) {
        if due < self.seating.horizon {
            self.wake_sleepers(due);
        }
    }

    #[inline(never)]
    fn wake_sleepers(&mut self, due: u64) {
        if due < self.seating.asleep_until {
            self.interrupt_poll();
        }
        self.wake_listeners(|when| matches!(when, When::Before(deadline) if due < deadline));
    }

    pub(super) fn interrupt_poll(&mut self) {
        if std::mem::replace(&mut self.seating.asleep_until, NOW) != NOW {
            self.chores.push(Chore::Ring);
        }
    }

    pub(super) fn wake_listeners(&mut self, concerns: impl Fn(When) -> bool) {
        let woken = self.seating.listeners.extract_if(.., |listener| concerns(listener.when));
        self.chores.extend(woken.map(|listener| Chore::Wake(listener.waker)));
        self.update_horizon();
    }

    #[inline]
    pub(super) fn update_horizon(&mut self) {
        let seating = &mut self.seating;
        seating.horizon =
            seating.listeners.iter().fold(seating.asleep_until, |latest, listener| {
                if let When::Before(deadline) = listener.when {
                    latest.max(deadline)
                } else {
                    latest
                }
            });
    }

    pub(super) fn listen(&mut self, id: usize, waker: Waker, when: When) {
        self.unlisten(id);
        self.seating.listeners.push(Listener { id, waker, when });
        self.update_horizon();
    }

    pub(super) fn unlisten(&mut self, id: usize) {
        if let Some(at) = self.seating.listeners.iter().position(|listener| listener.id == id) {
            let old = self.seating.listeners.swap_remove(at);
            self.chores.push(Chore::DropWaker(old.waker));
        }
    }

    /// Whether the holder should get up now. It cannot while it also sits further up its stack.
    #[inline]
    pub(super) fn must_leave(&self, me: ThreadKey) -> bool {
        self.closed.is_some() || (self.seating.holds == 1 && self.seating.excludes(me))
    }

    #[inline]
    pub(super) fn try_sit(&mut self, me: ThreadKey) -> bool {
        let seating = &mut self.seating;
        let allowed = seating.holder.map_or_else(|| !seating.excludes(me), |holder| holder == me);
        if allowed {
            seating.holder = Some(me);
            seating.holds += 1;
        }
        allowed
    }

    #[inline]
    pub(super) fn stand_up(&mut self) {
        self.seating.holds -= 1;
        if self.seating.holds > 0 {
            return;
        }
        self.seating.holder = None;
        while let Some(key) = self.seating.withheld.pop() {
            self.slots.find(key).into_iter().for_each(|index| self.release(index));
        }
        self.offer_seat();
    }

    /// Tells everybody who may now have to take the seat.
    pub(super) fn offer_seat(&mut self) {
        self.notify_sleepers();
        if !self.seating.listeners.is_empty() {
            let due = if self.saw_io { NOW } else { self.next_due() };
            self.wake_listeners(|when| match when {
                When::Before(deadline) => due < deadline,
                When::Released => true,
                When::Populated => false,
            });
        }
    }

    #[inline]
    pub(super) fn notify_sleepers(&mut self) {
        if self.seating.sleepers > 0 {
            self.chores.push(Chore::Notify);
        }
    }
}

/// The right to poll a loop and run its callbacks.
pub(crate) struct Seat<'a> {
    pub(super) core: &'a Arc<Core>,
    pub(super) me: ThreadKey,
    _this_thread: PhantomData<*const ()>,
}

impl<'a> Seat<'a> {
    /// For a thread that `State::try_sit` has let in.
    pub(super) fn taken(core: &'a Arc<Core>, me: ThreadKey) -> Self {
        Self { core, me, _this_thread: PhantomData }
    }

    pub(crate) fn core(&self) -> &'a Arc<Core> {
        self.core
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.core.lock().stand_up();
    }
}

impl Core {
    /// Takes the seat if it is free. If not, the waker is woken when it may be.
    pub(crate) fn try_seat(self: &Arc<Self>, listener: Option<(usize, Waker)>) -> Option<Seat<'_>> {
        let me = thread::key();
        let mut state = self.lock();
        if state.closed.is_none() && state.try_sit(me) {
            return Some(Seat::taken(self, me));
        }
        if let Some((id, waker)) = listener {
            state.listen(id, waker, When::Released);
        }
        None
    }

    /// Takes the seat, asking its holder to leave after the turn that it is in.
    #[track_caller]
    pub(super) fn seize(self: &Arc<Self>) -> Result<Seat<'_>> {
        let (me, deadline) = (thread::key(), clock::after(SEIZE_PATIENCE));
        let mut state = self.lock();
        loop {
            // Other seizers must not keep each other out.
            let others = std::mem::take(&mut state.seating.seizers);
            let seated = state.try_sit(me);
            state.seating.seizers = others;
            if seated {
                return Ok(Seat::taken(self, me));
            }
            let left = clock::until(deadline).unwrap_or_default();
            if left.is_zero() || state.seating.pin.is_some_and(|pin| pin != me) {
                state.offer_seat();
                let cause = "another thread serves this loop and cannot hand it over";
                return Err(Error::new(ErrorKind::Refused, cause).with_remedy("use `feed`"));
            }
            state.seating.seizers += 1;
            state.interrupt_poll();
            state = state.sleep(left);
            state.seating.seizers -= 1;
        }
    }

    /// Ends the poll that the seat's holder sleeps in, if it does.
    pub(crate) fn interrupt(&self) {
        self.lock().interrupt_poll();
    }

    /// Has `waker` woken for the loop's first watcher. Returns false if it has watchers already.
    pub(crate) fn await_watchers(&self, id: usize, waker: Waker) -> bool {
        let mut state = self.lock();
        let empty = state.slots.len() == 0 && state.seating.graveyard.is_empty();
        if empty {
            state.listen(id, waker, When::Populated);
        }
        empty
    }

    /// Returns the real time of the next work, and has `waker` woken if that comes sooner.
    pub(crate) fn observe(&self, id: usize, waker: Waker) -> u64 {
        let mut state = self.lock();
        let due = state.next_due();
        state.listen(id, waker, When::Before(due));
        state.wake_time(due)
    }

    pub(crate) fn unlisten(&self, id: usize) {
        self.lock().unlisten(id);
    }

    /// The one thread that can serve the loop at present, if it is not open to all.
    pub(crate) fn reserved_for(&self) -> Option<ThreadKey> {
        let state = self.lock();
        state.seating.holder.or(state.seating.pin)
    }
}
