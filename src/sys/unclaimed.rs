//! Signals that were caught only so that they could cancel a wait.
//!
//! Such a signal is *unclaimed* until a wait takes it. If the last listener goes before that, the signal
//! must have the effect that it would have had without us. All of this is async-signal-safe.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::counter::Counter;

static TOTAL: AtomicU64 = AtomicU64::new(0);

/// Changes whenever any such signal comes.
#[inline]
pub(crate) fn total() -> u64 {
    TOTAL.load(SeqCst)
}

/// For one signal. Both fields are counts of its counter.
pub(crate) struct Unclaimed {
    latest: AtomicU64,
    claimed: AtomicU64,
}

impl Unclaimed {
    pub(super) const fn new() -> Self {
        Self { latest: AtomicU64::new(0), claimed: AtomicU64::new(0) }
    }

    /// For the handler. The signal brings its counter to `count`.
    pub(super) fn note(&self, count: u64) {
        self.latest.fetch_max(count, SeqCst);
        TOTAL.fetch_add(1, SeqCst);
    }

    /// The count past which a new listener has a signal to take.
    pub(crate) fn start(&self, counter: &Counter) -> u64 {
        let (count, latest) = (counter.count(), self.latest.load(SeqCst));
        if latest > self.claimed.load(SeqCst) { count.min(latest - 1) } else { count }
    }

    pub(super) fn is_any(&self) -> bool {
        self.latest.load(SeqCst) > self.claimed.load(SeqCst)
    }

    /// Claims every signal so far. Returns whether any was unclaimed.
    pub(super) fn claim(&self) -> bool {
        let latest = self.latest.load(SeqCst);
        self.claimed.fetch_max(latest, SeqCst) < latest
    }

    /// Claims the signals up to `count`, even one that its handler has yet to note.
    pub(crate) fn claim_until(&self, count: u64) {
        self.claimed.fetch_max(count, SeqCst);
    }
}
