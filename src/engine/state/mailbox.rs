//! Where an event waits for its future or stream.

use std::any::Any;
use std::sync::Arc;
use std::task::Waker;

use super::event::{Fired, Live, Recipe, WatcherRef};
use crate::error::Error;

/// It outlives its watcher's slot, so that the end of a loop takes no event back.
#[derive(Default)]
pub(in crate::engine) struct Mailbox {
    pub(in crate::engine) mail: Option<Mail>,
    pub(in crate::engine) reader: Option<Waker>,
}

pub(crate) enum Mail {
    /// The reader decides whether it is an event.
    Firing(Firing),
    /// An event of a type that only the watcher's source knows.
    Decided(Box<dyn Any + Send>),
    Failure(Error),
}

/// A [`Fired`] that has been kept.
pub(crate) struct Firing {
    pub(in crate::engine) ready: u8,
    pub(in crate::engine) recipe: Option<Arc<dyn Recipe>>,
    pub(in crate::engine) live: Option<Live>,
}

impl Firing {
    #[inline]
    pub(crate) fn of(self, watcher: &WatcherRef) -> Fired<'_> {
        let (Self { ready, recipe, live }, WatcherRef { core, key }) = (self, watcher);
        Fired { core, key: *key, ready, recipe, live, error: None, batch: None }
    }
}

impl Fired<'_> {
    pub(crate) fn keep(&mut self) -> Firing {
        Firing { ready: self.ready, recipe: self.recipe.take(), live: self.live.take() }
    }
}
