//! Copies streams into pipes: the program's input, and what goes through a FIFO whose peer came late.

use std::future::poll_fn;
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_core::Stream;

use super::redirect::{ChunkStream, Chunks, polled};
use crate::error::ErrorKind;
use crate::fd::Polled;
use crate::source::following::sleep;
use crate::sys::fifo;
use crate::sys::pipe::Pipe;
use crate::sys::poller::WRITE;

/// Chunks, after some bytes that have been read already.
pub(super) struct Prefixed(pub(super) Vec<u8>, pub(super) Chunks);

impl Stream for Prefixed {
    type Item = io::Result<Vec<u8>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match std::mem::take(&mut self.0) {
            first if first.is_empty() => Pin::new(&mut self.1).poll_next(cx),
            first => Poll::Ready(Some(Ok(first))),
        }
    }
}

/// Ends when the stream does, or when the pipe has lost its reader.
pub(super) async fn copy(chunks: &mut ChunkStream, pipe: &mut Polled<Pipe>) -> io::Result<()> {
    while let Some(chunk) = poll_fn(|cx| chunks.as_mut().poll_next(cx)).await {
        let mut rest = &chunk?[..];
        while !rest.is_empty() {
            match poll_fn(|cx| pipe.poll_io(cx, WRITE, |pipe| pipe.write(rest))).await {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                written => rest = &rest[written?..],
            }
        }
    }
    Ok(())
}

/// Opens a FIFO once it has a reader. Nothing announces that.
pub(super) async fn open_fifo(path: &Path) -> io::Result<Polled<Pipe>> {
    let mut pause = Duration::from_millis(1);
    loop {
        if let Some(pipe) = fifo::reopen(path)? {
            return Ok(polled(pipe));
        }
        match sleep(pause).await {
            // The job has moved on from a loop that has closed.
            Err(error) if error.kind() == ErrorKind::Closed => sleep(pause).await,
            slept => slept,
        }?;
        pause = (2 * pause).min(Duration::from_millis(50));
    }
}
