//! The private loop of an isolated wait.

use std::sync::Arc;

use crate::engine::thread::{self, Entered, How, Scope, Scoped};
use crate::engine::{After, Embedding, Handler, Loop, Options, Trigger, Watcher, WatcherKind};
use crate::error::{Result, Site};
use crate::host;

pub(super) struct Isolation {
    private: Loop,
    inside: Option<(Entered, Scoped)>,
    site: Site,
}

impl Isolation {
    pub(super) fn begin(site: Site) -> Result<Box<Self>> {
        let private = Loop::new().map_err(|error| error.with_location(site))?;
        private.core().replace_hook(host::current_if_used().and_then(|current| current.hook()));
        let entered = thread::enter(private.core(), How::Isolated);
        let scoped = thread::scoped(|_, scope| Scope { in_fiber: false, ..scope });
        Ok(Box::new(Self { private, inside: Some((entered, scoped)), site }))
    }

    /// Has the current loop serve the private one until that is empty.
    fn hand_over(&self) -> Result<()> {
        let inner = self.private.core().clone();
        let has_locals = inner.reserved_for() == Some(thread::key());
        let outer = if has_locals { thread::home()? } else { host::current()? };
        inner.end_with_last_watcher();
        let handler = Handler::new(move |fired| {
            match fired.error.take().map_or_else(|| Embedding::sweep(fired), Err) {
                Ok(_) if !inner.is_empty() => return After::Delivered,
                Ok(_) => {}
                Err(error) => fired.core.report(error),
            }
            After::Spent
        });
        let trigger = Trigger::Compound(Arc::new(Embedding(self.private.clone())));
        Watcher::new(outer, (WatcherKind::Embed, trigger), handler, Options::DEFAULT, self.site)
            .map(Watcher::detach)
    }
}

impl Drop for Isolation {
    fn drop(&mut self) {
        self.inside = None;
        if !self.private.core().is_empty()
            && let Err(error) = self.hand_over()
        {
            host::report(error.with_location(self.site));
        }
    }
}
