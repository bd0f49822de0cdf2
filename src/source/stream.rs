//! Events as a stream.

use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};

use super::event::{Event, Kind};
use super::reader::Reader;
use crate::engine::WatcherRef;
use crate::error::{Error, ErrorKind, Result, ending};

/// The events of a source, as a stream.
///
/// It buffers one event. While that is unread, later ticks, signals and wake-ups coalesce into one
/// more; a descriptor or a path is looked at afresh when the next event is asked for; and
/// children's exits wait their turn, though of one child's stops and continues only the latest is kept.
/// Stopping, resetting or setting its watcher forgets them. It ends when its watcher stops, as a one-shot
/// timer does, or [fails](EventStream::error).
///
/// ```
/// use anyevent::{Source, Timer, await_value};
/// use futures::StreamExt;
///
/// let mut ticks = Timer::every(std::time::Duration::from_millis(1)).stream()?;
/// assert!(await_value(ticks.next())?.is_some());
/// ticks.watcher().stop();
/// assert!(await_value(ticks.next())?.is_none() && ticks.error().is_none());
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// It is cancel safe. Its watcher goes on between polls, and an event stays in the stream until a poll
/// returns it.
#[must_use = "dropping the stream cancels its watcher"]
pub struct EventStream<K: Kind> {
    reader: Reader,
    /// An event has been read, and the next not yet asked for.
    holding: bool,
    /// How it ended.
    end: Option<Result<()>>,
    kind: PhantomData<fn() -> K>,
}

impl<K: Kind> EventStream<K> {
    pub(super) fn new(reader: Reader) -> Self {
        Self { reader, holding: false, end: None, kind: PhantomData }
    }

    /// Its watcher, to reset or stop.
    pub fn watcher(&self) -> &WatcherRef {
        &self.reader.watcher
    }

    /// The next event, or why none can come: the stream's [failure](Self::error), or
    /// [`Closed`](ErrorKind::Closed) once its watcher has stopped. It is the form for a `select!` loop.
    ///
    /// ```
    /// use anyevent::{Signal, Source, Timer};
    ///
    /// # tokio::runtime::Runtime::new()?.block_on(async {
    /// let mut interrupts = Signal::named("INT").stream()?;
    /// for _ in 0..3 {
    ///     tokio::select! {
    ///         event = interrupts.next_event() => println!("got signal {}", event?.signal()),
    ///         _ = Timer::after(std::time::Duration::from_millis(1)) => println!("tick"),
    ///     }
    /// }
    /// # anyevent::Result::<()>::Ok(()) })?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    ///
    /// # Cancel safety
    ///
    /// It is cancel safe, as the stream is.
    #[track_caller]
    pub fn next_event(&mut self) -> impl Future<Output = Result<Event<K>>> + Unpin {
        let site = Location::caller();
        poll_fn(move |cx| {
            let event = ready!(Pin::new(&mut *self).poll_next(cx));
            let stopped = || Error::new(ErrorKind::Closed, "the stream's watcher has stopped");
            let why = || self.error().cloned().unwrap_or_else(|| stopped().with_remedy(""));
            Poll::Ready(event.ok_or_else(|| why().with_location(site)))
        })
    }

    /// The failure that has ended the stream, such as its host's shutdown.
    pub fn error(&self) -> Option<&Error> {
        self.end.as_ref()?.as_ref().err()
    }
}

impl<K: Kind> Stream for EventStream<K> {
    type Item = Event<K>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event<K>>> {
        let Self { reader, holding, end, .. } = self.get_mut();
        if end.is_some() {
            return Poll::Ready(None);
        }
        if std::mem::take(holding) && !reader.watcher.resume() {
            reader.watcher.stop();
        }
        match ready!(reader.poll(cx)).transpose() {
            Ok(Some(event)) => {
                *holding = true;
                return Poll::Ready(Some(event));
            }
            ended => *end = Some(ended.map(drop).inspect_err(ending::note_failure)),
        }
        reader.watcher.stop();
        reader.fallback.finish();
        Poll::Ready(None)
    }
}

impl<K: Kind> FusedStream for EventStream<K> {
    fn is_terminated(&self) -> bool {
        self.end.is_some()
    }
}

impl<K: Kind> fmt::Debug for EventStream<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventStream").field("kind", &K::KIND).field("end", &self.end).finish()
    }
}
