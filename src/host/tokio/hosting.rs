//! What a loop knows of the runtime that hosts it.

use std::any::Any;
use std::sync::{Arc, Weak};

use tokio::runtime::{Handle, Id};

use super::ambient::{Entry, Guard, has_threads};
use super::loops::Registered;
use crate::engine::{Core, HostRuntime};

pub(super) struct Hosting {
    pub(super) id: Id,
    pub(super) has_threads: bool,
    /// Weak, because a handle keeps the descriptors of a runtime that has shut down.
    handle: Weak<Handle>,
}

impl Hosting {
    #[inline]
    pub(super) fn of(core: &Core) -> Option<&Self> {
        (core.runtime.as_deref()? as &dyn Any).downcast_ref()
    }
}

impl HostRuntime for Hosting {
    fn within(&self, action: &mut dyn FnMut()) {
        // A wait that freezes the runtime has entered the helper for it, where new tasks can run.
        let replaces = |entry: Entry| !self.has_threads && !entry.named && entry.is_over(self.id);
        let is_current = Handle::try_current().is_ok_and(|current| {
            current.id() == self.id || Entry::of(&current).is_some_and(replaces)
        });
        let enter = || Guard::enter(self.handle.upgrade()?, false).ok();
        let _inside = if is_current { None } else { enter() };
        action();
    }
}

pub(crate) fn runtime_of(host: &dyn Any) -> Option<Box<dyn HostRuntime>> {
    let handle =
        host.downcast_ref::<Registered>().map(|it| &it.0).or(host.downcast_ref())?.handle();
    let (id, has_threads) = (handle.id(), has_threads(handle));
    Some(Box::new(Hosting { id, has_threads, handle: Arc::downgrade(handle) }))
}
