//! A poller for loom: it watches no descriptor, and only its bell ends a sleep.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::sync::Arc;

use super::{BELL, READ, Watch};
use crate::sync::{Condvar, Mutex};
use crate::sys::bell::Bell;
use crate::sys::clock::NOW;

pub(crate) const NAME: &str = "model";

#[derive(Default)]
pub(crate) struct Events(bool);

impl Events {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (RawFd, u8)> {
        self.0.then_some((BELL, READ)).into_iter()
    }
}

pub(crate) struct Poller {
    rung: Mutex<bool>,
    ringing: Condvar,
    bell: Arc<Bell>,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let bell = Arc::new(Bell::new()?);
        Ok(Self { rung: Mutex::new(false), ringing: Condvar::default(), bell })
    }

    pub(crate) fn bell(&self) -> &Arc<Bell> {
        &self.bell
    }

    pub(crate) fn ring(&self) {
        *self.rung.lock() = true;
        self.ringing.notify_all();
    }

    pub(crate) fn renew(&self) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn change(&self, _: RawFd, _: u8, _: u8) -> io::Result<Watch> {
        Ok(Watch::Polled)
    }

    pub(crate) fn wait(&self, events: &mut Events, deadline: u64, _: u64) -> io::Result<()> {
        let mut rung = self.rung.lock();
        while !*rung && deadline != NOW {
            rung = self.ringing.wait(rung, None);
        }
        events.0 = std::mem::take(&mut rung);
        Ok(())
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
