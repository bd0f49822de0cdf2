//! Who serves a loop, and who must be woken when it changes.
//!
//! One thread at a time owns a loop, and may acquire it again. A loop with local watchers is
//! *pinned*: only their thread is let in.

use std::marker::PhantomData;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use crate::engine::state::{Core, Deferred, Key, Listener, Ownership, State, ThreadKey, When};
use crate::engine::thread;
use crate::error::{Error, ErrorKind, Result};
use crate::sys::clock::{self, NOW};

/// How long `acquire` waits for another thread's callback to end.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a loop may go without a turn before it counts as unserved.
pub(crate) const UNSERVED_AFTER: Duration = Duration::from_millis(20);

impl Ownership {
    #[inline]
    fn excludes(&self, me: ThreadKey) -> bool {
        self.acquirers > 0 || self.pin.is_some_and(|pin| pin != me)
    }
}

impl State {
    /// Wakes whoever would sleep past work that is due at `due`.
    #[inline]
    pub(in crate::engine) fn wake_for(&mut self, due: u64) {
        if due < self.ownership.latest_sleep {
            self.wake_sleepers(due);
        }
    }

    #[inline(never)]
    fn wake_sleepers(&mut self, due: u64) {
        if due < self.ownership.asleep_until {
            self.interrupt_poll();
        }
        self.wake_listeners(&|when| matches!(when, When::Before(deadline) if due < deadline));
    }

    pub(in crate::engine) fn interrupt_poll(&mut self) {
        if std::mem::replace(&mut self.ownership.asleep_until, NOW) != NOW {
            self.deferred.push(Deferred::InterruptPoll);
            if self.is_unopened {
                // The owner may be asleep on another loop's poller.
                self.wake_observers();
            }
        }
    }

    /// Wakes whoever sleeps elsewhere until this loop has work.
    pub(in crate::engine) fn wake_observers(&mut self) {
        self.wake_listeners(&|when| matches!(when, When::Before(_)));
    }

    pub(in crate::engine) fn wake_listeners(&mut self, concerns: &dyn Fn(When) -> bool) {
        for listener in self.ownership.listeners.extract_if(.., |it| concerns(it.when)) {
            self.deferred.push(Deferred::Wake(listener.waker));
        }
        self.update_latest_sleep();
    }

    #[inline]
    pub(in crate::engine) fn update_latest_sleep(&mut self) {
        let ownership = &mut self.ownership;
        ownership.latest_sleep =
            ownership.listeners.iter().fold(ownership.asleep_until, |latest, listener| {
                if let When::Before(deadline) = listener.when {
                    latest.max(deadline)
                } else {
                    latest
                }
            });
    }

    pub(in crate::engine) fn listen(&mut self, id: usize, waker: Waker, when: When) {
        self.unlisten(id);
        self.ownership.listeners.push(Listener { id, waker, when });
        self.update_latest_sleep();
    }

    pub(in crate::engine) fn unlisten(&mut self, id: usize) {
        if let Some(at) = self.ownership.listeners.iter().position(|listener| listener.id == id) {
            let old = self.ownership.listeners.swap_remove(at);
            self.deferred.push(Deferred::DropWaker(old.waker));
        }
    }

    fn progress(&self) -> u64 {
        2 * self.iteration - u64::from(self.poll_in_flight)
    }

    /// Whether the owner should release the loop now. It cannot while an outer call owns it too.
    #[inline]
    pub(super) fn must_release(&self, me: ThreadKey) -> bool {
        self.closed.is_some() || (self.ownership.holds == 1 && self.ownership.excludes(me))
    }

    #[inline]
    pub(in crate::engine) fn try_acquire(&mut self, me: ThreadKey) -> bool {
        let ownership = &mut self.ownership;
        let allowed = ownership.owner.map_or_else(|| !ownership.excludes(me), |owner| owner == me);
        if allowed {
            ownership.owner = Some(me);
            ownership.holds += 1;
        }
        allowed
    }

    #[inline]
    pub(in crate::engine) fn release_ownership(&mut self) {
        self.ownership.holds -= 1;
        if self.ownership.holds > 0 {
            return;
        }
        self.ownership.owner = None;
        if !self.ownership.withheld.is_empty() {
            self.release_withheld();
        }
        self.announce_release();
    }

    #[cold]
    fn release_withheld(&mut self) {
        for key in std::mem::take(&mut self.ownership.withheld) {
            if let Some(index) = self.slots.find(key) {
                self.release(index);
            }
        }
    }

    /// Tells everybody who may now have to acquire the loop.
    pub(in crate::engine) fn announce_release(&mut self) {
        self.notify_sleepers();
        if !self.ownership.listeners.is_empty() {
            let due = if self.saw_io { NOW } else { self.next_due() };
            self.wake_listeners(&|when| match when {
                When::Before(deadline) => due < deadline,
                When::Released => true,
                When::Populated => false,
            });
        }
    }

    #[inline]
    pub(super) fn notify_sleepers(&mut self) {
        if self.ownership.sleepers > 0 {
            self.deferred.push(Deferred::WakeSleepers);
        }
    }
}

/// The right to poll a loop and run its callbacks.
pub(crate) struct Owner<'a> {
    pub(in crate::engine) core: &'a Arc<Core>,
    pub(in crate::engine) me: ThreadKey,
    _this_thread: PhantomData<*const ()>,
}

impl<'a> Owner<'a> {
    /// For a thread that `State::try_acquire` has let in.
    pub(in crate::engine) fn new(core: &'a Arc<Core>, me: ThreadKey) -> Self {
        Self { core, me, _this_thread: PhantomData }
    }

    pub(crate) fn core(&self) -> &'a Arc<Core> {
        self.core
    }

    /// Runs `action` as a callback of the loop, outside any turn.
    pub(crate) fn serve<R>(&self, action: impl FnOnce() -> R) -> R {
        self.core.lock().depth += 1;
        let _ended = scopeguard::guard((), |()| self.core.lock().leave_turn());
        thread::serve(self.core, action)
    }
}

impl Drop for Owner<'_> {
    fn drop(&mut self) {
        self.core.lock().release_ownership();
    }
}

impl Core {
    /// Acquires the loop if it is free. If not, the waker is woken when it may be.
    pub(crate) fn try_acquire(
        self: &Arc<Self>,
        listener: Option<(usize, Waker)>,
    ) -> Option<Owner<'_>> {
        let me = thread::key();
        let mut state = self.lock();
        if state.closed.is_none() && state.try_acquire(me) {
            return Some(Owner::new(self, me));
        }
        if let Some((id, waker)) = listener {
            state.listen(id, waker, When::Released);
        }
        None
    }

    /// As `try_acquire`, but only if the loop has no owner, not even this thread. Another thread's
    /// local watchers keep this one out only if the loop is reserved. Their events wait for the release.
    pub(crate) fn acquire_if_free(
        self: &Arc<Self>,
        listener: Option<(usize, Waker)>,
    ) -> Option<Owner<'_>> {
        let me = thread::key();
        let mut state = self.lock();
        let Ownership { owner, pin, reservations, .. } = state.ownership;
        let is_reserved =
            reservations > 0 && pin.is_some_and(|pin| pin != me) && state.closed.is_none();
        if owner.is_none() && !is_reserved {
            (state.ownership.owner, state.ownership.holds) = (Some(me), 1);
            return Some(Owner::new(self, me));
        }
        if let Some((id, waker)) = listener {
            state.listen(id, waker, When::Released);
        }
        None
    }

    /// Until the result is dropped, and while the loop is pinned, `acquire_if_free` too lets no other
    /// thread in.
    pub(crate) fn reserve(self: &Arc<Self>) -> impl Sized + use<> {
        self.lock().ownership.reservations += 1;
        scopeguard::guard(self.clone(), |core| {
            let mut state = core.lock();
            state.ownership.reservations -= 1;
            if state.ownership.owner.is_none() {
                state.announce_release();
            }
        })
    }

    /// Runs `wait`, in which the loop's turns start no callback and no task but `spared`. Futures and
    /// streams still get their events. This thread must be in one of the loop's callbacks.
    pub(crate) fn withholding<R>(&self, spared: Option<Key>, wait: impl FnOnce() -> R) -> R {
        let mut state = self.lock();
        let outer = (state.ownership.is_withholding, state.ownership.spared);
        (state.ownership.is_withholding, state.ownership.spared) = (true, spared);
        drop(state);
        let _at_the_end = scopeguard::guard((), |()| {
            let mut state = self.lock();
            (state.ownership.is_withholding, state.ownership.spared) = outer;
            state.release_withheld();
        });
        wait()
    }

    /// A number that grows whenever a poll begins or ends, and so whenever somebody serves the loop.
    pub(crate) fn progress(&self) -> u64 {
        self.lock().progress()
    }

    /// Notes that nobody has served the loop for `UNSERVED_AFTER`, since it had made this `progress`.
    pub(crate) fn mark_unserved(&self, progress: u64) {
        self.lock().ownership.unserved_at = Some(progress);
    }

    /// Whether it has been marked as unserved, and has had no turn since.
    pub(crate) fn is_unserved(&self) -> bool {
        let state = self.lock();
        state.ownership.unserved_at == Some(state.progress())
    }

    /// Acquires the loop, asking its owner to release it after the turn that it is in.
    #[track_caller]
    pub(crate) fn acquire(self: &Arc<Self>) -> Result<Owner<'_>> {
        let (me, deadline) = (thread::key(), clock::after(ACQUIRE_TIMEOUT));
        let mut state = self.lock();
        loop {
            // Other acquirers must not keep each other out.
            let others = std::mem::take(&mut state.ownership.acquirers);
            let acquired = state.try_acquire(me);
            state.ownership.acquirers = others;
            if acquired {
                return Ok(Owner::new(self, me));
            }
            let left = clock::until(deadline).unwrap_or_default();
            if left.is_zero() || state.ownership.pin.is_some_and(|pin| pin != me) {
                state.announce_release();
                let cause = "another thread serves this loop and cannot hand it over";
                let remedy = "do this in one of its callbacks, or use `feed`";
                return Err(Error::new(ErrorKind::Refused, cause).with_remedy(remedy));
            }
            state.ownership.acquirers += 1;
            state.interrupt_poll();
            state = state.sleep(left);
            state.ownership.acquirers -= 1;
        }
    }

    /// Ends the poll that the owner sleeps in, if it does.
    pub(crate) fn interrupt(&self) {
        self.lock().interrupt_poll();
    }

    /// Has `waker` woken for the loop's first watcher. Returns false if it has watchers already.
    pub(crate) fn await_watchers(&self, id: usize, waker: Waker) -> bool {
        let mut state = self.lock();
        let empty = state.slots.len() == 0 && state.abandoned_locals.is_empty();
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

    /// Whether it has local watchers of another thread, so that this one cannot serve it.
    pub(crate) fn is_pinned_elsewhere(&self) -> bool {
        self.lock().ownership.pin.is_some_and(|pin| pin != thread::key())
    }

    /// The one thread that can serve the loop at present, if it is not open to all.
    pub(crate) fn reserved_for(&self) -> Option<ThreadKey> {
        let state = self.lock();
        state.ownership.owner.or(state.ownership.pin)
    }
}
