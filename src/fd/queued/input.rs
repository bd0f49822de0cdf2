//! The bytes that have come, and that no read has taken yet.

use crate::error::{Error, Result};

/// An empty buffer that is larger than this gives its memory back.
const KEPT: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Input {
    buffer: Vec<u8>,
    start: usize,
    /// How many bytes have ever been taken.
    pub(super) position: u64,
    /// Why no more will come. `Ok` is the stream's end.
    pub(super) end: Option<Result<()>>,
}

impl Input {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    pub(super) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        // Each byte that is moved has been paid for by one that was taken, which keeps this linear.
        if self.start >= self.bytes().len() {
            self.buffer.drain(..std::mem::take(&mut self.start));
        }
        let failed = |error| Error::io("cannot hold the bytes that have come", error);
        self.buffer.try_reserve(bytes.len()).map_err(failed)?;
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    pub(super) fn consume(&mut self, count: usize) {
        self.start += count;
        self.position += count as u64;
    }

    /// For a connection that is about to be idle.
    pub(super) fn shrink(&mut self) {
        if self.bytes().is_empty() && self.buffer.capacity() > KEPT {
            (self.buffer, self.start) = (Vec::new(), 0);
        }
    }
}
