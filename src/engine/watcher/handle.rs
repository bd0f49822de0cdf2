//! The handles through which a program controls a watcher.

use std::fmt;
use std::ops::Deref;
use std::panic::Location;
use std::time::Duration;

use super::lifecycle::Options;
use crate::engine::event_loop::Loop;
use crate::engine::state::{Data, Slot, WatcherKind, WatcherRef, flag, ready};
use crate::engine::thread;
use crate::engine::turn::owner::Owner;
use crate::error::{Error, ErrorKind, Result};
use crate::sys::clock;

/// Owns a watcher: dropping it cancels the watcher. Its controls are those of [`WatcherRef`].
///
/// It is `Send` and `Sync` even for a local watcher, whose callback nevertheless runs, and is
/// dropped, only on its own thread.
///
/// ```
/// use anyevent::{ErrorKind, Source, Timer, condvar};
/// use std::time::Duration;
///
/// let (sender, fired) = condvar();
/// let watcher = Timer::after(Duration::ZERO).watch(move |_| sender.send(()))?;
/// drop(watcher);
/// assert_eq!(fired.recv().unwrap_err().kind(), ErrorKind::Abandoned);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[must_use = "dropping a watcher cancels it; keep it, or call `detach`"]
#[derive(Debug)]
pub struct Watcher(pub(in crate::engine) WatcherRef);

impl Watcher {
    /// Lets the watcher live without a handle, until it stops or its loop ends.
    ///
    /// ```
    /// use anyevent::{Source, Timer, capture};
    /// use std::time::Duration;
    ///
    /// capture(|done| Timer::after(Duration::ZERO).once(move |_| done.send(())).unwrap().detach())?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn detach(self) {
        self.into_detached();
    }

    /// Leaves the watcher's removal to the caller.
    #[inline]
    pub(super) fn into_ref(self) -> WatcherRef {
        let this = std::mem::ManuallyDrop::new(self);
        // SAFETY: `this` is never used or dropped, so the field moves out exactly once.
        unsafe { std::ptr::read(&this.0) }
    }

    pub(crate) fn into_detached(self) -> WatcherRef {
        let watcher = self.into_ref();
        watcher.with(|state, index| {
            state.slots[index].set(flag::DETACHED, true);
            state.remove_if_done(index);
        });
        watcher
    }
}

impl Deref for Watcher {
    type Target = WatcherRef;

    #[inline]
    fn deref(&self) -> &WatcherRef {
        &self.0
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let mut state = self.core.lock();
        if let Some(index) = state.slots.find(self.key) {
            state.note_drop(index);
            state.remove(index);
            self.core.await_callback(state, index);
        }
    }
}

impl WatcherRef {
    /// Starts the watcher, if it is not active. A timer counts its first delay from now.
    ///
    /// ```
    /// # use anyevent::{Idle, Source};
    /// let watcher = Idle::new().stopped().watch(|_| {})?;
    /// assert!(!watcher.is_active());
    /// watcher.start()?;
    /// assert!(watcher.is_active());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn start(&self) -> Result<()> {
        let (mut state, index) = self.find(self.core.lock())?;
        if !state.slots[index].has(flag::PULL) {
            state.slots[index].set(flag::WITHDRAWN, false);
        }
        self.start_locked(state, index, Location::caller())
    }

    /// Stops the watcher and clears its pending event. Its callback will not start again.
    ///
    /// If another thread is in the callback, this waits for its end, but for 20 ms at most: the
    /// callback may need a lock that the caller holds. Dropping a [`Watcher`] does the same.
    ///
    /// ```
    /// # use anyevent::{Idle, Source};
    /// let watcher = Idle::new().watch(|_| {})?;
    /// watcher.feed();
    /// watcher.stop();
    /// assert!(!watcher.is_active() && !watcher.is_pending());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn stop(&self) {
        let mut state = self.core.lock();
        let Some(index) = state.slots.find(self.key) else { return };
        if state.slots[index].has(flag::PULL) {
            // Its stream ends.
            return state.remove(index);
        }
        state.withdraw(index);
        state.remove_if_done(index);
        self.core.await_callback(state, index);
    }

    /// Whether it was started and has not stopped. See [`start`](Self::start) for an example.
    ///
    /// A timer that does not repeat stops as it fires, and so does the watcher of a child's exit.
    pub fn is_active(&self) -> bool {
        self.has(flag::ACTIVE)
    }

    /// What it waits for, or `None` once it is gone. See [`WatcherKind`] for an example.
    pub fn kind(&self) -> Option<WatcherKind> {
        self.with(|state, index| state.slots[index].kind)
    }

    /// The loop that it is on. See [`Break`](crate::Break) for an example.
    pub fn event_loop(&self) -> Loop {
        Loop::from_core(self.core.clone())
    }

    /// Its priority. See [`set_priority`](Self::set_priority) for an example.
    pub fn priority(&self) -> i32 {
        self.with(|state, index| state.slots[index].priority.into()).unwrap_or(0)
    }

    /// Sets its priority, clamped to -2 to 2. Within a turn, higher runs first.
    ///
    /// ```
    /// # use anyevent::{Idle, Source};
    /// let watcher = Idle::new().watch(|_| {})?;
    /// watcher.set_priority(9);
    /// assert_eq!(watcher.priority(), 2);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn set_priority(&self, priority: i32) {
        self.with(|state, index| {
            let bits = state.unqueue(index);
            state.slots[index].priority = Options::clamp_priority(priority);
            if bits != 0 {
                state.fire(index, bits);
            }
        });
    }

    /// Whether it keeps [`Loop::run`] running. See [`set_keepalive`](Self::set_keepalive).
    pub fn is_keepalive(&self) -> bool {
        self.has(flag::KEEPALIVE)
    }

    /// Sets whether it keeps [`Loop::run`] running while it is active, as it does by default.
    ///
    /// ```
    /// # use anyevent::{Loop, Source, Timer};
    /// let housekeeping = Timer::every(std::time::Duration::from_secs(60)).watch(|_| {})?;
    /// housekeeping.set_keepalive(false);
    /// assert!(!housekeeping.is_keepalive());
    /// Loop::current()?.run()?; // returns at once
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "keepalive", alias = "ev_unref")]
    pub fn set_keepalive(&self, keepalive: bool) {
        self.with(|state, index| state.set_keepalive(index, keepalive));
    }

    /// Queues a made-up event, whether or not the watcher is active.
    ///
    /// ```
    /// # use anyevent::{Source, Timer, condvar};
    /// let (sender, was_fed) = condvar();
    /// let watcher = Timer::after(std::time::Duration::MAX).watch(move |event| sender.send(event.is_fed()))?;
    /// watcher.feed();
    /// assert!(watcher.is_pending());
    /// assert!(was_fed.recv()? && !watcher.is_pending());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "feed_event")]
    pub fn feed(&self) {
        self.with(|state, index| state.fire(index, made_up(&state.slots[index])));
    }

    /// Whether it has an event that its callback has not got yet. See [`feed`](Self::feed).
    pub fn is_pending(&self) -> bool {
        self.has(flag::PENDING | flag::DEFERRED)
    }

    /// Forgets its pending event, and returns whether there was one.
    ///
    /// ```
    /// # use anyevent::{Idle, Source};
    /// let watcher = Idle::new().watch(|_| {})?;
    /// watcher.feed();
    /// assert!(watcher.clear_pending());
    /// assert!(!watcher.clear_pending());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn clear_pending(&self) -> bool {
        let cleared = self.with(|state, index| {
            let cleared = state.discard_event(index);
            state.remove_if_done(index);
            cleared
        });
        cleared.unwrap_or(false)
    }

    /// Runs the callback now, on this thread, with a made-up event. A pending event stays pending.
    ///
    /// Callbacks of one loop never overlap, so this takes the loop over from whichever thread serves
    /// it. It is [`Refused`](ErrorKind::Refused) if the callback is running, or if that thread has
    /// local watchers on the loop or stays in a callback for five seconds.
    ///
    /// ```
    /// # use anyevent::{Source, Timer, condvar};
    /// let (sender, called) = condvar();
    /// let watcher = Timer::after(std::time::Duration::MAX).watch(move |_| sender.send(()))?;
    /// watcher.invoke()?;
    /// assert!(called.is_ready());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn invoke(&self) -> Result<()> {
        let owner = self.core.acquire()?;
        let site = Location::caller();
        thread::serve(&self.core, || self.invoke_as(&owner))
            .map_err(|error| error.with_location(site))
    }

    fn invoke_as(&self, owner: &Owner<'_>) -> Result<()> {
        let (mut state, index) = self.find(self.core.lock())?;
        if state.slots[index].has(flag::BUSY) {
            let cause = "a callback cannot be invoked while it is running";
            return Err(Error::new(ErrorKind::Refused, cause).with_remedy("use `feed`"));
        }
        let pending = state.unqueue(index);
        let slot = &mut state.slots[index];
        slot.ready = made_up(slot);
        state.depth += 1;
        owner.call(state, index, pending, None).leave_turn();
        Ok(())
    }

    /// Starts a timer afresh, to fire after `delay`. A repeating one keeps its interval. A tick that is
    /// pending, or that its stream has not yielded yet, is forgotten.
    ///
    /// See [`WatcherRef`] for an example, and [`touch`](Self::touch) for a cheaper form.
    #[track_caller]
    #[inline]
    pub fn reset(&self, delay: Duration) -> Result<()> {
        let (mut state, index) = self.find_kind(self.core.lock(), WatcherKind::Timer)?;
        state.restart_timer(index, clock::nanos(delay));
        Ok(())
    }

    /// Puts off an idle timeout at a sign of life. It is [`reset`](Self::reset) without a result: if the
    /// watcher is gone or is no timer, it does nothing.
    ///
    /// It takes constant time, and the touches of a turn's callbacks share one reading of the clock. So
    /// inside a callback, `delay` may count from as late as the end of that turn. The timer is never
    /// early.
    ///
    /// ```
    /// # use anyevent::{Source, Timer};
    /// # use std::time::Duration;
    /// let idle = Timer::after(Duration::from_secs(1)).watch(|_| println!("the peer is silent"))?;
    /// idle.touch(Duration::from_secs(60)); // at each sign of life
    /// assert!(idle.remaining() > Some(Duration::from_secs(1)));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[inline]
    pub fn touch(&self, delay: Duration) {
        self.core.lock_leaving_touches().touch(self.key, clock::nanos(delay));
    }

    /// Restarts a repeating timer with its interval, active or not, and stops any other timer.
    ///
    /// ```
    /// # use anyevent::{Source, Timer};
    /// # use std::time::Duration;
    /// let timeout = Timer::every(Duration::from_secs(60)).stopped().watch(|_| println!("idle"))?;
    /// timeout.again()?; // at each sign of life
    /// assert!(timeout.remaining().unwrap() <= Duration::from_secs(60));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn again(&self) -> Result<()> {
        let (mut state, index) = self.find_kind(self.core.lock(), WatcherKind::Timer)?;
        if let Some(interval) = state.interval(index) {
            state.restart_timer(index, interval);
        } else {
            drop(state);
            self.stop();
        }
        Ok(())
    }

    /// The interval of a timer that repeats, active or not.
    ///
    /// ```
    /// # use anyevent::{Source, Timer};
    /// # use std::time::Duration;
    /// let retry = Timer::every(Duration::from_secs(1)).watch(|_| {})?;
    /// retry.set(Timer::every(2 * retry.interval().unwrap()))?;
    /// assert_eq!(retry.interval(), Some(Duration::from_secs(2)));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "repeat")]
    pub fn interval(&self) -> Option<Duration> {
        let length =
            |nanos| if nanos == clock::NEVER { Duration::MAX } else { Duration::from_nanos(nanos) };
        self.with(|state, index| state.interval(index))?.map(length)
    }

    /// The time to its deadline, if it is active and has one. See [`again`](Self::again).
    pub fn remaining(&self) -> Option<Duration> {
        self.with(|state, index| state.remaining(index))?
    }
}

fn made_up(slot: &Slot) -> u8 {
    ready::FED | if let Data::Io { interest, .. } = slot.data { interest } else { 0 }
}

impl fmt::Debug for WatcherRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("WatcherRef");
        fields.field("kind", &self.kind()).field("active", &self.is_active()).finish()
    }
}
