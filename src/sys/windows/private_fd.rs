//! What the crate's own watchers watch.

use std::any::Any;
use std::io;
use std::sync::Arc;

use super::event::Event;
use super::fd::RawFd;
use super::poller::Shared;

/// An event, and whatever must live for it to be set.
pub(crate) struct PrivateFd {
    pub(super) event: Arc<Event>,
    pub(super) _cause: Option<Box<dyn Any + Send + Sync>>,
}

impl PrivateFd {
    pub(crate) fn of_poller(poller: Shared) -> io::Result<Self> {
        Ok(Self { event: poller.event().clone(), _cause: None })
    }

    pub(crate) fn raw(&self) -> RawFd {
        self.event.number()
    }

    pub(crate) fn is_open(&self) -> bool {
        true
    }
}
