//! tokio's I/O traits as those of the `futures` crate.

use std::io::SeekFrom;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use futures_io::{AsyncBufRead, AsyncRead, AsyncSeek, AsyncWrite};
use tokio::io::ReadBuf;

use crate::wait::Budget;

/// Gives a value with tokio's `AsyncRead`, `AsyncBufRead`, `AsyncWrite` or `AsyncSeek` those of the
/// `futures` crate, which [`blocking_io`](crate::blocking_io) takes.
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
/// It holds no bytes, and so is as cancel safe as what it wraps. A seek that is given up goes on, and
/// if the next call is the same seek, it gets that one's result.
#[doc(alias = "Compat", alias = "SyncIoBridge")]
#[derive(Clone)]
pub struct TokioIo<T> {
    io: T,
    budget: Budget,
    /// The seek that has been started, until its result has been taken or other I/O has come between.
    seeking: Option<SeekFrom>,
}

impl<T> TokioIo<T> {
    /// Wraps a reader or writer. Put one that is not `Unpin` in `Box::pin` first.
    pub fn new(io: T) -> Self {
        Self { io, budget: Budget::default(), seeking: None }
    }

    /// What it wraps.
    pub fn get_ref(&self) -> &T {
        &self.io
    }

    /// What it wraps.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.io
    }

    /// Gives back what it wraps.
    pub fn into_inner(self) -> T {
        self.io
    }
}

impl<T: Unpin> TokioIo<T> {
    /// tokio's own budget does not apply inside a wait, so this one takes its place.
    fn poll_io<'a, R>(
        &'a mut self,
        cx: &mut Context<'_>,
        call: impl FnOnce(Pin<&'a mut T>, &mut Context<'_>) -> Poll<R>,
    ) -> Poll<R> {
        ready!(self.budget.poll_proceed(cx));
        self.seeking = None;
        let poll = call(Pin::new(&mut self.io), cx);
        if poll.is_ready() {
            self.budget.spend()
        } else {
            self.budget.end_streak()
        }
        poll
    }
}

impl<T: fmt::Debug> fmt::Debug for TokioIo<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TokioIo").field(&self.io).finish()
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

impl<T: tokio::io::AsyncBufRead + Unpin> AsyncBufRead for TokioIo<T> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        self.get_mut().poll_io(cx, T::poll_fill_buf)
    }

    fn consume(mut self: Pin<&mut Self>, amount: usize) {
        Pin::new(&mut self.io).consume(amount);
    }
}

impl<T: tokio::io::AsyncSeek + Unpin> AsyncSeek for TokioIo<T> {
    fn poll_seek(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        to: SeekFrom,
    ) -> Poll<io::Result<u64>> {
        if self.seeking != Some(to) {
            // tokio refuses a seek while a write or another seek is under way.
            ready!(self.poll_io(cx, T::poll_complete))?;
            Pin::new(&mut self.io).start_seek(to)?;
            self.seeking = Some(to);
        }
        let position = ready!(Pin::new(&mut self.io).poll_complete(cx));
        self.seeking = None;
        Poll::Ready(position)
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
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
