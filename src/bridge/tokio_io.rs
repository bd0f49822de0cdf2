//! tokio's I/O traits as those of the `futures` crate.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use futures_io::{AsyncRead, AsyncWrite};
use tokio::io::ReadBuf;

use crate::wait::Budget;

/// Gives a value with tokio's `AsyncRead` or `AsyncWrite` those of the `futures` crate, which
/// [`blocking_io`](crate::blocking_io) takes.
///
/// ```
/// use anyevent::{TokioIo, blocking_io};
/// use std::io::Write;
///
/// let mut writer = blocking_io(TokioIo::new(Vec::new()));
/// writer.write_all(b"bytes")?;
/// writer.get_mut().get_mut().push(b'!');
/// assert_eq!(writer.get_ref().get_ref().len(), 6);
/// assert_eq!(writer.into_inner().into_inner(), b"bytes!");
/// # std::io::Result::Ok(())
/// ```
///
/// # Cancel safety
///
/// It holds no bytes, and so is as cancel safe as what it wraps.
#[doc(alias = "Compat", alias = "SyncIoBridge")]
#[derive(Clone)]
pub struct TokioIo<T>(T, Budget);

impl<T> TokioIo<T> {
    /// Wraps a reader or writer. Put one that is not `Unpin` in `Box::pin` first.
    pub fn new(io: T) -> Self {
        Self(io, Budget::default())
    }

    /// What it wraps.
    pub fn get_ref(&self) -> &T {
        &self.0
    }

    /// What it wraps.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.0
    }

    /// Gives back what it wraps.
    pub fn into_inner(self) -> T {
        self.0
    }
}

impl<T: Unpin> TokioIo<T> {
    /// tokio's own budget does not apply inside a wait, so this one takes its place.
    fn poll_io<R>(
        &mut self,
        cx: &mut Context<'_>,
        call: impl FnOnce(Pin<&mut T>, &mut Context<'_>) -> Poll<R>,
    ) -> Poll<R> {
        ready!(self.1.poll_proceed(cx));
        let poll = call(Pin::new(&mut self.0), cx);
        if poll.is_ready() {
            self.1.spend()
        } else {
            self.1.end_streak()
        }
        poll
    }
}

impl<T: fmt::Debug> fmt::Debug for TokioIo<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TokioIo").field(&self.0).finish()
    }
}

impl<T: tokio::io::AsyncRead + Unpin> AsyncRead for TokioIo<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let mut buffer = ReadBuf::new(buffer);
        self.poll_io(cx, |io, cx| io.poll_read(cx, &mut buffer)).map_ok(|()| buffer.filled().len())
    }
}

impl<T: tokio::io::AsyncWrite + Unpin> AsyncWrite for TokioIo<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_io(cx, |io, cx| io.poll_write(cx, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
