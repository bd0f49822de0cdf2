//! Receives for a loop's plain sockets through one ring, which saves a system call for each message.
//!
//! A receive starts when a read has found nothing, and stops when nobody listens or too much has come.
//! Everything else, the stream's end included, is left to ordinary reads.
//!
//! The ring is locked before a connection's state, and no code of the program's runs under its lock.

use std::io;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use smallvec::SmallVec;

use super::state::Link;
use super::stream::{CHUNK, READ_FAILED};
use crate::engine::{After, Callback, Core, Handler, Key, Options, Trigger, WatcherKind, ready};
use crate::env::NO_IO_URING;
use crate::sync::{Mutex, MutexGuard};
use crate::sys::fd::RawFd;
use crate::sys::fork::Process;
use crate::sys::ring::{IS_BUILT, Outgoing, Received, Ring, Token};
use crate::{Error, ErrorKind, Result, Watcher, report};

/// The system has refused a ring, and not for want of something that may come back.
static IS_REFUSED: AtomicBool = AtomicBool::new(false);

pub(super) fn is_enabled() -> bool {
    IS_BUILT && !IS_REFUSED.load(Relaxed) && !NO_IO_URING.is_on()
}

/// It lasts for as long as a connection has it.
pub(super) struct LoopRing {
    watcher: Watcher,
    ring: Arc<Mutex<Ring<Arc<Link>>>>,
    process: Process,
}

/// One connection's use of a ring.
#[derive(Default)]
pub(super) struct Receiving {
    /// The stream's socket, if a ring may have it.
    pub(super) socket: Option<RawFd>,
    pub(super) ring: Option<Arc<LoopRing>>,
    /// While there is one, only the ring may read.
    pub(super) token: Option<Token>,
    /// What has come, and after it the failure, if there is one.
    pub(super) bytes: Vec<u8>,
    pub(super) failure: Option<Error>,
}

/// The watchers of the connections that have news, to be fired once the ring is unlocked.
pub(super) struct News<'a> {
    core: &'a Arc<Core>,
    keys: SmallVec<[Key; 16]>,
}

impl<'a> News<'a> {
    pub(super) fn new(core: &'a Arc<Core>) -> Self {
        Self { core, keys: SmallVec::new() }
    }

    /// Returns whether the connection has room for more.
    fn take(&mut self, link: &Link, received: Received<'_>) -> bool {
        let state = &mut *link.lock();
        let (receiving, driving) = (&mut state.receiving, &state.driving);
        match received {
            Received::Bytes(bytes) => receiving.bytes.extend_from_slice(bytes),
            Received::Stopped(error) => {
                receiving.token = None;
                receiving.failure = error.map(|error| Error::io(READ_FAILED, error));
                link.may_read.store(true, SeqCst);
            }
        }
        if Arc::ptr_eq(&state.home, self.core) {
            // One for each callback that is running, and one that is free.
            self.keys.extend(driving.watchers.iter().take(driving.calls + 1).map(|it| it.key()));
        }
        receiving.bytes.len() < CHUNK
    }
}

impl Drop for News<'_> {
    fn drop(&mut self) {
        if !self.keys.is_empty() {
            self.core.recheck(&self.keys);
        }
    }
}

impl LoopRing {
    fn of(core: &Arc<Core>) -> Result<Arc<Self>> {
        if let Some(ring) = core.existing_extension() {
            return Ok(ring);
        }
        let ring = Ring::<Arc<Link>>::new().map_err(|error| {
            use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
            let lasts = matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported);
            IS_REFUSED.fetch_or(lasts, Relaxed);
            Error::io("cannot set up a ring", error)
        })?;
        let (fd, ring) = (ring.number(), Arc::new(Mutex::new(ring)));
        let (owner, shared) = (Callback::owning(ring.clone()), ring.clone());
        let handler = Handler::new(move |fired| {
            let mut news = News::new(fired.core);
            shared.lock().collect(|link, received| news.take(link, received));
            After::Delivered
        });
        let trigger = (WatcherKind::Io, Trigger::Io { owner, fd, interest: ready::READ });
        let options = Options { per_process: true, ..Options::HELPER };
        let watcher = Watcher::new(core.clone(), trigger, handler, options, Location::caller())?;
        Ok(core.extension(|| Self { watcher, ring, process: Process::current() }))
    }

    pub(super) fn core(&self) -> &Arc<Core> {
        self.watcher.core()
    }

    /// A forked child must not touch it.
    fn lock(&self) -> Option<MutexGuard<'_, Ring<Arc<Link>>>> {
        (!self.process.has_forked()).then(|| self.ring.lock())
    }

    /// Locks it, if it is receiving for `link`.
    fn find(&self, link: &Link) -> Option<(MutexGuard<'_, Ring<Arc<Link>>>, Token)> {
        let ring = self.lock()?;
        let token = link.lock().receiving.token?;
        std::ptr::eq(&**ring.owner(token)?, link).then_some((ring, token))
    }

    pub(super) fn send(&self, sends: &mut [Outgoing], news: &mut News<'_>) {
        if let Some(mut ring) = self.lock() {
            ring.send(sends, |link, received| news.take(link, received));
        }
    }

    /// Takes a connection's socket out. If it is to be read again, it gets all that the ring has taken.
    pub(super) fn release(&self, link: &Link, is_read_again: bool) {
        let mut news = News::new(self.core());
        let Some((mut ring, token)) = self.find(link) else { return };
        if is_read_again {
            ring.await_stop(token, |link, received| news.take(link, received));
        }
        let unstopped = ring.abandon(token);
        drop(ring);
        if unstopped.is_some() {
            let cause = "io_uring does not give the socket back to the connection";
            let lost = is_read_again.then(|| Error::new(ErrorKind::TimedOut, cause));
            let receiving = &mut link.lock().receiving;
            (receiving.token, receiving.failure) = (None, lost);
        }
    }
}

impl Link {
    /// Has the ring of `home` receive. Returns false if it cannot, and then the socket stays with epoll.
    pub(super) fn start_receiving(self: &Arc<Self>, home: &Arc<Core>, socket: RawFd) -> bool {
        let start = || {
            let known = self.lock().receiving.ring.clone();
            let shared = known.map_or_else(|| LoopRing::of(home), Ok)?;
            let mut ring = shared.lock().ok_or_else(|| Error::inherited("this loop's ring"))?;
            let token = ring.receive(socket, self.clone());
            let token = token.map_err(|error| Error::io("the ring has failed", error))?;
            let receiving = &mut self.lock().receiving;
            (receiving.token, receiving.ring) = (Some(token), Some(shared.clone()));
            Result::<()>::Ok(())
        };
        match is_enabled().then(start) {
            Some(Ok(())) => return true,
            Some(Err(error)) => {
                report::warn(format_args!("using epoll, and not io_uring: {error}"))
            }
            None => {}
        }
        self.lock().receiving.socket = None;
        false
    }

    /// The connection runs again once the receive has stopped.
    pub(super) fn stop_receiving(&self) {
        let shared = self.lock().receiving.ring.clone();
        if let Some((mut ring, token)) = shared.as_ref().and_then(|shared| shared.find(self)) {
            ring.cancel(token);
        }
    }
}
