//! A counter that a signal handler can increment, waking every loop that listens to it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use super::notifier::{self, Notifier};

const VACANT: i32 = -1;
const LEAVING: i32 = -2;

/// Incrementing it takes no lock and allocates nothing, so its list of listeners only ever grows.
/// Vacant nodes are reused.
#[derive(Debug, Default)]
pub(crate) struct Counter {
    count: AtomicU64,
    first: OnceLock<Arc<Node>>,
}

#[derive(Debug)]
struct Node {
    /// The listener's notifier, `VACANT` or `LEAVING`.
    write_fd: AtomicI32,
    /// Notified and not yet acknowledged, so that further increments need no system call.
    notified: AtomicBool,
    /// How many increments may be about to write to `write_fd`.
    writers: AtomicUsize,
    next: OnceLock<Arc<Node>>,
}

impl Counter {
    /// Async-signal-safe.
    pub(crate) fn increment(&self) {
        self.count.fetch_add(1, SeqCst);
        for node in std::iter::successors(self.first.get(), |node| node.next.get()) {
            if node.write_fd.load(SeqCst) < 0 {
                continue;
            }
            node.writers.fetch_add(1, SeqCst);
            let write_fd = node.write_fd.load(SeqCst);
            if write_fd >= 0 && !node.notified.swap(true, SeqCst) {
                notifier::notify(write_fd);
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
            let node = link.get_or_init(|| {
                Arc::new(Node {
                    write_fd: AtomicI32::new(VACANT),
                    notified: AtomicBool::new(false),
                    writers: AtomicUsize::new(0),
                    next: OnceLock::new(),
                })
            });
            if node.write_fd.compare_exchange(VACANT, notifier.write_fd(), SeqCst, SeqCst).is_ok() {
                return Listener {
                    counter: self.clone(),
                    node: node.clone(),
                    _notifier: notifier.clone(),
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
    _notifier: Arc<Notifier>,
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
        self.node.write_fd.store(LEAVING, SeqCst);
        // The notifier may close next, and a late write would hit whatever reuses its number.
        while self.node.writers.load(SeqCst) != 0 {
            std::thread::yield_now();
        }
        self.node.notified.store(false, SeqCst);
        self.node.write_fd.store(VACANT, SeqCst);
    }
}
