//! The parts with which a watcher on one loop sleeps until another loop has work.

use std::sync::Arc;

use crate::engine::state::{Core, Part, Parts, ready};
use crate::error::{Error, Result};
use crate::fork::PrivateFd;
use crate::sys::clock::{NEVER, NOW};

/// A duplicate of a loop's poller, which is readable while that loop has events to collect.
///
/// It must stay open until the part that watches it has been replaced.
#[derive(Clone)]
pub(crate) struct NestedPoller {
    fd: Arc<PrivateFd>,
    /// Which of the poller's renewals it is a duplicate of.
    renewals: u32,
}

impl NestedPoller {
    pub(crate) fn new(inner: &Core) -> Result<Self> {
        let (copy, renewals) = inner.share_poller()?;
        let fd = PrivateFd::of_poller(copy)
            .map_err(|error| Error::io("cannot watch the loop's poller", error))?;
        Ok(Self { fd: Arc::new(fd), renewals })
    }

    /// This one, or a new one if `inner` has replaced its poller, as it does after a fork.
    pub(crate) fn renewed(&self, inner: &Core) -> Result<Self> {
        let is_current = self.renewals == inner.renewals() && self.fd.is_open();
        if is_current { Ok(self.clone()) } else { Self::new(inner) }
    }

    /// Parts for a watcher on `outer` that fire when `poller` is readable, and at the real time `until`.
    pub(crate) fn parts(poller: Option<&Self>, until: u64, outer: &Core) -> Parts {
        let mut parts = Parts::new();
        if let Some(poller) = poller {
            parts.push(Part::Io(poller.fd.raw(), ready::READ));
        }
        match until {
            NEVER => {}
            NOW => parts.push(Part::At(NOW)),
            _ => parts.push(Part::At(outer.with_clock(|clock| clock.adopt(until)))),
        }
        parts
    }
}
