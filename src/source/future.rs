//! An event as a future.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::FusedFuture;

use super::event::{Event, Kind};
use super::mailbox::Reader;
use crate::error::{Error, ErrorKind, Result};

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
