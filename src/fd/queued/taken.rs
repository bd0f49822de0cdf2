//! The stream that `take_io` gives back.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use futures_io::{AsyncRead, AsyncWrite};

use super::input::Input;
use super::stream::Duplex;
use crate::error::{Error, ErrorKind};

pub(super) struct Taken {
    io: Box<dyn Duplex>,
    /// What the connection had read, and no read had taken.
    unread: io::Cursor<Vec<u8>>,
    /// The stream's failure after those bytes, which it would not report again.
    failure: Option<Error>,
}

impl Taken {
    pub(super) fn new(io: Box<dyn Duplex>, input: Input) -> Self {
        let unread = io::Cursor::new(input.bytes().to_vec());
        // A timeout is the connection's own, and says nothing about the stream.
        let failure = input.end.and_then(Result::err).filter(|it| it.kind() != ErrorKind::TimedOut);
        Self { io, unread, failure }
    }

    fn left(&self) -> usize {
        self.unread.get_ref().len() - self.unread.position() as usize
    }
}

impl AsyncRead for Taken {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if self.left() > 0 {
            return Poll::Ready(io::Read::read(&mut self.unread, buffer));
        }
        self.unread = io::Cursor::default();
        match self.failure.take() {
            Some(failure) => Poll::Ready(Err(failure.into())),
            None => Pin::new(&mut *self.io).poll_read(cx, buffer),
        }
    }
}

impl AsyncWrite for Taken {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.io).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.io).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.io).poll_close(cx)
    }
}

impl fmt::Debug for Taken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Taken").field("unread", &self.left()).finish()
    }
}
