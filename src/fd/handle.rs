//! Async reads and writes on any descriptor.

use std::cell::Cell;
use std::fmt;
use std::io;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_io::{AsyncRead, AsyncWrite};

use super::polled::Polled;
use crate::error::Result;
use crate::sys::fd::{self, AsFd};
use crate::sys::poller::{READ, WRITE};

/// Gives a socket, pipe or terminal futures' `AsyncRead` and `AsyncWrite`, on any host. On Windows it
/// takes a socket.
///
/// It has no buffer. [`Queued`](super::Queued) adds one, with lines and frames, and TLS comes from
/// `futures-rustls`. [`blocking_io`](crate::blocking_io) gives it `Read` and `Write`.
///
/// Closing it gives the reader of a socket or a pipe its end. A write
/// that nobody can read is an error, and raises no `SIGPIPE`. A pty's master ends when its other side is
/// closed. A FIFO that has had no writer yet has not ended.
///
/// ```
/// use anyevent::{await_value, fd::Handle};
/// use futures::{AsyncReadExt, AsyncWriteExt};
/// use std::{io::ErrorKind, time::Duration};
///
/// let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
/// let (left, right) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
/// let (mut left, mut right) = (Handle::new(left)?, Handle::new(right)?);
/// await_value(left.write_all(b"ping"))??;
/// await_value(right.read_exact(&mut [0; 4]))??;
///
/// right.set_timeout(Some(Duration::from_millis(1)));
/// assert_eq!(await_value(right.read(&mut [0]))?.unwrap_err().kind(), ErrorKind::TimedOut);
/// assert!(right.get_ref().peer_addr().is_ok() && right.into_inner().set_nonblocking(false).is_ok());
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// One `read` or `write` is cancel safe: if it has not returned, it has moved no byte. `read_exact` and
/// `write_all` are not, since they forget how far they have come.
#[doc(alias = "Async", alias = "AsyncFd")]
pub struct Handle<T> {
    polled: Polled<T>,
    /// Until a call says otherwise.
    is_socket: bool,
    /// It may be a FIFO whose first writer has yet to come.
    may_lack_a_writer: AtomicBool,
}

impl<T: AsFd + Send + Sync + 'static> Handle<T> {
    /// Makes the descriptor non-blocking, and wraps it. Its watchers are on the loop of whoever
    /// polls it, and move when that changes.
    #[track_caller]
    pub fn new(io: T) -> Result<Self> {
        super::set_nonblocking(&io, true)?;
        let polled = Polled::new(fd::number(&io), io, None);
        Ok(Self { polled, is_socket: true, may_lack_a_writer: AtomicBool::new(true) })
    }

    /// Fails a waiting call as `TimedOut` once nothing has been read or written for this long. The
    /// handle stays usable.
    #[doc(alias = "timeout")]
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.polled.set_timeout(timeout);
    }

    /// What it wraps.
    pub fn get_ref(&self) -> &T {
        &self.polled.io
    }

    /// Gives back what it wraps, still non-blocking.
    pub fn into_inner(self) -> T {
        self.polled.into_inner()
    }

    pub(super) fn descriptor(&self) -> WeakDescriptor {
        Arc::<T>::downgrade(&self.polled.io)
    }

    pub(super) fn has_timeout(&self) -> bool {
        self.polled.timeout.is_some()
    }
}

/// A handle's descriptor, for as long as the handle has it.
pub(super) type WeakDescriptor = Weak<dyn AsFd + Send + Sync>;

thread_local! {
    /// It is `Some` inside [`find_descriptor`], and then holds what has been found.
    static FOUND: Cell<Option<Option<WeakDescriptor>>> = const { Cell::new(None) };
}

/// Runs `write`, and also returns the descriptor of the first handle that it has written to. A stream
/// such as TLS has no other way to tell what is beneath it.
pub(super) fn find_descriptor<R>(write: impl FnOnce() -> R) -> (R, Option<WeakDescriptor>) {
    let outer = FOUND.try_with(|found| found.replace(Some(None))).unwrap_or_default();
    let result = write();
    (result, FOUND.try_with(|found| found.replace(outer)).unwrap_or_default().flatten())
}

impl<T: AsFd + Send + Sync + 'static> AsyncRead for Handle<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let Self { polled, may_lack_a_writer, .. } = self.get_mut();
        polled.poll_io(cx, READ, |io| {
            if !buffer.is_empty() {
                fd::check_writer(io, may_lack_a_writer)?;
            }
            fd::read(io, buffer)
        })
    }
}

impl<T: AsFd + Send + Sync + 'static> AsyncWrite for Handle<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let _ = FOUND.try_with(|found| {
            found.set(found.take().map(|first| first.or_else(|| Some(self.descriptor()))));
        });
        let Self { polled, is_socket, .. } = self.get_mut();
        polled.poll_io(cx, WRITE, |io| fd::write(io, bytes, is_socket))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = &mut self.get_mut().polled;
        polled.stop_writing();
        Poll::Ready(fd::shut_down_writes(&*polled.io))
    }
}

fd::lend_descriptor!([T: AsFd] Handle<T>, polled.io);

impl<T: fmt::Debug> fmt::Debug for Handle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Polled { io, timeout, .. } = &self.polled;
        f.debug_struct("Handle").field("io", io).field("timeout", timeout).finish()
    }
}
