//! Turns what a watcher has posted into the events of a future or a stream.

use std::task::{Context, Poll};

use super::event::{Event, Kind};
use crate::engine::{After, Fired, Handler, Mail, PullWatcher, Watcher, WatcherRef};
use crate::error::{Result, Site};
use crate::wait::Fallback;

pub(super) struct Reader {
    pub(super) watcher: PullWatcher,
    pub(super) fallback: Fallback,
    pub(super) site: Site,
}

/// The callback of a compound watcher. The engine posts the firings of the others itself.
pub(super) fn poster<K: Kind>() -> Handler {
    Handler::new(|fired: &mut Fired| {
        if K::CONSUMES && fired.error.is_none() {
            fired.watcher().post(Mail::Firing(fired.keep()));
            return After::Delivered;
        }
        let post = |event: Event<K>| {
            event.watcher().post(Mail::Decided(Box::new((event.is_fed(), event.data.clone()))));
            After::Delivered
        };
        Event::deliver(fired, post, |watcher, error| watcher.post(Mail::Failure(error)))
    })
}

impl Reader {
    /// The watcher's handler must be a [`poster`].
    #[inline]
    pub(super) fn new(watcher: Watcher, site: Site) -> Self {
        Self { watcher: PullWatcher::new(watcher), fallback: Fallback::default(), site }
    }

    /// `None` means that the watcher was stopped.
    pub(super) fn poll<K: Kind>(&mut self, cx: &Context<'_>) -> Poll<Option<Result<Event<K>>>> {
        while let Poll::Ready(mail) = self.watcher.poll(cx.waker()) {
            match mail.map(|mail| self.open(mail).transpose()) {
                Some(None) => _ = self.watcher.resume(),
                event => return Poll::Ready(event.flatten()),
            }
        }
        match self.fallback.serve(cx, Some(self.watcher.core())) {
            Ok(()) => Poll::Pending,
            Err(error) => Poll::Ready(Some(Err(error.with_location(self.site)))),
        }
    }

    /// `None` means that it was no event after all.
    fn open<K: Kind>(&self, mail: Mail) -> Result<Option<Event<K>>> {
        let decided = match mail {
            Mail::Firing(firing) => {
                let fired = firing.of(&self.watcher);
                K::interpret(&fired).map(|data| data.map(|data| (fired.is_fed(), data)))
            }
            Mail::Decided(event) => Ok(event.downcast().ok().map(|event| *event)),
            Mail::Failure(error) => Err(error),
        };
        let event = |(fed, data)| Event::new(WatcherRef::clone(&self.watcher), fed, data);
        Ok(decided.map_err(|error| error.with_location(self.site))?.map(event))
    }
}
