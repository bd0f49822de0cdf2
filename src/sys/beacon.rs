//! A counter that a signal handler can raise, waking every loop that listens to it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use super::bell::{self, Bell};

const VACANT: i32 = -1;
const LEAVING: i32 = -2;

/// Raising it takes no lock and allocates nothing, so its list of listeners only ever grows.
/// Vacant places are reused.
#[derive(Debug, Default)]
pub(crate) struct Beacon {
    count: AtomicU64,
    first: OnceLock<Arc<Place>>,
}

#[derive(Debug)]
struct Place {
    /// The listener's bell, `VACANT` or `LEAVING`.
    rope: AtomicI32,
    /// Rung and not yet heard, so that further raises need no system call.
    rung: AtomicBool,
    /// How many raisers may be about to write to `rope`.
    ringers: AtomicUsize,
    next: OnceLock<Arc<Place>>,
}

impl Beacon {
    /// Async-signal-safe.
    pub(crate) fn raise(&self) {
        self.count.fetch_add(1, SeqCst);
        for place in std::iter::successors(self.first.get(), |place| place.next.get()) {
            if place.rope.load(SeqCst) < 0 {
                continue;
            }
            place.ringers.fetch_add(1, SeqCst);
            let rope = place.rope.load(SeqCst);
            if rope >= 0 && !place.rung.swap(true, SeqCst) {
                bell::ring(rope);
            }
            place.ringers.fetch_sub(1, SeqCst);
        }
    }

    pub(crate) fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub(crate) fn listen(self: &Arc<Self>, bell: &Arc<Bell>) -> Listener {
        let mut link = &self.first;
        loop {
            let place = link.get_or_init(|| {
                Arc::new(Place {
                    rope: AtomicI32::new(VACANT),
                    rung: AtomicBool::new(false),
                    ringers: AtomicUsize::new(0),
                    next: OnceLock::new(),
                })
            });
            if place.rope.compare_exchange(VACANT, bell.rope(), SeqCst, SeqCst).is_ok() {
                return Listener {
                    beacon: self.clone(),
                    place: place.clone(),
                    _bell: bell.clone(),
                };
            }
            link = &place.next;
        }
    }
}

/// One loop's subscription to a beacon.
#[derive(Debug)]
pub(crate) struct Listener {
    beacon: Arc<Beacon>,
    place: Arc<Place>,
    _bell: Arc<Bell>,
}

impl Listener {
    /// Returns the count. Any later raise rings the bell again.
    pub(crate) fn hear(&self) -> u64 {
        self.place.rung.store(false, SeqCst);
        self.beacon.count()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.place.rope.store(LEAVING, SeqCst);
        // The bell may close next, and a late write would hit whatever reuses its number.
        while self.place.ringers.load(SeqCst) != 0 {
            std::thread::yield_now();
        }
        self.place.rung.store(false, SeqCst);
        self.place.rope.store(VACANT, SeqCst);
    }
}
