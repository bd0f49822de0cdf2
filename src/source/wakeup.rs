//! Wake-ups from other threads and from signal handlers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use smallvec::smallvec;

use super::event::{Kind, Shortcut};
use super::setup::source;
use crate::engine::{Armed, Fired, Part, Recipe, Trigger, WatcherKind, WatcherRef};
use crate::error::Result;
use crate::sys::counter::Counter;

/// Fires when any clone of it is told to [`wake`](Wakeup::wake). Wakes coalesce.
///
/// Each reaches every active watcher. One that no watcher has seen is kept for the next to start.
///
/// ```
/// use anyevent::{Source, Wakeup};
///
/// let wakeup = Wakeup::new();
/// let remote = wakeup.clone();
/// std::thread::spawn(move || remote.wake());
/// wakeup.clone().wait()?;
/// assert!(!wakeup.is_pending());
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// Its future and its stream are cancel safe. A wake counts as seen only when they return it.
#[doc(alias = "ev_async", alias = "async")]
#[derive(Clone, Debug, Default)]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct Wakeup(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    sent: Arc<Counter>,
    /// How many wakes some watcher has answered.
    seen: AtomicU64,
}

impl Wakeup {
    /// Makes one that has not been woken.
    pub fn new() -> Self {
        Self::default()
    }

    /// Wakes the watchers. A signal handler may call it: on Unix it takes no lock and allocates nothing.
    #[doc(alias = "send", alias = "ev_async_send")]
    pub fn wake(&self) {
        self.0.sent.increment();
    }

    /// Whether there is a wake that no watcher has seen yet.
    #[doc(alias = "async_pending")]
    pub fn is_pending(&self) -> bool {
        self.0.sent.count() > self.0.seen.load(Ordering::SeqCst)
    }
}

impl Counts {
    fn answer(&self) {
        self.seen.fetch_max(self.sent.count(), Ordering::SeqCst);
    }
}

impl Recipe for Counts {
    fn arm(&self, _: &WatcherRef) -> Result<Armed> {
        let part = Part::Counter(self.sent.clone(), self.seen.load(Ordering::SeqCst));
        Ok(Armed { live: Arc::new(()), parts: smallvec![part] })
    }
}

#[allow(private_interfaces)]
impl Kind for Wakeup {
    type Data = ();
    const KIND: WatcherKind = WatcherKind::Wakeup;
    const CONSUMES: bool = true;

    fn trigger(self) -> Result<Trigger> {
        Ok(Trigger::Compound(self.0))
    }

    fn for_cancelling(self) -> Result<(Self, Option<Shortcut<Self>>)> {
        let (counts, start) = (self.0.clone(), self.0.seen.load(Ordering::SeqCst));
        Ok((self, Some(Box::new(move || (counts.sent.count() > start).then(|| counts.answer())))))
    }

    fn interpret(fired: &Fired) -> Result<Option<()>> {
        fired.recipe::<Counts>().inspect(|counts| counts.answer());
        Ok(Some(()))
    }
}

source!(Wakeup);
