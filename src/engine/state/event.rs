//! What passes between the engine and the code of a watcher.

use std::any::Any;
use std::sync::Arc;

use smallvec::SmallVec;

use super::core::Core;
use super::key::{Key, List};
use super::slot::ready;
use crate::error::{Error, Result};
use crate::sys::counter::Counter;
use crate::sys::fd::RawFd;

/// Controls a watcher without owning it. Every [`Event`](crate::Event) has one.
///
/// Once the watcher is gone, whatever would start it is an error, and the rest does nothing.
///
/// ```
/// use anyevent::{Source, Timer, condvar};
/// use std::time::Duration;
///
/// let (mut tries, (sender, last_try)) = (0, condvar());
/// let _retry = Timer::after(Duration::ZERO).watch(move |event| {
///     tries += 1;
///     if tries == 3 || event.watcher().reset(Duration::from_millis(1)).is_err() {
///         sender.send(tries);
///     }
/// })?;
/// assert_eq!(last_try.recv()?, 3);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone)]
pub struct WatcherRef {
    pub(in crate::engine) core: Arc<Core>,
    pub(in crate::engine) key: Key,
}

/// What the engine tells a callback.
pub(crate) struct Fired<'a> {
    pub(crate) core: &'a Arc<Core>,
    pub(crate) key: Key,
    /// Bits of [`ready`].
    pub(crate) ready: u8,
    pub(crate) recipe: Option<Arc<dyn Recipe>>,
    /// What the recipe made when the watcher started, if it is still active.
    pub(crate) live: Option<Live>,
    /// Why the engine had to stop the watcher.
    pub(crate) error: Option<Error>,
    /// For a future that is one of several in a row.
    pub(crate) batch: Option<&'a mut BatchGuard>,
}

/// What a future's poll has set up for itself and for those that follow it at once.
pub(crate) type BatchGuard = Option<Box<dyn Any>>;

impl Fired<'_> {
    pub(crate) fn is_fed(&self) -> bool {
        self.ready & ready::FED != 0
    }

    pub(crate) fn recipe<T: Recipe>(&self) -> Option<&T> {
        (self.recipe.as_deref()? as &dyn Any).downcast_ref()
    }

    pub(crate) fn live<T: 'static>(&self) -> Option<&T> {
        self.live.as_deref()?.downcast_ref()
    }
}

/// What a callback tells the engine.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum After {
    /// The user got an event.
    Delivered,
    /// The trigger turned out to be no event.
    Skipped,
    /// The callback can never be used again.
    Spent,
}

/// What a watcher holds on to between a start and a stop. It keeps its parts' descriptors open.
pub(crate) type Live = Arc<dyn Any + Send + Sync>;

pub(crate) trait Recipe: Any + Send + Sync {
    /// Called, unlocked, each time the watcher starts.
    fn arm(&self, watcher: &WatcherRef) -> Result<Armed>;

    /// Whether a forked child has no use for what it watches.
    fn is_per_process(&self) -> bool {
        false
    }
}

pub(crate) struct Armed {
    pub(crate) live: Live,
    pub(crate) parts: Parts,
}

pub(crate) type Parts = SmallVec<[Part; 2]>;

pub(crate) enum Part {
    Io(RawFd, u8),
    /// A time on the loop's clock.
    At(u64),
    /// Fires when the count exceeds the one given.
    Counter(Arc<Counter>, u64),
}

pub(in crate::engine) struct Compound {
    pub(in crate::engine) recipe: Arc<dyn Recipe>,
    pub(in crate::engine) live: Option<Live>,
    pub(in crate::engine) parts: List,
}
