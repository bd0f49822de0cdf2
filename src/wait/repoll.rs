//! Polls a future again that has yielded to a frozen scheduler, which would never wake it.
//!
//! That does not reach a part of a combinator with wakers of its own, such as `FuturesUnordered`. To tell
//! the two apart, the next poll has a new waker. The future lets go of the old one then, so if nobody
//! holds that, the scheduler has some part's waker instead, and the yield is *lost*.

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use crate::host;
use crate::sys::clock;

/// The scheduler keeps each new waker for as long as it is frozen. So after this many yields in a row,
/// one waker serves for all the polls that fit into `BURST`.
const MANY: u32 = 1024;
const BURST: Duration = Duration::from_millis(1);

/// Passes wakes on. Its count of references says whether anybody holds it.
struct Relay(Waker);

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.0.wake_by_ref();
    }
}

/// Polls one future on a thread whose scheduler is frozen.
pub(crate) struct Repoll {
    relay: Arc<Relay>,
    /// The waker of the last poll, if that has yielded.
    yielded: Option<Arc<Relay>>,
    /// How many polls in a row have yielded.
    streak: u32,
    pub(super) has_lost_a_yield: bool,
}

impl Repoll {
    pub(crate) fn new(waker: &Waker) -> Self {
        let relay = Arc::new(Relay(waker.clone()));
        Self { relay, yielded: None, streak: 0, has_lost_a_yield: false }
    }

    /// If this is pending and [`must_repeat`](Self::must_repeat), the caller must poll again unasked.
    pub(crate) fn poll(&mut self, poll: &mut dyn FnMut(&Waker) -> Poll<()>) -> Poll<()> {
        let (waker, mut result) = (Waker::from(self.relay.clone()), Poll::Pending);
        let end = (self.streak >= MANY).then(|| clock::after(BURST));
        let has_yielded = host::has_yielded(&mut || {
            result = poll(&waker);
            while result.is_pending() && end.is_some_and(|end| clock::now() < end) {
                result = poll(&waker);
            }
        });
        self.has_lost_a_yield |= self.yielded.take().is_some_and(|it| Arc::strong_count(&it) == 1);
        self.streak = if has_yielded { self.streak.saturating_add(1) } else { 0 };
        if has_yielded {
            let new = Arc::new(Relay(self.relay.0.clone()));
            self.yielded = Some(std::mem::replace(&mut self.relay, new));
        }
        result
    }

    pub(crate) fn must_repeat(&self) -> bool {
        self.yielded.is_some()
    }
}
