//! What a watcher delivers.

use std::fmt;

use crate::engine::{After, Fired, Trigger, WatcherKind, WatcherRef};
use crate::error::{Error, Result};

/// Takes a source's event without a turn of its loop, so that a wait whose items are ready sees it
/// before the next. Once it has given the event, it always does.
pub(super) type Shortcut<K> = Box<dyn Fn() -> Option<<K as Kind>::Data> + Send + Sync>;

/// One kind of watcher. It is `pub` to appear in bounds, and cannot be named outside the crate.
#[allow(private_interfaces)]
pub trait Kind: Sized + 'static {
    /// What its events carry.
    type Data: Clone + fmt::Debug + Send + Sync + Unpin;
    const KIND: WatcherKind;
    /// Whether `interpret` uses up something that outlives the watcher, such as a child's status. A
    /// future or stream then leaves that call to its reader, so that giving up takes nothing.
    const CONSUMES: bool = false;

    fn trigger(self) -> Result<Trigger>;

    /// Prepares it to cancel a wait.
    #[inline]
    fn for_cancelling(self) -> Result<(Self, Option<Shortcut<Self>>)> {
        Ok((self, None))
    }

    /// Decides whether a firing is an event. An error ends the watcher.
    fn interpret(fired: &Fired) -> Result<Option<Self::Data>>;
}

/// One occurrence of a [`Source`](crate::Source). Each kind adds methods for its details.
///
/// ```
/// use anyevent::{Event, Loop, Source, Timer, condvar};
///
/// let (sender, was_fed) = condvar();
/// let _timer = Timer::every(std::time::Duration::from_millis(1)).watch(move |event: Event<Timer>| {
///     sender.send(event.is_fed());
///     event.watcher().stop();
/// })?;
/// Loop::current()?.run()?;
/// assert!(!was_fed.recv()?);
/// # anyevent::Result::<()>::Ok(())
/// ```
pub struct Event<K: Kind> {
    /// Empty only as it is dropped.
    watcher: Option<WatcherRef>,
    fed: bool,
    pub(super) data: K::Data,
}

impl<K: Kind> Event<K> {
    #[inline]
    pub(super) fn new(watcher: WatcherRef, fed: bool, data: K::Data) -> Self {
        Self { watcher: Some(watcher), fed, data }
    }

    /// The watcher that fired, so that a callback can stop or reset itself.
    #[inline]
    pub fn watcher(&self) -> &WatcherRef {
        self.watcher.as_ref().expect("only `drop` takes it")
    }

    /// Whether the program made it up, by [`feed`](WatcherRef::feed) or the like. It may also stand
    /// for a real event that came at the same time.
    #[doc(alias = "EV_CUSTOM")]
    pub fn is_fed(&self) -> bool {
        self.fed
    }

    /// Passes on the event of a firing, if it is one. An error is handed back with its watcher.
    #[inline]
    pub(super) fn deliver(
        fired: &mut Fired,
        on_event: impl FnOnce(Self) -> After,
        on_error: impl FnOnce(&WatcherRef, Error),
    ) -> After {
        match fired.error.take().map_or_else(|| K::interpret(fired), Err) {
            Ok(Some(data)) => {
                let watcher = fired.watcher();
                if fired.recipe.is_some() {
                    // A long callback must not keep a stopped watcher's handler or descriptors.
                    drop((fired.recipe.take(), fired.live.take()));
                    // Deciding may have taken long, or have run the program's code.
                    if watcher.is_withdrawn() {
                        return After::Skipped;
                    }
                }
                on_event(Self::new(watcher, fired.is_fed(), data))
            }
            Ok(None) => After::Skipped,
            Err(error) => {
                let site = fired.watcher().site().unwrap_or(error.location());
                on_error(&fired.watcher(), error.with_location(site));
                After::Spent
            }
        }
    }
}

impl<K: Kind> Drop for Event<K> {
    #[inline]
    fn drop(&mut self) {
        if let Some(watcher) = self.watcher.take() {
            watcher.recycle();
        }
    }
}

impl<K: Kind> Clone for Event<K> {
    fn clone(&self) -> Self {
        Self { watcher: self.watcher.clone(), fed: self.fed, data: self.data.clone() }
    }
}

impl<K: Kind> fmt::Debug for Event<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Event");
        fields.field("kind", &K::KIND).field("fed", &self.fed).field("details", &self.data).finish()
    }
}
