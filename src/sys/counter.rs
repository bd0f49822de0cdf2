//! A counter that a signal handler can increment, waking every loop that listens to it.

use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::clock;
use super::fork::Process;
use super::notifier::Notifier;

/// How long a listener in a forked child waits for a writer, whose thread may not have come along.
const PATIENCE: Duration = Duration::from_millis(100);

/// Incrementing it takes no lock and allocates nothing, so its list of listeners only ever grows.
/// Vacant nodes are reused.
#[derive(Debug, Default)]
pub(crate) struct Counter {
    count: AtomicU64,
    first: OnceLock<Arc<Node>>,
}

#[derive(Debug, Default)]
struct Node {
    is_taken: AtomicBool,
    /// The listener's notifier, or null.
    notifier: AtomicPtr<Notifier>,
    /// Notified and not yet acknowledged, so that further increments need no system call.
    notified: AtomicBool,
    /// How many increments may be about to use `notifier`.
    writers: AtomicUsize,
    next: OnceLock<Arc<Node>>,
}

impl Counter {
    /// Async-signal-safe.
    pub(crate) fn increment(&self) {
        self.count.fetch_add(1, SeqCst);
        for node in std::iter::successors(self.first.get(), |node| node.next.get()) {
            if node.notifier.load(SeqCst).is_null() {
                continue;
            }
            node.writers.fetch_add(1, SeqCst);
            // SAFETY: the listener keeps the notifier until the pointer is null and no writer is left.
            if let Some(notifier) = unsafe { node.notifier.load(SeqCst).as_ref() }
                && !node.notified.swap(true, SeqCst)
            {
                notifier.notify();
            }
            node.writers.fetch_sub(1, SeqCst);
        }
    }

    pub(crate) fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub(crate) fn listen(self: &Arc<Self>, notifier: &Arc<Notifier>) -> Listener {
        let mut link = &self.first;
        loop {
            let node = link.get_or_init(Arc::default);
            if !node.is_taken.swap(true, SeqCst) {
                node.notifier.store(Arc::as_ptr(notifier).cast_mut(), SeqCst);
                return Listener {
                    counter: self.clone(),
                    node: node.clone(),
                    notifier: notifier.clone(),
                };
            }
            link = &node.next;
        }
    }
}

/// One loop's subscription to a counter.
#[derive(Debug)]
pub(crate) struct Listener {
    counter: Arc<Counter>,
    node: Arc<Node>,
    notifier: Arc<Notifier>,
}

impl Listener {
    /// Returns the count. Any later increment notifies again.
    pub(crate) fn acknowledge(&self) -> u64 {
        self.node.notified.store(false, SeqCst);
        self.counter.count()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.node.notifier.store(ptr::null_mut(), SeqCst);
        let mut deadline = None;
        while self.node.writers.load(SeqCst) != 0 {
            if Process::is_a_fork()
                && clock::now() > *deadline.get_or_insert(clock::after(PATIENCE))
            {
                return std::mem::forget(self.notifier.clone());
            }
            std::thread::yield_now();
        }
        self.node.notified.store(false, SeqCst);
        self.node.is_taken.store(false, SeqCst);
    }
}
