//! The bytes that have come, and that no read has taken yet.
//!
//! The stream is read into a chunk that belongs to the thread. If nothing else is unread, messages are
//! decoded right there, and only what is left at the end of a run is copied. So an idle connection needs
//! no buffer.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use super::decoder::Unread;
use crate::engine::{ThreadKey, thread};
use crate::error::{Error, Result};

/// The most that one read takes.
pub(super) const CHUNK: usize = 64 << 10;
/// An empty buffer that is larger than this gives its memory back.
pub(super) const KEPT: usize = 16 << 10;

/// It is shared, so that a decoder can look at it while the connection is unlocked.
type Buffer = Arc<Vec<u8>>;

thread_local! {
    static SPARE_CHUNK: Cell<Option<Buffer>> = const { Cell::new(None) };
}

/// Room for one read. Dropping it gives it back to the thread.
pub(super) struct Chunk(Option<Buffer>);

impl Chunk {
    pub(super) fn take() -> Self {
        Self(SPARE_CHUNK.try_with(Cell::take).unwrap_or_default())
    }

    pub(super) fn room(&mut self) -> &mut [u8] {
        Arc::<Vec<u8>>::make_mut(self.0.get_or_insert_with(|| Arc::new(vec![0; CHUNK])))
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        if let Some(buffer) = self.0.take() {
            let _ = SPARE_CHUNK.try_with(|spare| spare.set(Some(buffer)));
        }
    }
}

/// What a decoder has been shown. While it stays the same, asking that decoder again is of no use.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) struct Mark {
    position: u64,
    length: usize,
    has_ended: bool,
}

#[derive(Default)]
pub(super) struct Input {
    /// The thread's chunk, while the unread bytes are in there. Otherwise they are in `own`.
    chunk: Option<Buffer>,
    own: Option<Buffer>,
    unread: Range<usize>,
    /// How many bytes have ever been taken.
    position: u64,
    /// The thread that has a [`Loan`]. Meanwhile no byte is added or taken.
    borrower: Option<ThreadKey>,
    /// Why no more will come. `Ok` is the stream's end.
    pub(super) end: Option<Result<()>>,
}

/// The unread bytes, for a decoder that runs while the connection is unlocked.
pub(super) struct Loan {
    buffer: Option<Buffer>,
    unread: Range<usize>,
    seen: usize,
    has_ended: bool,
}

impl Loan {
    pub(super) fn unread(&self) -> Unread<'_> {
        let bytes = self.buffer.as_ref().map_or(&[][..], |buffer| &buffer[self.unread.clone()]);
        Unread { bytes, seen: self.seen, has_ended: self.has_ended }
    }
}

impl Input {
    fn buffer(&self) -> Option<&Buffer> {
        self.chunk.as_ref().or(self.own.as_ref())
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.buffer().map_or(&[], |buffer| &buffer[self.unread.clone()])
    }

    pub(super) fn len(&self) -> usize {
        self.unread.end - self.unread.start
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the stream has ended without a failure, and every byte has been taken.
    pub(super) fn is_finished(&self) -> bool {
        matches!(self.end, Some(Ok(()))) && self.is_empty()
    }

    pub(super) fn mark(&self) -> Option<Mark> {
        Some(Mark { position: self.position, length: self.len(), has_ended: self.end.is_some() })
    }

    pub(super) fn is_lent(&self) -> bool {
        self.borrower.is_some()
    }

    /// Whether this thread is inside a decoder, so that no other read can end before that returns.
    pub(super) fn is_lent_here(&self) -> bool {
        self.borrower == Some(thread::key())
    }

    /// `tried` is the mark at which this decoder last asked for more.
    pub(super) fn lend(&mut self, tried: Option<Mark>) -> Loan {
        self.borrower = Some(thread::key());
        Loan {
            buffer: self.buffer().cloned(),
            unread: self.unread.clone(),
            // Another read may have gone first since then.
            seen: tried.filter(|it| it.position == self.position).map_or(0, |it| it.length),
            has_ended: matches!(self.end, Some(Ok(()))),
        }
    }

    /// Ends a loan, and takes the bytes that the decoder has used.
    pub(super) fn restore(&mut self, loan: Loan, decoded: &Result<Option<usize>>) {
        drop(loan);
        // A forked child has emptied the input, and has no borrower.
        if let (Some(_), &Ok(Some(used))) = (self.borrower.take(), decoded) {
            self.unread.start += used;
            self.position += used as u64;
        }
    }

    /// Adds the first `count` bytes of `chunk`.
    pub(super) fn add(&mut self, mut chunk: Chunk, count: usize) -> Result<()> {
        debug_assert!(self.chunk.is_none());
        if self.is_empty() {
            (self.chunk, self.unread) = (chunk.0.take(), 0..count);
            return Ok(());
        }
        let (own, bytes) =
            (Arc::make_mut(self.own.get_or_insert_default()), &chunk.room()[..count]);
        // Each byte that is moved has been paid for by one that was taken, which keeps this linear.
        if self.unread.start >= self.unread.len() {
            own.drain(..std::mem::take(&mut self.unread.start));
            self.unread.end = own.len();
        }
        own.try_reserve(count)
            .map_err(|it| Error::io("cannot hold the bytes that have come", it))?;
        own.extend_from_slice(bytes);
        self.unread.end = own.len();
        Ok(())
    }

    /// Gives the thread its chunk back, and a large buffer's memory to the allocator once it is empty. It
    /// must come before each [`add`](Self::add).
    pub(super) fn compact(&mut self) {
        if self.is_lent() || (self.chunk.is_none() && self.unread.end == 0) {
            return;
        }
        let chunk = Chunk(self.chunk.take());
        if self.is_empty() {
            self.unread = 0..0;
            self.own.take_if(|own| own.capacity() > KEPT);
        } else if let Some(chunk) = &chunk.0 {
            let own = Arc::make_mut(self.own.get_or_insert_default());
            own.clear();
            own.extend_from_slice(&chunk[self.unread.clone()]);
            self.unread = 0..own.len();
        }
    }
}
