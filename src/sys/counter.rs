//! A counter that a signal handler can increment, waking every loop that listens to it.
//!
//! An increment also puts each listener on its loop's list, so that a loop never looks at a counter that
//! has not changed.

use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::clock;
use super::fork::Process;
use super::notifier::Notifier;

/// How long a listener in a forked child waits for a writer, whose thread may not have come along.
const PATIENCE: Duration = Duration::from_millis(100);

pub(crate) type Addresses = smallvec::SmallVec<[usize; 8]>;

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
    /// From the listener's `Arc`, or null.
    entry: AtomicPtr<Entry>,
    /// How many increments may be about to use `entry`.
    writers: AtomicUsize,
    next: OnceLock<Arc<Node>>,
}

/// A listener's place on its loop's list.
#[derive(Debug)]
struct Entry {
    list: Weak<Changed>,
    counter: usize,
    /// Further increments need do nothing.
    is_listed: AtomicBool,
    earlier: AtomicPtr<Entry>,
}

/// The counters of one loop that have been incremented since it last looked.
#[derive(Debug)]
pub(crate) struct Changed {
    notifier: Arc<Notifier>,
    /// The top of a stack, which owns one reference to each of its entries.
    last: AtomicPtr<Entry>,
}

impl Counter {
    /// Async-signal-safe.
    pub(crate) fn increment(&self) {
        self.count.fetch_add(1, SeqCst);
        for node in std::iter::successors(self.first.get(), |node| node.next.get()) {
            if node.entry.load(SeqCst).is_null() {
                continue;
            }
            node.writers.fetch_add(1, SeqCst);
            let pointer = node.entry.load(SeqCst);
            // SAFETY: the listener keeps the entry and the list until the pointer is null and no writer
            // is left. So neither is freed here.
            if let Some(entry) = unsafe { pointer.as_ref() }
                && !entry.is_listed.swap(true, SeqCst)
                && let Some(list) = entry.list.upgrade()
            {
                // SAFETY: the pointer is from an `Arc` that is alive.
                unsafe { Arc::increment_strong_count(pointer) };
                let _ = list.last.fetch_update(SeqCst, SeqCst, |earlier| {
                    entry.earlier.store(earlier, SeqCst);
                    Some(pointer)
                });
                list.notifier.notify();
            }
            node.writers.fetch_sub(1, SeqCst);
        }
    }

    pub(crate) fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    /// What names it in [`Changed::take`].
    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    pub(crate) fn listen(self: &Arc<Self>, list: &Arc<Changed>) -> Listener {
        let entry = Arc::new(Entry {
            list: Arc::downgrade(list),
            counter: self.address(),
            is_listed: AtomicBool::new(false),
            earlier: AtomicPtr::default(),
        });
        let mut link = &self.first;
        loop {
            let node = link.get_or_init(Arc::default);
            if !node.is_taken.swap(true, SeqCst) {
                node.entry.store(Arc::as_ptr(&entry).cast_mut(), SeqCst);
                return Listener {
                    counter: self.clone(),
                    node: node.clone(),
                    entry,
                    list: list.clone(),
                };
            }
            link = &node.next;
        }
    }
}

impl Changed {
    pub(crate) fn new(notifier: Arc<Notifier>) -> Arc<Self> {
        Arc::new(Self { notifier, last: AtomicPtr::default() })
    }

    /// Moves the counters' addresses to `addresses`, the latest first. Any later increment lists its
    /// counter again.
    pub(crate) fn take(&self, addresses: &mut Addresses) {
        let mut pointer = self.last.swap(ptr::null_mut(), SeqCst);
        while !pointer.is_null() {
            // SAFETY: the stack owned this reference, and the swap has made the whole stack ours.
            let entry = unsafe { Arc::from_raw(pointer) };
            pointer = entry.earlier.load(SeqCst);
            entry.is_listed.store(false, SeqCst);
            addresses.push(entry.counter);
        }
    }
}

impl Drop for Changed {
    fn drop(&mut self) {
        self.take(&mut Addresses::new());
    }
}

/// One loop's subscription to a counter.
#[derive(Debug)]
pub(crate) struct Listener {
    counter: Arc<Counter>,
    node: Arc<Node>,
    entry: Arc<Entry>,
    list: Arc<Changed>,
}

impl Listener {
    pub(crate) fn counter(&self) -> &Arc<Counter> {
        &self.counter
    }

    /// Replaces it if an increment has marked it as listed, since a fork may have cut that short.
    pub(crate) fn renew(&mut self) {
        if self.entry.is_listed.load(SeqCst) {
            *self = self.counter.listen(&self.list);
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.node.entry.store(ptr::null_mut(), SeqCst);
        let mut deadline = None;
        while self.node.writers.load(SeqCst) != 0 {
            if Process::is_a_fork()
                && clock::now() > *deadline.get_or_insert(clock::after(PATIENCE))
            {
                return std::mem::forget((self.entry.clone(), self.list.clone()));
            }
            std::thread::yield_now();
        }
        self.node.is_taken.store(false, SeqCst);
    }
}
