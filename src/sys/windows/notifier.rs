//! An event that any thread can set, to end a sleep.

use std::io;
use std::sync::Arc;
use std::task::Wake;

use super::event::Event;

pub(crate) struct Notifier(Arc<Event>);

impl Notifier {
    pub(crate) const IS_ALWAYS_SIGNAL_SAFE: bool = true;

    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self(Event::new(None)))
    }

    pub(crate) fn notify(&self) {
        self.0.set();
    }

    pub(crate) fn pollable(&self) -> &Arc<Event> {
        &self.0
    }

    pub(crate) fn clear(&self) {
        self.0.reset();
    }

    /// Nothing can close it.
    pub(crate) fn renew(&self) -> io::Result<()> {
        Ok(())
    }
}

impl std::fmt::Debug for Notifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Notifier").field(&self.0.number()).finish()
    }
}

impl Wake for Notifier {
    fn wake(self: Arc<Self>) {
        self.notify();
    }
}
