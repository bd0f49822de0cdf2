//! A poller for loom: it watches no descriptor, and only its notifier ends a sleep.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::sync::Arc;

use super::{NOTIFIER, READ, Watch};
use crate::sync::{Condvar, Mutex};
use crate::sys::clock::NOW;
use crate::sys::notifier::Notifier;

pub(crate) const NAME: &str = "model";

#[derive(Default)]
pub(crate) struct Events(bool);

impl Events {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (RawFd, u8)> {
        self.0.then_some((NOTIFIER, READ)).into_iter()
    }
}

pub(crate) struct Poller {
    notified: Mutex<bool>,
    wakeup: Condvar,
    notifier: Arc<Notifier>,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let notifier = Notifier::unopened();
        // A host is given a copy of its descriptor.
        notifier.renew()?;
        Ok(Self { notified: Mutex::new(false), wakeup: Condvar::default(), notifier })
    }

    pub(crate) fn notifier(&self) -> &Arc<Notifier> {
        &self.notifier
    }

    pub(crate) fn notify(&self) {
        *self.notified.lock() = true;
        self.wakeup.notify_all();
    }

    pub(crate) fn renew(&self) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn change(&self, _: RawFd, _: u8, _: u8) -> io::Result<Watch> {
        Ok(Watch::Polled)
    }

    pub(crate) fn wait(&self, events: &mut Events, deadline: u64, _: u64) -> io::Result<()> {
        let mut notified = self.notified.lock();
        while !*notified && deadline != NOW {
            notified = self.wakeup.wait(notified, None);
        }
        events.0 = std::mem::take(&mut notified);
        Ok(())
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notifier.as_fd()
    }
}
