//! What a loop knows of the runtime that hosts it.

use std::any::Any;
use std::sync::{Arc, OnceLock, Weak};

use tokio::runtime::{Handle, Id};

use super::ambient::{Entry, Guard, has_threads};
use super::dedicated::Dedicated;
use super::loops::Registered;
use crate::engine::{Core, HostRuntime};

pub(super) struct Hosting {
    pub(super) id: Id,
    pub(super) has_threads: bool,
    /// Weak, because a handle keeps the descriptors of a runtime that has shut down.
    handle: Weak<Handle>,
    dedicated: OnceLock<Weak<Dedicated>>,
}

impl Hosting {
    pub(super) fn new(handle: &Arc<Handle>) -> Box<Self> {
        let (id, has_threads) = (handle.id(), has_threads(handle));
        Box::new(Self {
            id,
            has_threads,
            handle: Arc::downgrade(handle),
            dedicated: OnceLock::new(),
        })
    }

    pub(super) fn set_dedicated(&self, dedicated: &Arc<Dedicated>) {
        self.dedicated.get_or_init(|| Arc::downgrade(dedicated));
    }

    #[inline]
    pub(super) fn dedicated(&self) -> Option<Arc<Dedicated>> {
        self.dedicated.get()?.upgrade()
    }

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
        let enter = || Guard::enter(self.handle.upgrade()?, self.dedicated.get().is_some()).ok();
        let _inside = if is_current { None } else { enter() };
        action();
    }
}

pub(crate) fn runtime_of(host: &dyn Any) -> Option<Box<dyn HostRuntime>> {
    let handle =
        host.downcast_ref::<Registered>().map(|it| &it.0).or(host.downcast_ref())?.handle();
    Some(Hosting::new(handle))
}
