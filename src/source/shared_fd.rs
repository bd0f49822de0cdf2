//! One descriptor that a loop's watchers of some kind share, for as long as there are any.

use std::io;
use std::panic::Location;
use std::sync::{Arc, Weak};

use slab::Slab;

use crate::engine::{
    After, Callback, Core, Handler, Options, Trigger, Watcher, WatcherKind, WatcherRef,
    WeakWatcher, ready,
};
use crate::error::{Error, Result};
use crate::sys::fork::{ForkSafe, PrivateFd};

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
pub(super) struct SharedFd<T: FdState>(ForkSafe<Inner<T>>);

#[derive(Default)]
struct Inner<T> {
    subscribers: Slab<WeakWatcher>,
    open: Option<OpenFd<T>>,
}

struct OpenFd<T> {
    fd: Arc<PrivateFd>,
    state: T,
    _watchers: [Watcher; 2],
}

impl<T: FdState> SharedFd<T> {
    /// Has every subscriber look again.
    #[cfg(feature = "test-util")]
    pub(super) fn recheck_all(&self) {
        self.recheck(|_| None);
    }

    fn recheck(&self, concerned: impl FnOnce(&mut Inner<T>) -> Option<Vec<usize>>) {
        let mut inner = self.0.lock();
        let watchers: Vec<_> = match concerned(&mut inner) {
            Some(ids) => {
                ids.into_iter().filter_map(|id| inner.subscribers.get(id).cloned()).collect()
            }
            None => inner.subscribers.iter().map(|(_, watcher)| watcher.clone()).collect(),
        };
        drop(inner);
        watchers.iter().for_each(WeakWatcher::recheck);
    }

    fn open_fd(self: &Arc<Self>, core: &Arc<Core>) -> Result<OpenFd<T>> {
        let fd = Arc::new(T::open()?);
        let start = |trigger, options, shared: Weak<Self>| {
            let handler = Handler::new(move |_| {
                shared.upgrade().inspect(|shared| shared.read_events());
                After::Delivered
            });
            Watcher::new(core.clone(), trigger, handler, options, Location::caller())
        };
        let io = Trigger::Io {
            owner: Callback::owning(fd.clone()),
            fd: fd.raw(),
            interest: ready::READ,
        };
        let watchers = [
            start(
                (WatcherKind::Io, io),
                Options { per_process: true, ..Options::HELPER },
                Arc::downgrade(self),
            )?,
            start((WatcherKind::Fork, Trigger::Phase), Options::HELPER, Arc::downgrade(self))?,
        ];
        Ok(OpenFd { fd, state: T::default(), _watchers: watchers })
    }

    fn read_events(&self) {
        let mut inherited = None;
        self.recheck(|inner| {
            inherited = inner.open.take_if(|open| open.fd.is_inherited());
            inner.open.as_mut().and_then(|open| open.state.read(&open.fd))
        });
    }
}

/// One watcher's use of its loop's descriptor. It is asked to recheck on news, and after a fork.
pub(super) struct Subscriber<T: FdState> {
    shared: Arc<SharedFd<T>>,
    pub(super) id: usize,
}

impl<T: FdState> Subscriber<T> {
    pub(super) fn join(watcher: &WatcherRef) -> Self {
        let shared = watcher.core().extension(SharedFd::<T>::default);
        let id = shared.0.lock().subscribers.insert(watcher.downgrade());
        Self { shared, id }
    }

    /// Opens the descriptor, if it is not open.
    pub(super) fn open(&self, core: &Arc<Core>) -> Result<()> {
        if self.with(|_, _| ()).is_some() {
            return Ok(());
        }
        // Made unlocked, because starting a watcher may run a waker.
        let mut open = Some(self.shared.open_fd(core)?);
        let mut inner = self.shared.0.lock();
        let inherited = inner.open.as_ref().is_some_and(|old| old.fd.is_inherited());
        if inner.open.is_none() || inherited {
            std::mem::swap(&mut inner.open, &mut open);
        }
        drop(inner);
        if inherited {
            self.shared.recheck(|_| None);
        }
        Ok(())
    }

    /// Uses the descriptor, if it is open.
    pub(super) fn with<R>(&self, action: impl FnOnce(&PrivateFd, &mut T) -> R) -> Option<R> {
        let mut inner = self.shared.0.lock();
        let open = inner.open.as_mut().filter(|open| !open.fd.is_inherited())?;
        Some(action(&open.fd, &mut open.state))
    }
}

impl<T: FdState> Drop for Subscriber<T> {
    fn drop(&mut self) {
        self.shared.0.lock().subscribers.remove(self.id);
    }
}
