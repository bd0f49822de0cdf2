//! The program's stream, and the writes that have been handed to it.

use std::any::Any;
use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::io::ErrorKind::{Interrupted, WouldBlock};
use std::net::TcpStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_io::{AsyncRead, AsyncWrite};
use scopeguard::ScopeGuard;

use crate::engine::{Callback, Trigger, ready};
use crate::error::{Error, Result};
use crate::fd::Handle;
use crate::sys::fd::{self, AsFd, LocalStream, RawFd};
use crate::sys::fork::Process;

/// The most that one read takes.
pub(super) const CHUNK: usize = 64 << 10;

const READ_FAILED: &str = "cannot read from the stream";
const WRITE_FAILED: &str = "cannot write to the stream";

thread_local! {
    /// Reads land here first, so that an idle connection holds no buffer.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(super) trait Duplex: AsyncRead + AsyncWrite + Any + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Any + Send + Unpin> Duplex for T {}

trait Socket: Send + Sync + 'static {
    fn number(&self) -> RawFd;

    fn receive(&self, buffer: &mut [u8]) -> io::Result<usize>;
}

impl<T: AsFd + Send + Sync + 'static> Socket for T
where
    for<'a> &'a T: io::Read,
{
    fn number(&self) -> RawFd {
        fd::number(self)
    }

    fn receive(mut self: &Self, buffer: &mut [u8]) -> io::Result<usize> {
        io::Read::read(&mut self, buffer)
    }
}

/// A stream, and the process that it belongs to.
type Owned = (Box<dyn Duplex>, Process);

pub(super) struct Stream {
    io: ScopeGuard<Owned, fn(Owned)>,
    /// What `io` wraps, if that is a plain socket without a timeout of its own.
    socket: Option<Arc<dyn Socket>>,
    /// No chunk is empty.
    pub(super) chunks: VecDeque<Vec<u8>>,
    /// How much of the first chunk has been written.
    written: usize,
    needs_flush: bool,
    pub(super) shutdown: Shutdown,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Shutdown {
    No,
    /// The program has asked for it.
    Required,
    /// A drop ends the stream properly if it can, as TLS wants.
    Optional,
    Done,
}

impl Stream {
    pub(super) fn new(io: Box<dyn Duplex>) -> Self {
        let socket = socket_of::<TcpStream>(&*io).or_else(|| socket_of::<LocalStream>(&*io));
        let io = scopeguard::guard((io, Process::current()), dispose as fn(_));
        Self {
            io,
            socket,
            chunks: VecDeque::new(),
            written: 0,
            needs_flush: false,
            shutdown: Shutdown::No,
        }
    }

    /// Whether it is a socket and nothing more, so that dropping it only closes a descriptor.
    pub(super) fn is_plain(&self) -> bool {
        is_plain(&*self.io.0)
    }

    /// What fires while a plain socket has something to read.
    pub(super) fn when_readable(&self) -> Option<Trigger> {
        let socket = self.socket.clone()?;
        Some(Trigger::Io {
            fd: socket.number(),
            owner: Callback::owning(socket),
            interest: ready::READ,
        })
    }

    /// Whether something that the program has asked for is still to be done.
    pub(super) fn has_work(&self) -> bool {
        !self.chunks.is_empty() || self.needs_flush || self.shutdown == Shutdown::Required
    }

    pub(super) fn unsent(&self) -> usize {
        self.chunks.iter().map(Vec::len).sum::<usize>() - self.written
    }

    pub(super) fn give_up_writing(&mut self) {
        (self.chunks, self.written, self.needs_flush) = Default::default();
        self.shutdown = Shutdown::Done;
    }

    /// Reads once, and gives `take` what has come. Returns false at the stream's end.
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        take: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Poll<Result<bool>> {
        read_into_scratch(take, |scratch| {
            self.call(cx, READ_FAILED, &mut |io, cx| {
                io.poll_read(cx, scratch).map_ok(|count| scratch[..count].len())
            })
        })
    }

    /// As `poll_read`, if it is a plain socket, except that nobody is woken when more comes.
    pub(super) fn try_read(
        &self,
        take: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Option<Poll<Result<bool>>> {
        let socket = self.socket.as_ref()?;
        Some(read_into_scratch(take, |scratch| match socket.receive(scratch) {
            Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => Poll::Pending,
            read => Poll::Ready(read.map_err(|error| Error::io(READ_FAILED, error))),
        }))
    }

    /// Makes one write, flush or shutdown. Returns how many bytes went, or `None` if all is done.
    pub(super) fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<usize>>> {
        if let Some(chunk) = self.chunks.pop_front() {
            let rest = &chunk[self.written..];
            let poll =
                self.call(cx, WRITE_FAILED, &mut |io, cx| match ready!(io.poll_write(cx, rest))? {
                    0 => Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                    count => Poll::Ready(Ok(rest[..count].len())),
                });
            if let Poll::Ready(Ok(count)) = poll {
                self.written = (self.written + count) % chunk.len();
                self.needs_flush = self.socket.is_none();
            }
            if self.written > 0 || !matches!(poll, Poll::Ready(Ok(_))) {
                self.chunks.push_front(chunk);
            }
            return poll.map_ok(Some);
        } else if self.needs_flush {
            ready!(self.call(cx, WRITE_FAILED, &mut |io, cx| io.poll_flush(cx).map_ok(|()| 0)))?;
            self.needs_flush = false;
        } else if matches!(self.shutdown, Shutdown::Required | Shutdown::Optional) {
            let attempt = "cannot shut the stream down";
            ready!(self.call(cx, attempt, &mut |io, cx| io.poll_close(cx).map_ok(|()| 0)))?;
            self.shutdown = Shutdown::Done;
        } else {
            return Poll::Ready(Ok(None));
        }
        Poll::Ready(Ok(Some(0)))
    }

    fn call(
        &mut self,
        cx: &mut Context<'_>,
        attempt: &'static str,
        poll: Transfer<'_>,
    ) -> Poll<Result<usize>> {
        match catch_unwind(AssertUnwindSafe(|| poll(Pin::new(&mut *self.io.0), cx))) {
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
}

/// One poll of the stream, which says how many bytes it has moved.
type Transfer<'a> =
    &'a mut dyn FnMut(Pin<&mut dyn Duplex>, &mut Context<'_>) -> Poll<io::Result<usize>>;

fn read_into_scratch(
    take: impl FnOnce(&[u8]) -> Result<()>,
    read: impl FnOnce(&mut [u8]) -> Poll<Result<usize>>,
) -> Poll<Result<bool>> {
    let mut scratch = SCRATCH.try_with(Cell::take).unwrap_or_default();
    scratch.resize(CHUNK, 0);
    let taken = read(&mut scratch)
        .map(|read| read.and_then(|count| take(&scratch[..count]).map(|()| count > 0)));
    let _ = SCRATCH.try_with(|kept| kept.set(scratch));
    taken
}

fn socket_of<T: Socket>(io: &dyn Any) -> Option<Arc<dyn Socket>> {
    Some(io.downcast_ref::<Handle<T>>()?.share_unless_timed()?)
}

fn is_plain(io: &dyn Duplex) -> bool {
    let io: &dyn Any = io;
    io.is::<Handle<TcpStream>>() || io.is::<Handle<LocalStream>>()
}

fn dispose((io, process): Owned) {
    if process.has_forked() && !is_plain(&*io) {
        // Its `Drop` might write, or change a reactor that the parent shares.
        std::mem::forget(io);
    }
}
