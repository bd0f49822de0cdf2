//! One loop inside another.

use std::sync::Arc;

use super::event::Kind;
use super::setup::source;
use crate::engine::{Embedding, Fired, Loop, Trigger, WatcherKind};
use crate::error::Result;

/// Serves another loop, timers included, as part of this one's turns. It fires after each turn of
/// that loop which ran a callback.
///
/// At a low priority it makes a whole group of watchers yield to the rest. To embed a loop in one
/// that is not this crate's, see [`Loop::next_deadline`].
///
/// ```
/// use anyevent::{Embed, Loop, Source, Timer, capture};
///
/// let inner = Loop::new()?;
/// let _embedded = Embed::new(&inner).priority(-2).watch(|_| {})?;
/// let timer = Timer::after(std::time::Duration::from_millis(1)).on(&inner);
/// capture(|done| timer.once(move |_| done.send(())))?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "ev_embed")]
#[derive(Clone, Debug)]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct Embed(Loop);

impl Embed {
    /// Embeds this loop, and keeps it alive.
    pub fn new(inner: &Loop) -> Self {
        Self(inner.clone())
    }
}

#[allow(private_interfaces)]
impl Kind for Embed {
    type Data = ();
    const KIND: WatcherKind = WatcherKind::Embed;

    fn trigger(self) -> Result<Trigger> {
        Ok(Trigger::Compound(Arc::new(Embedding(self.0))))
    }

    fn interpret(fired: &Fired) -> Result<Option<()>> {
        Ok((Embedding::sweep(fired)? || fired.is_fed()).then_some(()))
    }
}

source!(Embed);
