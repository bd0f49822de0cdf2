//! Polls a future again whose wake may be stuck in a frozen scheduler.
//!
//! `yield_now` leaves its waker with the scheduler, and nothing says so. But a future lets go of a waker
//! once it is polled with another, and a scheduler that stands still does not. So a pending future is
//! polled with a trial waker, and then with its own again. If the trial waker is still held after that,
//! the future is polled more, at intervals, until that stops.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use crate::sys::clock::{self, NEVER};

/// The most polls with one trial waker, and the most time for them.
const BURST: (u32, Duration) = (1024, Duration::from_millis(1));
/// An event that came during a trial may have led to a yield after it, so there is one more this late.
const LAST_TRIAL: Duration = Duration::from_millis(50);

thread_local! {
    /// Whom this thread's waits must wake.
    static DUE: RefCell<BinaryHeap<Due>> = const { RefCell::new(BinaryHeap::new()) };
}

/// A wake to come. It has been called off if its waker is gone. The earliest is the greatest.
struct Due {
    time: u64,
    waker: Weak<Waker>,
}

impl Ord for Due {
    fn cmp(&self, other: &Self) -> Ordering {
        other.time.cmp(&self.time)
    }
}

impl PartialOrd for Due {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Due {
    fn eq(&self, other: &Self) -> bool {
        self.time == other.time
    }
}

impl Eq for Due {}

/// When to poll unasked, for something that was last woken at `quiet_since`: ever more rarely.
pub(super) fn next_after(quiet_since: u64) -> u64 {
    let now = clock::now();
    now + ((now - quiet_since) / 16).clamp(200_000, 5_000_000)
}

/// Wakes the futures that are due to be polled again, and returns when the next one is.
#[inline]
pub(super) fn wake_due() -> u64 {
    let first = |due: &RefCell<BinaryHeap<Due>>| {
        due.borrow().peek().map(|first| (first.time, first.waker.upgrade()))
    };
    while let Ok(Some((time, waker))) = DUE.try_with(first) {
        if waker.is_some() && time > clock::now() {
            return time;
        }
        DUE.with_borrow_mut(BinaryHeap::pop);
        if let Some(waker) = waker {
            Waker::wake_by_ref(&waker);
        }
    }
    NEVER
}

/// Passes wakes on, unless a poll is about to answer them. Some futures wake each waker that they
/// replace.
struct Relay {
    waker: Waker,
    muted: AtomicBool,
    woken: AtomicBool,
}

impl Relay {
    fn new(waker: &Waker, muted: bool) -> Arc<Self> {
        Arc::new(Self { waker: waker.clone(), muted: muted.into(), woken: false.into() })
    }
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        if !self.muted.fetch_or(false, SeqCst) {
            self.woken.store(true, SeqCst);
            self.waker.wake_by_ref();
        }
    }
}

/// Polls one future on a thread whose scheduler is frozen.
pub(crate) struct Repoll {
    relay: Arc<Relay>,
    /// Has the future polled, without counting as its progress.
    timer: Waker,
    /// Keeps its entry in `DUE` in force.
    due: Option<Arc<Waker>>,
    quiet_since: u64,
    burst: u32,
    /// The last trial found nothing.
    is_settled: bool,
}

impl Repoll {
    pub(crate) fn new(waker: &Waker, timer: Waker) -> Self {
        let (relay, quiet_since) = (Relay::new(waker, false), clock::now());
        Self { relay, timer, due: None, quiet_since, burst: 1, is_settled: false }
    }

    pub(crate) fn poll(&mut self, poll: &mut dyn FnMut(&Waker) -> Poll<()>) -> Poll<()> {
        if self.relay.woken.swap(false, SeqCst) {
            (self.quiet_since, self.is_settled) = (clock::now(), false);
        }
        let own = Waker::from(self.relay.clone());
        let first = poll(&own);
        if first.is_ready() || self.relay.woken.load(SeqCst) {
            return first;
        }
        let (trial, end) = (Relay::new(&own, true), clock::after(BURST.1));
        self.relay.muted.store(true, SeqCst);
        let burst = (0..self.burst).take_while(|&polls| polls == 0 || clock::now() < end);
        let ended = burst.map(|_| poll(&trial.clone().into())).find(Poll::is_ready);
        self.relay.muted.swap(false, SeqCst);
        if ended.is_some() || poll(&own).is_ready() {
            return Poll::Ready(());
        }
        trial.muted.store(false, SeqCst);

        let held = Arc::strong_count(&trial) - 1;
        // A future that hoards a waker at each poll gets no bursts.
        self.burst = if held == 1 { (2 * self.burst).min(BURST.0) } else { 1 };
        let was_settled = std::mem::replace(&mut self.is_settled, held == 0);
        self.schedule(match held {
            0 if was_settled => NEVER,
            0 => clock::after(LAST_TRIAL),
            _ => next_after(self.quiet_since),
        });
        Poll::Pending
    }

    fn schedule(&mut self, time: u64) {
        self.due = (time != NEVER).then(|| Arc::new(self.timer.clone()));
        if let Some(waker) = self.due.as_ref().map(Arc::downgrade) {
            let _ = DUE.try_with(|due| due.borrow_mut().push(Due { time, waker }));
        }
    }
}
