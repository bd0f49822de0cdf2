//! One descriptor that a loop's watchers of some kind share, for as long as there are any.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::panic::Location;
use std::sync::{Arc, Mutex, Weak};

use slab::Slab;

use crate::engine::{
    After, Callback, Core, Handler, Options, Trigger, Watcher, WatcherKind, WatcherRef,
    WeakWatcher, ready,
};
use crate::error::Result;
use crate::sync::lock_static;
use crate::sys::fork::Process;

/// What a hub's descriptor is about, and what is known of it.
pub(super) trait Topic: Default + Send + 'static {
    fn open() -> io::Result<OwnedFd>;

    /// Reads the descriptor, and returns the members that the news concern. `None` means all.
    fn read(&mut self, fd: &OwnedFd) -> Option<Vec<usize>>;
}

#[derive(Default)]
pub(super) struct Hub<T>(Mutex<Inner<T>>);

#[derive(Default)]
struct Inner<T> {
    members: Slab<WeakWatcher>,
    tap: Option<Tap<T>>,
}

struct Tap<T> {
    fd: Arc<OwnedFd>,
    topic: T,
    /// A forked child shares the descriptor with its parent, and must leave it alone.
    process: Process,
    _watchers: [Watcher; 2],
}

impl<T: Topic> Hub<T> {
    /// Has every member look again.
    #[cfg(feature = "test-util")]
    pub(super) fn poke_all(&self) {
        self.poke(|_| None);
    }

    fn poke(&self, concerned: impl FnOnce(&mut Inner<T>) -> Option<Vec<usize>>) {
        let mut inner = lock_static(&self.0);
        let watchers: Vec<_> = match concerned(&mut inner) {
            Some(ids) => ids.into_iter().filter_map(|id| inner.members.get(id).cloned()).collect(),
            None => inner.members.iter().map(|(_, watcher)| watcher.clone()).collect(),
        };
        drop(inner);
        watchers.iter().for_each(WeakWatcher::poke);
    }

    fn tap(self: &Arc<Self>, core: &Arc<Core>) -> Result<Tap<T>> {
        let fd = Arc::new(T::open()?);
        let start = |trigger, hub: Weak<Self>| {
            let handler = Handler::new(move |_| {
                hub.upgrade().inspect(|hub| hub.hear());
                After::Delivered
            });
            Watcher::new(core.clone(), trigger, handler, Options::HELPER, Location::caller())
        };
        let io = Trigger::Io {
            owner: Callback::owning(fd.clone()),
            fd: fd.as_raw_fd(),
            interest: ready::READ,
        };
        let watchers = [
            start((WatcherKind::Io, io), Arc::downgrade(self))?,
            start((WatcherKind::Fork, Trigger::Phase), Arc::downgrade(self))?,
        ];
        Ok(Tap { fd, topic: T::default(), process: Process::current(), _watchers: watchers })
    }

    fn hear(&self) {
        let mut inherited = None;
        self.poke(|inner| {
            inherited = inner.tap.take_if(|tap| tap.process.has_forked());
            inner.tap.as_mut().and_then(|tap| tap.topic.read(&tap.fd))
        });
    }
}

/// One watcher's place in its loop's hub. The hub pokes it when it has news, and after a fork.
pub(super) struct Member<T: Topic> {
    hub: Arc<Hub<T>>,
    pub(super) id: usize,
}

impl<T: Topic> Member<T> {
    pub(super) fn join(watcher: &WatcherRef) -> Self {
        let hub = watcher.core().helper(Hub::<T>::default);
        let id = lock_static(&hub.0).members.insert(watcher.downgrade());
        Self { hub, id }
    }

    /// Opens the descriptor, if it is not open.
    pub(super) fn open(&self, core: &Arc<Core>) -> Result<()> {
        if self.with(|_, _| ()).is_some() {
            return Ok(());
        }
        // Made unlocked, because starting a watcher may run a waker.
        let mut tap = Some(self.hub.tap(core)?);
        let mut inner = lock_static(&self.hub.0);
        let inherited = inner.tap.as_ref().is_some_and(|old| old.process.has_forked());
        if inner.tap.is_none() || inherited {
            std::mem::swap(&mut inner.tap, &mut tap);
        }
        drop(inner);
        if inherited {
            self.hub.poke(|_| None);
        }
        Ok(())
    }

    /// Uses the descriptor, if it is open.
    pub(super) fn with<R>(&self, action: impl FnOnce(&OwnedFd, &mut T) -> R) -> Option<R> {
        let mut inner = lock_static(&self.hub.0);
        let tap = inner.tap.as_mut().filter(|tap| !tap.process.has_forked())?;
        Some(action(&tap.fd, &mut tap.topic))
    }
}

impl<T: Topic> Drop for Member<T> {
    fn drop(&mut self) {
        lock_static(&self.hub.0).members.remove(self.id);
    }
}
