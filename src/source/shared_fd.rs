//! One descriptor that a loop's watchers of some kind share, for as long as there are any.

use std::io;
use std::panic::Location;
use std::sync::{Arc, Mutex, Weak};

use slab::Slab;

use crate::engine::{
    After, Callback, Core, Handler, Options, Trigger, Watcher, WatcherKind, WatcherRef,
    WeakWatcher, ready,
};
use crate::error::{Error, Result};
use crate::fork::{PerProcess, PrivateFd};
use crate::sync::lock_static;

/// Whether the system has no such descriptor at all, which is not worth a warning.
pub(super) fn is_missing(error: &Error) -> bool {
    error
        .io_error()
        .is_some_and(|it| it.kind() == io::ErrorKind::Unsupported && it.raw_os_error().is_none())
}

/// One kind of shared descriptor, and what is known of it.
pub(super) trait FdState: Default + Send + 'static {
    fn open() -> io::Result<PrivateFd>;

    /// Reads the descriptor, and returns the subscribers that the news concern. `None` means all.
    fn read(&mut self, fd: &PrivateFd) -> Option<Vec<usize>>;
}

#[derive(Default)]
pub(super) struct SharedFd<T: FdState>(Mutex<Inner<T>>);

#[derive(Default)]
struct Inner<T> {
    subscribers: Slab<WeakWatcher>,
    open: Option<OpenFd<T>>,
}

struct OpenFd<T> {
    fd: Arc<PrivateFd>,
    state: T,
    /// Detached, so that a forked child removes it without dropping this.
    reader: WatcherRef,
}

impl<T> Drop for OpenFd<T> {
    fn drop(&mut self) {
        self.reader.stop();
    }
}

impl<T: FdState> SharedFd<T> {
    /// Has every subscriber look again.
    #[cfg(feature = "test-util")]
    pub(super) fn recheck_all(&self) {
        self.recheck(|_| None);
    }

    /// Has the subscribers that `concerned` names look again, or all if it returns `None`.
    fn recheck(&self, concerned: fn(&mut Inner<T>) -> Option<Vec<usize>>) {
        let mut inner = lock_static(&self.0);
        let watchers = select(concerned(&mut inner), &inner.subscribers);
        drop(inner);
        watchers.iter().for_each(WeakWatcher::recheck);
    }

    fn open_fd(shared: Weak<Self>, core: &Arc<Core>) -> Result<OpenFd<T>> {
        let fd = Arc::new(T::open()?);
        let handler = Handler::new(move |_| {
            if let Some(shared) = shared.upgrade() {
                shared.recheck(|inner| inner.open.as_mut().and_then(|it| it.state.read(&it.fd)));
            }
            After::Delivered
        });
        let owner = Callback::owning(fd.clone());
        let trigger = (WatcherKind::Io, Trigger::Io { owner, fd: fd.raw(), interest: ready::READ });
        let options = Options { per_process: true, ..Options::INTERNAL };
        let reader = Watcher::new(core.clone(), trigger, handler, options, Location::caller())?;
        Ok(OpenFd { fd, state: T::default(), reader: reader.into_detached() })
    }
}

/// The subscribers with these numbers, or all of them.
fn select(ids: Option<Vec<usize>>, subscribers: &Slab<WeakWatcher>) -> Vec<WeakWatcher> {
    let mut selected = Vec::new();
    match ids {
        Some(ids) => ids.iter().for_each(|&id| selected.extend(subscribers.get(id).cloned())),
        None => subscribers.iter().for_each(|(_, watcher)| selected.push(watcher.clone())),
    }
    selected
}

/// One watcher's use of the descriptor. In a forked child it subscribes anew, to the child's own.
pub(super) struct Subscriber<T: FdState>(Mutex<PerProcess<Subscription<T>>>);

struct Subscription<T: FdState> {
    shared: Arc<SharedFd<T>>,
    id: usize,
}

impl<T: FdState> Subscription<T> {
    fn new(watcher: &WatcherRef) -> PerProcess<Self> {
        let shared = watcher.core().extension(SharedFd::<T>::default);
        let id = lock_static(&shared.0).subscribers.insert(watcher.downgrade());
        PerProcess::new(Self { shared, id })
    }
}

impl<T: FdState> Drop for Subscription<T> {
    fn drop(&mut self) {
        lock_static(&self.shared.0).subscribers.remove(self.id);
    }
}

impl<T: FdState> Subscriber<T> {
    pub(super) fn join(watcher: &WatcherRef) -> Self {
        Self(Mutex::new(Subscription::new(watcher)))
    }

    /// Opens the descriptor for `watcher`, which is the one that has joined, unless it is open.
    pub(super) fn open(&self, watcher: &WatcherRef) -> Result<()> {
        let mut subscription = lock_static(&self.0);
        let shared = loop {
            match subscription.get() {
                Some(subscription) => break subscription.shared.clone(),
                None => *subscription = Subscription::new(watcher),
            }
        };
        drop(subscription);
        if lock_static(&shared.0).open.is_some() {
            return Ok(());
        }
        // Made and dropped unlocked, because starting or stopping a watcher may run a waker.
        let mut open = Some(SharedFd::open_fd(Arc::downgrade(&shared), watcher.core())?);
        let mut inner = lock_static(&shared.0);
        if inner.open.is_none() {
            inner.open = open.take();
        }
        drop(inner);
        Ok(())
    }

    /// Calls `action` with the descriptor, its state and this subscriber's number, if it is open.
    pub(super) fn with<R>(&self, action: impl FnOnce(&PrivateFd, &mut T, usize) -> R) -> Option<R> {
        let subscription = lock_static(&self.0);
        let Subscription { shared, id } = subscription.get()?;
        let mut inner = lock_static(&shared.0);
        let open = inner.open.as_mut()?;
        Some(action(&open.fd, &mut open.state, *id))
    }
}
