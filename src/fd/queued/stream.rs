//! The program's stream, and the bytes that are on their way into it.
//!
//! A *plain* socket is a [`Handle`] around a TCP or Unix socket. The connection watches and reads it
//! directly, and writes to it directly while it has room. All else is done by polling the stream.

use std::any::Any;
use std::io;
use std::io::ErrorKind::{Interrupted, WouldBlock, WriteZero};
use std::net::TcpStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_io::{AsyncRead, AsyncWrite};
use scopeguard::ScopeGuard;

use super::input::KEPT;
use crate::error::{Error, Result};
use crate::fd::handle::{Handle, WeakDescriptor, find_descriptor};
use crate::sys::fd::{AsFd, LocalStream};
use crate::sys::fork::Process;
use crate::sys::socket::{self, Socket};

const READ_FAILED: &str = "cannot read from the stream";
const WRITE_FAILED: &str = "cannot write to the stream";

pub(super) trait Duplex: AsyncRead + AsyncWrite + Any + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Any + Send + Unpin> Duplex for T {}

/// A stream, and the process that it belongs to.
type Owned = (Box<dyn Duplex>, Process);

pub(super) struct Stream {
    io: ScopeGuard<Owned, fn(Owned)>,
    /// The descriptor of the [`Handle`] that `io` is or wraps, once that is known.
    descriptor: Option<WeakDescriptor>,
    pub(super) is_tcp: bool,
    sending: Vec<u8>,
    /// How much of `sending` has been written.
    written: usize,
    needs_flush: bool,
    pub(super) shutdown: Shutdown,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Shutdown {
    No,
    /// A close ends the stream properly if it can, as TLS wants.
    Optional,
    /// The program has asked for it.
    Required,
    Done,
}

impl Stream {
    pub(super) fn new(io: Box<dyn Duplex>) -> Self {
        let mut stream = Self {
            descriptor: as_plain(&*io).map(|(descriptor, _)| descriptor),
            io: scopeguard::guard((io, Process::current()), dispose as fn(_)),
            is_tcp: false,
            sending: Vec::new(),
            written: 0,
            needs_flush: false,
            shutdown: Shutdown::No,
        };
        stream.set_nodelay();
        stream
    }

    pub(super) fn into_inner(self) -> Box<dyn Duplex> {
        ScopeGuard::into_inner(self.io).0
    }

    /// Whether it is a socket and nothing more, so that dropping it only closes a descriptor.
    pub(super) fn is_plain(&self) -> bool {
        as_plain(&*self.io.0).is_some()
    }

    /// The plain socket, unless its handle has a timeout of its own, which only a poll would count.
    pub(super) fn plain_socket(&self) -> Option<Socket> {
        let (descriptor, _) = as_plain(&*self.io.0).filter(|&(_, has_timeout)| !has_timeout)?;
        descriptor.upgrade().map(Socket::new)
    }

    /// Calls `action` with the descriptor beneath the stream, if that is known.
    fn with_descriptor<R>(&self, action: fn(&dyn AsFd) -> R) -> Option<R> {
        let _io: &dyn Any = &*self.io.0;
        #[cfg(feature = "tokio")]
        if let Some(io) = _io.downcast_ref::<crate::bridge::TokioIo<tokio::net::TcpStream>>() {
            return Some(action(io.get_ref()));
        }
        #[cfg(feature = "async-io")]
        if let Some(io) = _io.downcast_ref::<async_io::Async<TcpStream>>() {
            return Some(action(io.get_ref()));
        }
        Some(action(&*self.descriptor.as_ref()?.upgrade()?))
    }

    /// With Nagle's algorithm, a second small write waits for the peer's delayed acknowledgement.
    fn set_nodelay(&mut self) {
        self.is_tcp = self.with_descriptor(socket::set_nodelay).unwrap_or(false);
    }

    /// How much the system still holds for the peer, if that is known.
    pub(super) fn backlog(&self) -> Option<usize> {
        self.with_descriptor(socket::backlog)?
    }

    /// Whether the peer's system has all that was written, if that is known. Only TCP keeps any back.
    pub(super) fn is_delivered(&self) -> Option<bool> {
        if self.is_tcp { Some(self.backlog()? == 0) } else { self.with_descriptor(|_| true) }
    }

    /// Whether something that the program has asked for is still to be done.
    pub(super) fn has_work(&self) -> bool {
        self.unsent() > 0 || self.needs_flush || self.shutdown == Shutdown::Required
    }

    pub(super) fn unsent(&self) -> usize {
        self.sending.len() - self.written
    }

    /// If all of its own bytes have gone, it takes `queued`, and leaves its empty buffer in their place.
    /// The shutdown comes after the last of them.
    pub(super) fn refill(&mut self, queued: &mut Vec<u8>, wants_shutdown: bool) {
        if self.unsent() == 0 {
            self.sending.clear();
            self.written = 0;
            std::mem::swap(&mut self.sending, queued);
            if wants_shutdown && self.shutdown == Shutdown::No {
                self.shutdown = Shutdown::Required;
            }
        }
    }

    /// Forgets the bytes that it has, and keeps only a small buffer.
    pub(super) fn clear(&mut self) {
        self.written = 0;
        clear_buffer(&mut self.sending);
    }

    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        room: &mut [u8],
    ) -> Poll<Result<usize>> {
        call(&mut *self.io.0, cx, READ_FAILED, &mut |io, cx| {
            io.poll_read(cx, room).map_ok(|count| room[..count].len())
        })
    }

    /// Makes one write on its own plain socket, which is cheaper than a poll. It wakes nobody.
    pub(super) fn send_to(&mut self, socket: &Socket) -> Poll<Result<usize>> {
        let rest = &self.sending[self.written..];
        let sent = if rest.is_empty() { Poll::Pending } else { send_directly(socket, rest) };
        sent.map_ok(|count| {
            self.written += count;
            count
        })
    }

    /// Makes one write, flush or shutdown, and returns how many bytes have gone.
    pub(super) fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize>> {
        if self.descriptor.is_some() || self.is_tcp {
            return self.poll_step(cx);
        }
        let poll;
        (poll, self.descriptor) = find_descriptor(|| self.poll_step(cx));
        self.set_nodelay();
        poll
    }

    fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize>> {
        let (io, rest) = (&mut *self.io.0, &self.sending[self.written..]);
        if !rest.is_empty() {
            let count = ready!(call(io, cx, WRITE_FAILED, &mut |io, cx| {
                Poll::Ready(match ready!(io.poll_write(cx, rest))? {
                    0 => Err(WriteZero.into()),
                    count => Ok(rest[..count].len()),
                })
            }))?;
            (self.written, self.needs_flush) = (self.written + count, true);
            return Poll::Ready(Ok(count));
        } else if self.needs_flush {
            ready!(call(io, cx, WRITE_FAILED, &mut |io, cx| io.poll_flush(cx).map_ok(|()| 0)))?;
            self.needs_flush = false;
        } else if matches!(self.shutdown, Shutdown::Required | Shutdown::Optional) {
            let attempt = "cannot shut the stream down";
            ready!(call(io, cx, attempt, &mut |io, cx| io.poll_close(cx).map_ok(|()| 0)))?;
            self.shutdown = Shutdown::Done;
        }
        Poll::Ready(Ok(0))
    }
}

/// Polls the program's stream. A panic becomes the error, and so does a count that is too high.
fn call(
    io: &mut dyn Duplex,
    cx: &mut Context<'_>,
    attempt: &'static str,
    poll: Transfer<'_>,
) -> Poll<Result<usize>> {
    match catch_unwind(AssertUnwindSafe(|| poll(Pin::new(io), cx))) {
        Ok(Poll::Ready(Err(error))) if error.kind() == Interrupted => {
            cx.waker().wake_by_ref();
            Poll::Pending
        }
        Ok(poll) => {
            poll.map_err(|error| error.downcast().unwrap_or_else(|it| Error::io(attempt, it)))
        }
        Err(payload) => Poll::Ready(Err(Error::panicked("the stream", payload))),
    }
}

/// One poll of the stream, which says how many bytes it has moved.
type Transfer<'a> =
    &'a mut dyn FnMut(Pin<&mut dyn Duplex>, &mut Context<'_>) -> Poll<io::Result<usize>>;

pub(super) fn receive_directly(socket: &Socket, room: &mut [u8]) -> Poll<Result<usize>> {
    as_poll(socket.receive(room), READ_FAILED)
}

pub(super) fn send_directly(socket: &Socket, bytes: &[u8]) -> Poll<Result<usize>> {
    as_poll(socket.send(bytes), WRITE_FAILED)
}

fn as_poll(result: io::Result<usize>, attempt: &'static str) -> Poll<Result<usize>> {
    match result {
        Err(error) if error.kind() == WouldBlock => Poll::Pending,
        result => Poll::Ready(result.map_err(|error| Error::io(attempt, error))),
    }
}

/// Empties a buffer. A small one keeps its memory, so that the next write allocates nothing.
pub(super) fn clear_buffer(buffer: &mut Vec<u8>) {
    if buffer.capacity() > KEPT { *buffer = Vec::new() } else { buffer.clear() }
}

/// If `io` is a plain socket: its descriptor, and whether its handle has a timeout.
fn as_plain(io: &dyn Any) -> Option<(WeakDescriptor, bool)> {
    fn of<T: AsFd + Send + Sync + 'static>(io: &dyn Any) -> Option<(WeakDescriptor, bool)> {
        io.downcast_ref::<Handle<T>>().map(|handle| (handle.descriptor(), handle.has_timeout()))
    }
    of::<TcpStream>(io).or_else(|| of::<LocalStream>(io))
}

fn dispose((io, process): Owned) {
    if process.has_forked() && as_plain(&*io).is_none() {
        // Its `Drop` might write, or change a reactor that the parent shares.
        std::mem::forget(io);
    }
}
