//! A watcher that stays on the loop of whoever polls it, for the toolbox's futures and streams.
//!
//! Left on its first loop, it would make a later thread run that loop's callbacks, or wait in vain for
//! a loop that only the first thread may serve.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::Stream;

use super::event::{Event, Kind};
use super::setup::{Setup, Source};
use super::stream::EventStream;
use super::timer::Timer;
use crate::engine::WatcherRef;
use crate::error::{Error, ErrorKind, Result};
use crate::host;

type Start<'a, K> = &'a dyn Fn(Option<Duration>) -> Result<EventStream<K>>;

/// Empty until its watcher has started, and again after an error.
#[derive(Debug)]
pub(crate) struct Following<K: Kind>(pub(crate) Option<EventStream<K>>);

impl<K: Kind> Following<K> {
    /// Starts its watcher now, on the current loop.
    pub(crate) fn start(source: impl Source<Kind = K>) -> Result<Self> {
        Ok(Self(Some(source.stream()?)))
    }

    /// Polls for an event. `source` says what to start, and after a move is given the time that was left.
    pub(crate) fn poll<S: Source<Kind = K>>(
        &mut self,
        cx: &mut Context<'_>,
        source: impl Fn(Option<Duration>) -> S,
    ) -> Poll<Result<Event<K>>> {
        self.poll_or_start(cx, &|left| source(left).stream())
    }

    fn poll_or_start(&mut self, cx: &mut Context<'_>, start: Start<K>) -> Poll<Result<Event<K>>> {
        let old = self.0.take_if(|stream| is_left_behind(stream.watcher()));
        let left = old.map(|old| old.watcher().remaining().unwrap_or_default());
        let stream = match &mut self.0 {
            Some(stream) => stream,
            empty => empty.insert(start(left)?),
        };
        Poll::Ready(ready!(Pin::new(stream).poll_next(cx)).ok_or_else(|| {
            let why = self.0.take().and_then(|ended| ended.error().cloned());
            why.unwrap_or_else(|| Error::new(ErrorKind::Closed, "the watcher is gone"))
        }))
    }

    /// As [`poll`](Self::poll), but a watcher whose loop has closed is started again on the current one.
    pub(crate) fn poll_renewing<S: Source<Kind = K>>(
        &mut self,
        cx: &mut Context<'_>,
        source: impl Fn(Option<Duration>) -> S,
    ) -> Poll<Result<Event<K>>> {
        let (is_old, start) = (self.0.is_some(), &|left| source(left).stream());
        match self.poll_or_start(cx, start) {
            Poll::Ready(Err(_)) if is_old => self.poll_or_start(cx, start),
            poll => poll,
        }
    }
}

impl<K: Kind> Default for Following<K> {
    fn default() -> Self {
        Self(None)
    }
}

/// Whether it is on another loop than the current one. If that loop has closed, the watcher stays
/// where it is, so that its reader gets the error.
fn is_left_behind(watcher: &WatcherRef) -> bool {
    let core = watcher.core();
    host::current().is_ok_and(|current| !Arc::ptr_eq(&current, core)) && core.closed().is_none()
}

/// The first event of what `source` makes, for a job. In a forked child it fails.
pub(crate) fn first_event<S: Source>(
    source: impl Fn(Option<Duration>) -> S + Unpin,
) -> impl Future<Output = Result<Event<S::Kind>>> + Unpin {
    let mut following = Following::default();
    poll_fn(move |cx| following.poll(cx, |left| Setup::for_a_job(source(left))))
}

/// As [`first_event`], for a delay that counts from the first poll.
pub(crate) fn sleep(delay: Duration) -> impl Future<Output = Result<Event<Timer>>> + Unpin {
    first_event(move |left| Timer::after(left.unwrap_or(delay)))
}

/// Polls until there is a value. Returns `None` if `limit` passes first.
pub(crate) async fn within<T>(
    limit: Duration,
    mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
) -> Result<Option<T>> {
    let mut timer = sleep(limit);
    poll_fn(|cx| match poll(cx) {
        Poll::Ready(value) => Poll::Ready(Ok(Some(value))),
        Poll::Pending => Pin::new(&mut timer).poll(cx).map_ok(|_| None),
    })
    .await
}
