//! tokio's I/O traits as those of the `futures` crate.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};
use tokio::io::ReadBuf;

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
#[doc(alias = "Compat", alias = "SyncIoBridge")]
#[derive(Clone, Debug)]
pub struct TokioIo<T>(T);

impl<T> TokioIo<T> {
    /// Wraps a reader or writer. Put one that is not `Unpin` in `Box::pin` first.
    pub fn new(io: T) -> Self {
        Self(io)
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

impl<T: tokio::io::AsyncRead + Unpin> AsyncRead for TokioIo<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let mut buffer = ReadBuf::new(buffer);
        Pin::new(&mut self.0).poll_read(cx, &mut buffer).map_ok(|()| buffer.filled().len())
    }
}

impl<T: tokio::io::AsyncWrite + Unpin> AsyncWrite for TokioIo<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
