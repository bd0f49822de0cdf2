//! The thread that sleeps on a poller's port for those who wait for the poller from outside.
//!
//! It runs no callback and takes no event away. It gives the port up to any caller of `wait`.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use super::{Events, Inner, State};
use crate::sys::clock::NEVER;
use crate::sys::windows::event::Cause;
use crate::sys::windows::{pool, thread};

/// How long the thread waits to be needed again.
const LINGER: Duration = Duration::from_millis(500);

impl Cause for Inner {
    fn on_wait(self: Arc<Self>) {
        self.call_thread(&mut self.lock());
    }
}

impl Inner {
    fn needs_thread(&self, state: &State) -> bool {
        !state.is_in_wait && state.members.has_sockets() && self.port.has_events.is_awaited()
    }

    pub(super) fn call_thread(self: &Arc<Self>, state: &mut State) {
        if !self.needs_thread(state) {
            return;
        } else if state.has_thread {
            return self.changed.notify_all();
        }
        let its_own = self.clone();
        match thread::spawn("anyevent-poller", move || its_own.run()) {
            Ok(()) => state.has_thread = true,
            Err(error) => {
                state.failure = Some(error);
                self.port.has_events.set();
            }
        }
    }

    fn run(&self) {
        let (mut state, mut events) = (self.lock(), Events::default());
        loop {
            let is_idle = |state: &mut State| !state.is_closed && !self.needs_thread(state);
            let waited = self.changed.wait_timeout_while(state, LINGER, is_idle);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            if !self.needs_thread(&state) {
                return state.has_thread = false;
            }
            state = self.poll(state, &mut events, NEVER);
            self.changed.notify_all();
            if !state.is_in_wait && (!events.0.is_empty() || state.failure.is_some()) {
                drop(state);
                pool::set_unlocked(&self.port.has_events);
                state = self.lock();
            }
        }
    }
}
