//! Queued connections, and streams that do as a test says.

use std::collections::VecDeque;
use std::io;
use std::net::{TcpListener, TcpStream};
use std::pin::Pin;
use std::task::{Context, Poll};

use anyevent::fd::{Handle, Queued};
use futures::{AsyncRead, AsyncWrite};

use super::{LocalStream, stream_pair};

/// A connection, and its peer's blocking socket.
pub fn link_and_peer() -> (Queued, LocalStream) {
    let (ours, theirs) = stream_pair();
    (Queued::new(Handle::new(ours).unwrap()).unwrap(), theirs)
}

pub fn linked_pair() -> (Queued, Queued) {
    let (link, peer) = link_and_peer();
    (link, Queued::new(Handle::new(peer).unwrap()).unwrap())
}

/// Bytes in which a shift or a gap shows.
pub fn pattern(length: usize) -> Vec<u8> {
    let cycle: Vec<u8> = (0..251).collect();
    let mut bytes = cycle.repeat(length / cycle.len() + 1);
    bytes.truncate(length);
    bytes
}

/// What a [`Script`] answers to one read.
pub enum Answer {
    Bytes(Vec<u8>),
    /// It is pending, and wakes at once.
    Later,
    Fail(io::ErrorKind),
    Panic,
}

/// A stream that gives these answers and then ends. It takes no write.
pub struct Script(pub VecDeque<Answer>);

impl AsyncRead for Script {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        match self.0.pop_front() {
            None => Poll::Ready(Ok(0)),
            Some(Answer::Bytes(bytes)) => {
                buffer[..bytes.len()].copy_from_slice(&bytes);
                Poll::Ready(Ok(bytes.len()))
            }
            Some(Answer::Later) => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Some(Answer::Fail(kind)) => Poll::Ready(Err(kind.into())),
            Some(Answer::Panic) => panic!("boom"),
        }
    }
}

impl AsyncWrite for Script {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, _: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(0))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Both ends of a TCP connection over the loopback interface, with the system's default options.
pub fn tcp_pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let ours = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (ours, listener.accept().unwrap().0)
}

/// The two ways in which a connection reaches a socket: directly, and through another layer, as with TLS.
pub fn wrappers<T>() -> [fn(Handle<T>) -> Queued; 2]
where
    Handle<T>: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    [|it| Queued::new(it).unwrap(), |it| Queued::new(futures::io::BufReader::new(it)).unwrap()]
}
