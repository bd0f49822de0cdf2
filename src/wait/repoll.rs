//! Polls a future again that has yielded to a frozen scheduler, which would never wake it.
//!
//! That does not reach a part of a combinator with wakers of its own, such as `FuturesUnordered`. To tell
//! the two apart, the next poll has a new waker. The future lets go of the old one then, and a frozen
//! scheduler never does. So if that is dropped, the scheduler has some part's waker instead, and the yield
//! is *lost*.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use crate::host;
use crate::sys::clock;

/// The scheduler keeps each new waker for as long as it is frozen. So after this many yields in a row,
/// one waker serves for all the polls that fit into `BURST`.
const MANY: u32 = 256;
const BURST: Duration = Duration::from_millis(4);

struct Target {
    waker: Waker,
    has_lost_a_yield: AtomicBool,
}

/// Passes wakes on.
struct Relay {
    target: Arc<Target>,
    /// A poll with it has yielded.
    has_yielded: AtomicBool,
}

impl Relay {
    fn new(target: Arc<Target>) -> Arc<Self> {
        Arc::new(Self { target, has_yielded: AtomicBool::new(false) })
    }
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.target.waker.wake_by_ref();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        // The last holder may be a thread that was still waking it, and the wait may be asleep by now.
        if *self.has_yielded.get_mut() && !self.target.has_lost_a_yield.swap(true, SeqCst) {
            self.target.waker.wake_by_ref();
        }
    }
}

/// Polls one future on a thread whose scheduler is frozen.
pub(crate) struct Repoll {
    relay: Arc<Relay>,
    /// How many polls in a row have yielded.
    streak: u32,
}

impl Repoll {
    pub(crate) fn new(waker: &Waker) -> Self {
        let target = Target { waker: waker.clone(), has_lost_a_yield: AtomicBool::new(false) };
        Self { relay: Relay::new(Arc::new(target)), streak: 0 }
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
        self.streak = if has_yielded { self.streak.saturating_add(1) } else { 0 };
        if has_yielded {
            self.relay.has_yielded.store(true, SeqCst);
            self.relay = Relay::new(self.relay.target.clone());
        }
        result
    }

    pub(crate) fn must_repeat(&self) -> bool {
        self.streak > 0
    }

    pub(super) fn has_lost_a_yield(&self) -> bool {
        self.relay.target.has_lost_a_yield.load(SeqCst)
    }
}
