//! Events as futures and streams.
//!
//! A mailbox holds one event. Its watcher gets no other until the reader asks for more.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_core::{FusedFuture, FusedStream, Stream};

use super::event::{Event, Kind};
use crate::engine::{After, Handler, Watcher, WatcherRef};
use crate::error::{Error, ErrorKind, Result, Site, ending};
use crate::fork::{ForkMutex, orphaned};
use crate::wait::Fallback;

struct Mailbox<K: Kind> {
    item: Option<Result<Event<K>>>,
    reader: Option<Waker>,
    /// The watcher is gone.
    closed: bool,
}

/// The watcher's end of a mailbox.
struct Writer<K: Kind>(Arc<ForkMutex<Mailbox<K>>>);

impl<K: Kind> Writer<K> {
    fn update(&self, change: impl FnOnce(&mut Mailbox<K>)) {
        let Some(mut mailbox) = self.0.lock() else { return };
        change(&mut mailbox);
        let reader = mailbox.reader.take();
        drop(mailbox);
        if let Some(reader) = reader {
            reader.wake();
        }
    }
}

impl<K: Kind> Drop for Writer<K> {
    fn drop(&mut self) {
        self.update(|mailbox| mailbox.closed = true);
    }
}

/// The reader's end.
pub(super) struct Reader<K: Kind> {
    watcher: Watcher,
    mailbox: Arc<ForkMutex<Mailbox<K>>>,
    fallback: Fallback,
    site: Site,
}

impl<K: Kind> Reader<K> {
    /// `start` starts the watcher, with the handler that fills the mailbox.
    pub(super) fn new(site: Site, start: impl FnOnce(Handler) -> Result<Watcher>) -> Result<Self> {
        let mailbox = Arc::new(ForkMutex::new(Mailbox { item: None, reader: None, closed: false }));
        let writer = Writer(mailbox.clone());
        let handler = Handler::new(move |fired| {
            let post = |item| writer.update(|mailbox| mailbox.item = Some(item));
            let post_event = |event| {
                post(Ok(event));
                After::Delivered
            };
            Event::deliver(fired, post_event, |_, error| post(Err(error)))
        });
        Ok(Self { watcher: start(handler)?, mailbox, fallback: Fallback::default(), site })
    }

    /// `None` means that the watcher was stopped.
    fn poll(&mut self, cx: &Context<'_>) -> Poll<Option<Result<Event<K>>>> {
        let mut waker = None;
        loop {
            let Some(mut mailbox) = self.mailbox.lock() else {
                return Poll::Ready(Some(Err(orphaned("source").with_location(self.site))));
            };
            if let Some(item) = mailbox.item.take() {
                return Poll::Ready(Some(item));
            } else if mailbox.closed {
                drop(mailbox);
                let closed = self.watcher.core().closed();
                return Poll::Ready(closed.map(|closed| Err(closed.with_location(self.site))));
            } else if waker.is_some() {
                std::mem::swap(&mut mailbox.reader, &mut waker);
                break;
            } else if mailbox.reader.as_ref().is_some_and(|old| old.will_wake(cx.waker())) {
                break;
            }
            // A waker's `Clone` is foreign code.
            drop(mailbox);
            waker = Some(cx.waker().clone());
        }
        match self.fallback.serve(cx, Some(self.watcher.core())) {
            Ok(()) => Poll::Pending,
            Err(error) => Poll::Ready(Some(Err(error.with_location(self.site)))),
        }
    }
}

impl<K: Kind> Drop for Reader<K> {
    fn drop(&mut self) {
        // Nobody is left to be told that the watcher goes.
        let reader = self.mailbox.lock().and_then(|mut mailbox| mailbox.reader.take());
        drop(reader);
    }
}

/// The first event of a source, as a future. It watches from the moment that it is made.
///
/// ```
/// use anyevent::Timer;
///
/// let timer = Timer::after(std::time::Duration::from_millis(1)).into_future();
/// futures::executor::block_on(timer)?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[must_use = "dropping the future cancels its watcher"]
pub struct EventFuture<K: Kind>(Option<Result<Reader<K>>>);

impl<K: Kind> EventFuture<K> {
    pub(super) fn new(reader: Result<Reader<K>>) -> Self {
        Self(Some(reader))
    }
}

impl<K: Kind> Future for EventFuture<K> {
    type Output = Result<Event<K>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let result = match &mut self.0 {
            Some(Ok(reader)) => ready!(reader.poll(cx)),
            Some(Err(error)) => Some(Err(error.clone())),
            None => None,
        };
        self.0 = None;
        let spent =
            || Error::new(ErrorKind::InvalidInput, "this future has given out its event already");
        Poll::Ready(result.unwrap_or_else(|| Err(spent())))
    }
}

impl<K: Kind> FusedFuture for EventFuture<K> {
    fn is_terminated(&self) -> bool {
        self.0.is_none()
    }
}

impl<K: Kind> fmt::Debug for EventFuture<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("EventFuture").field(&K::KIND).finish()
    }
}

/// The events of a source, as a stream.
///
/// It buffers one event. While that is unread, later ticks, signals and wake-ups coalesce into one
/// more; a descriptor or a path is looked at afresh when the next event is asked for; and
/// children's exits wait their turn. Stopping, resetting or setting its watcher forgets them. It
/// ends when its watcher stops, as a one-shot timer does, or [fails](EventStream::error).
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
#[must_use = "dropping the stream cancels its watcher"]
pub struct EventStream<K: Kind> {
    reader: Reader<K>,
    /// An event has been read, and the next not yet asked for.
    holding: bool,
    /// How it ended.
    end: Option<Result<()>>,
}

impl<K: Kind> EventStream<K> {
    pub(super) fn new(reader: Reader<K>) -> Self {
        Self { reader, holding: false, end: None }
    }

    /// Its watcher, to reset or stop.
    pub fn watcher(&self) -> &WatcherRef {
        &self.reader.watcher
    }

    /// The failure that has ended the stream, such as its host's shutdown.
    pub fn error(&self) -> Option<&Error> {
        self.end.as_ref()?.as_ref().err()
    }
}

impl<K: Kind> Stream for EventStream<K> {
    type Item = Event<K>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event<K>>> {
        let Self { reader, holding, end } = self.get_mut();
        if end.is_some() {
            return Poll::Ready(None);
        }
        while end.is_none() {
            if std::mem::take(holding) && !reader.watcher.resume() {
                reader.watcher.stop();
            }
            match ready!(reader.poll(cx)).transpose() {
                Ok(Some(event)) => {
                    *holding = true;
                    // The end of its loop takes no event back.
                    if !reader.watcher.is_withdrawn() || reader.watcher.core().closed().is_some() {
                        return Poll::Ready(Some(event));
                    }
                }
                ended => *end = Some(ended.map(drop).inspect_err(ending::note_failure)),
            }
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
