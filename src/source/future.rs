//! An event as a future.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::FusedFuture;

use super::event::{Event, Kind, Shortcut};
use super::reader::Reader;
use crate::engine::{Core, WatcherRef, thread};
use crate::error::{Error, ErrorKind, Result, ending};
use crate::wait::cancel;

/// The first event of a source, as a future. It watches from the moment that it is made.
///
/// ```
/// use anyevent::Timer;
///
/// let timer = Timer::after(std::time::Duration::from_millis(1)).into_future();
/// futures::executor::block_on(timer)?;
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// The future of a [`Wakeup`](crate::Wakeup), a [`Child`](crate::Child) or an [`Io`](crate::Io) is cancel
/// safe: if it is dropped unfinished, the wake, the exit or the readiness is there for the next one.
///
/// The others watch only for as long as they live. A new [`Timer`](crate::Timer) counts afresh, a
/// [`Stat`](crate::Stat) misses what has changed in between, and a [`Signal`](crate::Signal) in between
/// has its usual effect. In a `select!` loop, make a [stream](crate::Source::stream) before the loop and
/// await its [`next_event`](crate::EventStream::next_event), or await a `&mut` of one future.
#[must_use = "dropping the future cancels its watcher"]
pub struct EventFuture<K: Kind> {
    /// Empty once it has ended.
    reader: Option<Result<Reader>>,
    cancelling: Option<Box<Cancelling<K>>>,
}

/// The extra state of a future that was given to `Wait::cancel_on`.
struct Cancelling<K: Kind> {
    shortcut: Option<Shortcut<K>>,
    /// Where it is kept from one wait of an iterator or a reader to the next.
    place: Option<usize>,
    /// Its reader, while it is kept.
    reader: Option<Reader>,
}

impl<K: Kind> EventFuture<K> {
    pub(super) fn new(reader: Result<Reader>) -> Self {
        Self { reader: Some(reader), cancelling: None }
    }

    /// One that cancels a wait. It calls `start`, unless the last wait has left a watcher on `target`.
    pub(super) fn cancelling(
        target: Option<Arc<Core>>,
        start: impl FnOnce() -> Result<(Reader, Option<Shortcut<K>>)>,
    ) -> Self {
        let (place, old) = cancel::take_kept().unzip();
        let old = old.flatten().and_then(|old| old.downcast::<Cancelling<K>>().ok());
        let mut cancelling =
            old.unwrap_or_else(|| Box::new(Cancelling { shortcut: None, place, reader: None }));
        let is_in_place = |reader: &Reader| {
            target.is_some_and(|target| Arc::ptr_eq(&target, reader.watcher.core()))
        };
        let reader = cancelling.reader.take().filter(is_in_place).map_or_else(
            || {
                let (reader, shortcut) = start()?;
                // It must not keep a `Loop::run` between two items running.
                place.inspect(|_| reader.watcher.set_keepalive(false));
                // The old one listens until the new one does, and stays if it has had its event.
                if cancelling.shortcut.as_ref().is_none_or(|old| old().is_none()) {
                    cancelling.shortcut = shortcut;
                }
                Ok(reader)
            },
            Ok,
        );
        Self { reader: Some(reader), cancelling: Some(cancelling) }
    }
}

impl<K: Kind> Future for EventFuture<K> {
    type Output = Result<Event<K>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { reader, cancelling } = &mut *self;
        let result = match reader {
            Some(Ok(reader)) => {
                let posted = reader.poll(cx);
                // Second, so that it also claims an event which has just been posted.
                match cancelling.as_ref().and_then(|it| it.shortcut.as_ref()?()) {
                    Some(data) => {
                        Some(Ok(Event::new(WatcherRef::clone(&reader.watcher), false, data)))
                    }
                    None => ready!(posted),
                }
            }
            Some(Err(error)) => Some(Err(error.clone())),
            None => None,
        };
        (*reader, *cancelling) = (None, None);
        let spent =
            || Error::new(ErrorKind::InvalidInput, "this future has given out its event already");
        let result = result.unwrap_or_else(|| Err(spent()));
        if let Err(error) = &result
            && cancel::is_cancelling()
        {
            ending::note_failure(error);
        }
        Poll::Ready(result)
    }
}

impl<K: Kind> Drop for EventFuture<K> {
    fn drop(&mut self) {
        if let Some(mut cancelling) = self.cancelling.take()
            && let Some(place) = cancelling.place
        {
            // The loop of an isolated wait ends with it.
            let outlasts = |reader: &Reader| {
                let private = thread::with(thread::Context::isolated);
                private.is_none_or(|private| !Arc::ptr_eq(&private, reader.watcher.core()))
            };
            cancelling.reader = self.reader.take().and_then(Result::ok).filter(outlasts);
            cancel::keep(place, cancelling);
        }
    }
}

impl<K: Kind> FusedFuture for EventFuture<K> {
    fn is_terminated(&self) -> bool {
        self.reader.is_none()
    }
}

impl<K: Kind> fmt::Debug for EventFuture<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("EventFuture").field(&K::KIND).finish()
    }
}
