//! Async reads and writes on any descriptor.

use std::fmt;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_io::{AsyncRead, AsyncWrite};

use crate::source::following::Following;
use crate::sys::fork::{PrivateFd, Process};
use crate::{Error, ErrorKind, Io, Result, Setup, Source, Timer, sys};

/// How many calls may succeed in a row before other tasks get their turn.
const BUDGET: u8 = 64;

/// Gives a socket, pipe or terminal futures' `AsyncRead` and `AsyncWrite`, on any host.
///
/// It has no buffer. [`Queued`](super::Queued) adds one, with lines and frames, and TLS comes from
/// `futures-rustls`. [`blocking_io`](crate::blocking_io) gives it `Read` and `Write`.
///
/// Closing it shuts down a socket's sending side. A pipe ends only when its handle is dropped. A write
/// that nobody can read is an error, and raises no `SIGPIPE`. A pty's master ends when its other side is
/// closed. On Linux, a FIFO that has had no writer yet has not ended.
///
/// ```
/// use anyevent::{await_value, fd::Handle};
/// use futures::{AsyncReadExt, AsyncWriteExt};
/// use std::{io::ErrorKind, os::unix::net::UnixStream, time::Duration};
///
/// let (left, right) = UnixStream::pair()?;
/// let (mut left, mut right) = (Handle::new(left)?, Handle::new(right)?);
/// await_value(left.write_all(b"ping"))??;
/// await_value(right.read_exact(&mut [0; 4]))??;
///
/// right.set_timeout(Some(Duration::from_millis(1)));
/// assert_eq!(await_value(right.read(&mut [0]))?.unwrap_err().kind(), ErrorKind::TimedOut);
/// assert!(right.get_ref().peer_addr().is_ok() && right.into_inner().set_nonblocking(false).is_ok());
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "Async", alias = "AsyncFd")]
pub struct Handle<T> {
    reading: Direction,
    writing: Direction,
    io: Arc<T>,
    timeout: Option<Duration>,
    /// Until a call says otherwise.
    is_socket: bool,
    /// The one process that has the descriptor, if it is a job's.
    process: Option<Process>,
    site: &'static std::panic::Location<'static>,
}

#[derive(Default)]
struct Direction {
    /// Made when a call first has to wait, and kept, so that the next wait costs no system call.
    ready: Following<Io>,
    /// Runs while a call waits.
    silence: Following<Timer>,
    streak: u8,
}

impl<T: AsFd + Send + Sync + 'static> Handle<T> {
    /// Makes the descriptor non-blocking, and wraps it. Its watchers are on the loop of whoever
    /// polls it, and move when that changes.
    #[track_caller]
    pub fn new(io: T) -> Result<Self> {
        super::set_nonblocking(&io, true)?;
        let (reading, writing) = Default::default();
        let site = std::panic::Location::caller();
        Ok(Self {
            reading,
            writing,
            io: Arc::new(io),
            timeout: None,
            is_socket: true,
            process: None,
            site,
        })
    }

    /// Fails a waiting call as `TimedOut` once nothing has been read or written for this long. The
    /// handle stays usable.
    #[doc(alias = "timeout")]
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        (self.timeout, self.reading.silence.0, self.writing.silence.0) = (timeout, None, None);
    }

    /// What it wraps.
    pub fn get_ref(&self) -> &T {
        &self.io
    }

    /// Gives back what it wraps, still non-blocking.
    pub fn into_inner(self) -> T {
        let Self { reading, writing, mut io, .. } = self;
        drop((reading, writing));
        loop {
            match Arc::try_unwrap(io) {
                Ok(io) => return io,
                // A loop that is closing on another thread is about to let go.
                Err(shared) => io = shared,
            }
            std::thread::yield_now();
        }
    }

    fn poll_io(
        &mut self,
        cx: &mut Context<'_>,
        write: bool,
        mut call: impl FnMut(&T, &mut bool) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let Self { reading, writing, io, timeout, is_socket, process, site } = self;
        if process.is_some_and(Process::has_forked) {
            return Poll::Ready(Err(Error::inherited("this command's pipe")
                .with_location(site)
                .into()));
        }
        let (this, other) = if write { (writing, reading) } else { (reading, writing) };
        if this.streak == BUDGET {
            this.streak = 0;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let result = loop {
            match call(io, is_socket) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => this.streak = 0,
                result => break result,
            }
            let source = || if write { Io::writable(io.clone()) } else { Io::readable(io.clone()) };
            let setup =
                || if process.is_some() { Setup::for_a_job(source()) } else { source().into() };
            if let Err(error) = ready!(this.poll_ready(cx, setup, *timeout)) {
                (this.ready.0, this.silence.0) = (None, None);
                return Poll::Ready(Err(error.with_location(site).into()));
            }
        };
        (this.streak, this.silence.0) = (this.streak + 1, None);
        if let (Some(silence), Some(timeout)) = (&other.silence.0, *timeout) {
            // It fails only if the loop has closed, which that direction finds out for itself.
            let _ = silence.watcher().reset(timeout);
        }
        Poll::Ready(result)
    }
}

impl Handle<PrivateFd> {
    /// For one of a command's pipes.
    #[track_caller]
    pub(crate) fn private(pipe: PrivateFd) -> Result<Self> {
        Ok(Self { is_socket: false, process: Some(Process::current()), ..Self::new(pipe)? })
    }
}

impl Direction {
    fn poll_ready(
        &mut self,
        cx: &mut Context<'_>,
        source: impl Fn() -> Setup<Io>,
        timeout: Option<Duration>,
    ) -> Poll<Result<()>> {
        if next(&mut self.ready, cx, |_| source())?.is_ready() {
            return Poll::Ready(Ok(()));
        }
        let Some(timeout) = timeout else { return Poll::Pending };
        ready!(next(&mut self.silence, cx, |left| Timer::after(left.unwrap_or(timeout))))?;
        let silent =
            Error::new(ErrorKind::TimedOut, format!("nothing was read or written for {timeout:?}"));
        Poll::Ready(Err(silent.with_remedy("check the peer, or raise `Handle::set_timeout`")))
    }
}

/// Polls for an event. A watcher whose loop has closed is replaced, on whichever loop is current now.
fn next<S: Source>(
    watcher: &mut Following<S::Kind>,
    cx: &mut Context<'_>,
    source: impl Fn(Option<Duration>) -> S,
) -> Poll<Result<()>> {
    let (is_old, source) = (watcher.0.is_some(), |left| source(left).keepalive(false));
    match watcher.poll(cx, source) {
        Poll::Ready(Err(_)) if is_old => watcher.poll(cx, source),
        poll => poll,
    }
    .map_ok(drop)
}

impl<T: AsFd + Send + Sync + 'static> AsyncRead for Handle<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().poll_io(cx, false, |io, _| sys::fd::read(io, buffer))
    }
}

impl<T: AsFd + Send + Sync + 'static> AsyncWrite for Handle<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().poll_io(cx, true, |io, is_socket| {
            if *is_socket {
                match sys::fd::send(io, bytes) {
                    Some(result) => return result,
                    None => *is_socket = false,
                }
            }
            sys::fd::write(io, bytes)
        })
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(sys::fd::shut_down_writes(&self.io))
    }
}

impl<T: AsFd> AsFd for Handle<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.io.as_fd()
    }
}

impl<T: fmt::Debug> fmt::Debug for Handle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").field("io", &self.io).field("timeout", &self.timeout).finish()
    }
}
