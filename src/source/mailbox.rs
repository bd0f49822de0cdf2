//! Brings a watcher's events to a future or a stream.
//!
//! A mailbox holds one event. Its watcher gets no other until the reader asks for more.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::event::{Event, Kind};
use crate::engine::{After, Firing, Handler, Watcher, WatcherRef};
use crate::error::{Result, Site};
use crate::fork::{ForkMutex, orphaned};
use crate::wait::Fallback;

enum Item<K: Kind> {
    Event(Result<Event<K>>),
    /// It may turn out to be no event. See [`Kind::CONSUMES`].
    Firing(Firing),
}

struct Mailbox<K: Kind> {
    item: Option<Item<K>>,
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
    pub(super) watcher: Watcher,
    mailbox: Arc<ForkMutex<Mailbox<K>>>,
    pub(super) fallback: Fallback,
    pub(super) site: Site,
}

impl<K: Kind> Reader<K> {
    /// `start` starts the watcher, with the handler that fills the mailbox.
    pub(super) fn new(site: Site, start: impl FnOnce(Handler) -> Result<Watcher>) -> Result<Self> {
        let mailbox = Arc::new(ForkMutex::new(Mailbox { item: None, reader: None, closed: false }));
        let writer = Writer(mailbox.clone());
        let handler = Handler::new(move |fired| {
            let post = |item| writer.update(|mailbox| mailbox.item = Some(item));
            if K::CONSUMES && fired.error.is_none() {
                post(Item::Firing(fired.keep()));
                return After::Delivered;
            }
            let post_event = |event| {
                post(Item::Event(Ok(event)));
                After::Delivered
            };
            Event::deliver(fired, post_event, |_, error| post(Item::Event(Err(error))))
        });
        Ok(Self { watcher: start(handler)?, mailbox, fallback: Fallback::default(), site })
    }

    /// `None` means that the watcher was stopped.
    pub(super) fn poll(&mut self, cx: &Context<'_>) -> Poll<Option<Result<Event<K>>>> {
        let mut waker = None;
        loop {
            let Some(mut mailbox) = self.mailbox.lock() else {
                return Poll::Ready(Some(Err(orphaned("source").with_location(self.site))));
            };
            if let Some(item) = mailbox.item.take() {
                drop(mailbox);
                let event = match item {
                    Item::Event(event) => Some(event),
                    Item::Firing(firing) => self.interpret(firing),
                };
                if event.is_some() {
                    return Poll::Ready(event);
                }
                self.watcher.resume();
                continue;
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

    fn interpret(&self, firing: Firing) -> Option<Result<Event<K>>> {
        let (watcher, fired) = (&self.watcher, firing.of(&self.watcher));
        let has_stopped = watcher.is_withdrawn() || (fired.live.is_some() && !watcher.is_active());
        // The end of its loop takes no event back.
        if has_stopped && watcher.core().closed().is_none() {
            return None;
        }
        let event = |data| Event::new(WatcherRef::clone(watcher), fired.is_fed(), data);
        Some(K::interpret(&fired).transpose()?.map(event).map_err(|it| it.with_location(self.site)))
    }
}

impl<K: Kind> Drop for Reader<K> {
    fn drop(&mut self) {
        // Nobody is left to be told that the watcher goes.
        let reader = self.mailbox.lock().and_then(|mut mailbox| mailbox.reader.take());
        drop(reader);
    }
}
