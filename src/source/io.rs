//! Descriptors that are ready.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::event::{Event, Kind};
use super::setup::source;
use crate::engine::ready::{READ, WRITE};
use crate::engine::{
    Armed, Callback, Fired, Part, Parts, Recipe, Trigger, WatcherKind, WatcherRef,
};
use crate::error::Result;
use crate::sys::fd::{self, AsFd, RawFd};
use crate::sys::{clock, poller};

/// Fires for as long as a descriptor is ready (it is level-triggered).
///
/// It owns what it is given, so the descriptor cannot close while it is watched: pass an `Arc` to
/// share one, or use [`IoWith`](crate::IoWith), whose events lend it. Any number of watchers may share
/// a descriptor, also with tokio. Hang-up and errors count as ready, and regular files always are.
/// Readiness is a hint, so make the descriptor non-blocking if anyone else may use it first.
///
/// On Windows it takes sockets alone, and so is bound by `AsSocket` where Unix has `AsFd`.
///
/// ```
/// use anyevent::{Io, Source};
/// use std::{io::Write, sync::Arc, time::Duration};
///
/// let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
/// let (ours, mut theirs) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
/// let ours = Arc::new(ours);
/// assert!(Io::readable(ours.clone()).timeout(Duration::from_millis(1)).wait()?.is_timeout());
/// assert!(Io::writable(ours.clone()).wait()?.is_writable());
/// theirs.write_all(b"ping")?;
/// assert!(Io::either(ours).wait()?.is_readable());
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "ev_io", alias = "AE::io")]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct Io {
    owner: Callback,
    fd: RawFd,
    interest: u8,
    timeout: Option<Duration>,
}

impl Io {
    #[inline]
    fn new(owner: impl AsFd + Send + 'static, interest: u8) -> Self {
        Self::by_number(fd::number(&owner), owner, interest)
    }

    /// `owner` keeps the descriptor open.
    #[inline]
    pub(crate) fn by_number(fd: RawFd, owner: impl Send + 'static, interest: u8) -> Self {
        Self { fd, owner: Callback::owning(owner), interest, timeout: None }
    }

    /// Fires while a read would not block.
    #[inline]
    pub fn readable(fd: impl AsFd + Send + 'static) -> Self {
        Self::new(fd, READ)
    }

    /// Fires while a write would not block.
    #[inline]
    pub fn writable(fd: impl AsFd + Send + 'static) -> Self {
        Self::new(fd, WRITE)
    }

    /// Fires while either would not.
    pub fn either(fd: impl AsFd + Send + 'static) -> Self {
        Self::new(fd, READ | WRITE)
    }

    /// Never fires, but for a timeout.
    #[cfg(feature = "net")]
    pub(crate) fn neither(fd: impl AsFd + Send + 'static) -> Self {
        Self::new(fd, 0)
    }

    /// Also fires, as a [timeout](Event::is_timeout), whenever this long passes without an event.
    #[doc(alias = "ev_once", alias = "EV::once")]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }
}

impl Event<Io> {
    /// Whether a read would not block. See [`Io`] for an example.
    #[inline]
    pub fn is_readable(&self) -> bool {
        self.data & READ != 0
    }

    /// Whether a write would not block.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.data & WRITE != 0
    }

    /// Whether the [timeout](Io::timeout) came first.
    pub fn is_timeout(&self) -> bool {
        self.data == 0
    }
}

/// The recipe of a watcher that has a timeout, or that lends its descriptor.
pub(super) struct Composed {
    pub(super) owner: Arc<dyn Any + Send + Sync>,
    pub(super) fd: RawFd,
    pub(super) interest: u8,
    pub(super) timeout: Option<Duration>,
}

/// Tells one start of a watcher from the next, by the address of its `Arc`.
struct Started;

impl Composed {
    fn parts(&self, watcher: &WatcherRef) -> Parts {
        let mut parts = Parts::new();
        parts.push(Part::Io(self.fd, self.interest));
        if let Some(timeout) = self.timeout {
            parts.push(Part::At(watcher.core().now().saturating_add(clock::nanos(timeout))));
        }
        parts
    }

    /// Which directions are ready. None means the timeout.
    pub(super) fn interpret(&self, fired: &Fired) -> Result<u8> {
        if let Some(live) = fired.live::<Started>().filter(|_| self.timeout.is_some()) {
            fired.watcher().rearm(live, self.parts(&fired.watcher()))?;
        }
        Ok(match fired.ready & (READ | WRITE) {
            0 if fired.is_fed() => self.interest,
            // The descriptor was not polled while the last event went unread.
            0 => poller::ready_now(self.fd, self.interest),
            ready => ready,
        })
    }
}

impl Recipe for Composed {
    fn arm(&self, watcher: &WatcherRef) -> Result<Armed> {
        Ok(Armed { live: Arc::new(Started), parts: self.parts(watcher) })
    }
}

#[allow(private_interfaces)]
impl Kind for Io {
    type Data = u8;
    const KIND: WatcherKind = WatcherKind::Io;

    #[inline]
    fn trigger(self) -> Result<Trigger> {
        let Self { owner, fd, interest, timeout } = self;
        Ok(match timeout {
            None => Trigger::Io { owner, fd, interest },
            Some(_) => {
                let owner = Arc::new(Mutex::new(owner));
                Trigger::Compound(Arc::new(Composed { owner, fd, interest, timeout }))
            }
        })
    }

    #[inline]
    fn interpret(fired: &Fired) -> Result<Option<u8>> {
        match fired.recipe::<Composed>() {
            Some(composed) => composed.interpret(fired).map(Some),
            None => Ok(Some(fired.ready & (READ | WRITE))),
        }
    }
}

source!(Io);

impl fmt::Debug for Io {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (read, write) = (self.interest & READ != 0, self.interest & WRITE != 0);
        let mut fields = f.debug_struct("Io");
        fields.field("fd", &self.fd).field("read", &read).field("write", &write);
        fields.field("timeout", &self.timeout).finish()
    }
}
