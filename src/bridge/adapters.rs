//! Streams and async I/O, for blocking code.

use std::fmt;
use std::future::poll_fn;
use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};
use std::iter::FusedIterator;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use futures_core::Stream;
use futures_io::{AsyncBufRead, AsyncRead, AsyncSeek, AsyncWrite};

use super::placement::poll_here;
use super::runtime_box::RuntimeBox;
use crate::error::{ErrorKind, Result, ending};
use crate::wait::{RuntimeGuard, Series, Uncancellable, Wait};

/// Reads any stream from blocking code. Each item is one [`await_value`](crate::await_value), and
/// the stream is dropped where it has a runtime too.
///
/// ```
/// use anyevent::{Source, Timer, blocking_iter};
///
/// let ticks = Timer::every(std::time::Duration::from_millis(1)).stream()?;
/// for tick in blocking_iter(ticks).take(3) {
///     println!("{:?}", tick?);
/// }
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn blocking_iter<S: Stream>(stream: S) -> BlockingIter<S> {
    Wait::new().blocking_iter(stream)
}

/// Gives an `AsyncRead` or `AsyncWrite` the blocking `Read` or `Write`. Each call is one
/// [`await_value`](crate::await_value), and the value is dropped where it has a runtime too.
///
/// It is `BufRead` and `Seek` too, if the value is `AsyncBufRead` or `AsyncSeek`. These are the traits
/// of the `futures` crate. Put a value with tokio's in a `TokioIo`.
///
/// ```
/// let mut reader = anyevent::blocking_io(futures::io::Cursor::new("async bytes"));
/// assert_eq!(std::io::read_to_string(&mut reader)?, "async bytes");
/// assert_eq!(reader.get_ref().position(), 11);
/// reader.get_mut().set_position(0);
/// assert_eq!(reader.into_inner().position(), 0);
/// # std::io::Result::Ok(())
/// ```
///
/// What the value borrows must still be there for its `Drop`:
///
/// ```compile_fail,E0597
/// let reader;
/// let lock = std::sync::Mutex::new(());
/// reader = anyevent::blocking_io(lock.lock());
/// ```
#[track_caller]
pub fn blocking_io<T>(io: T) -> BlockingIo<T> {
    Wait::new().blocking_io(io)
}

impl<C: IntoFuture + Clone> Wait<C> {
    /// [`blocking_iter`] with these options for each item.
    ///
    /// A deadline or a cancellation comes before the next item, even if that is ready. A source that is
    /// given to [`cancel_on`](Self::cancel_on) is watched from the first item until the iterator ends
    /// or is dropped, also between items.
    ///
    /// ```
    /// let wait = anyevent::Wait::new().timeout(std::time::Duration::from_millis(1));
    /// assert!(wait.blocking_iter(futures::stream::pending::<()>()).next().unwrap().is_err());
    /// ```
    #[track_caller]
    pub fn blocking_iter<S: Stream>(self, stream: S) -> BlockingIter<S, C> {
        BlockingIter::new(RuntimeBox::new(Box::pin(stream), self.helper()), self)
    }

    /// [`blocking_io`] with these options for each call. They end reads and writes as they end the
    /// items of [an iterator](Self::blocking_iter). A flush or a close that need not wait still succeeds.
    ///
    /// ```
    /// use std::io::Write;
    ///
    /// let wait = anyevent::Wait::new().timeout(std::time::Duration::from_secs(5));
    /// let mut writer = wait.blocking_io(futures::io::sink());
    /// writer.write_all(b"bye")?;
    /// writer.close()?;
    /// # std::io::Result::Ok(())
    /// ```
    #[track_caller]
    pub fn blocking_io<T>(self, io: T) -> BlockingIo<T, C> {
        BlockingIo::new(RuntimeBox::new(io, self.helper()), self)
    }
}

impl<C: IntoFuture + Clone> Series<C> {
    fn until<T: Unpin, R>(
        &mut self,
        value: &mut RuntimeBox<T>,
        mut poll: impl FnMut(Pin<&mut T>, &mut Context<'_>) -> Poll<R>,
    ) -> Result<R> {
        let (value, helper) = value.parts();
        let future = pin!(poll_fn(|cx| poll(Pin::new(value), cx)));
        poll_here(helper, future, &mut |future| self.next(helper, future))
    }
}

/// The iterator of [`blocking_iter`], which has an example.
///
/// An `Err` is a failed wait, or the failure that has ended an [`EventStream`](crate::EventStream). The
/// iterator goes on after a [timeout](Wait::timeout), and ends after a deadline or any other error.
#[must_use = "iterators are lazy"]
pub struct BlockingIter<S, C = Uncancellable> {
    stream: Option<RuntimeBox<Pin<Box<S>>>>,
    waits: Series<C>,
}

impl<S, C> BlockingIter<S, C> {
    #[track_caller]
    pub(super) fn new(stream: RuntimeBox<Pin<Box<S>>>, wait: Wait<C>) -> Self {
        Self { stream: Some(stream), waits: Series::new(wait, Location::caller()) }
    }
}

impl<S: Stream, C: IntoFuture + Clone> Iterator for BlockingIter<S, C> {
    type Item = Result<S::Item>;

    fn next(&mut self) -> Option<Self::Item> {
        let stream = self.stream.as_mut()?;
        let item = self.waits.until(stream, |stream, cx| {
            ending::take_failure();
            // A watcher's stream has no room for an error among its items.
            let end = || ending::take_failure().map(Err);
            stream.poll_next(cx).map(|item| item.map(Ok).or_else(end))
        });
        let item = item.unwrap_or_else(|error| Some(Err(error)));
        match &item {
            Some(Ok(_)) => {}
            Some(Err(error))
                if error.kind() == ErrorKind::TimedOut && !self.waits.is_past_deadline() => {}
            _ => {
                self.stream = None;
                self.waits.stop_listening();
            }
        }
        item
    }
}

impl<S: Stream, C: IntoFuture + Clone> FusedIterator for BlockingIter<S, C> {}

impl<S, C> fmt::Debug for BlockingIter<S, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockingIter").field("ended", &self.stream.is_none()).finish()
    }
}

/// The reader or writer of [`blocking_io`], which has an example.
pub struct BlockingIo<T, C = Uncancellable> {
    io: RuntimeBox<T>,
    waits: Series<C>,
}

impl<T, C> BlockingIo<T, C> {
    #[track_caller]
    pub(super) fn new(io: RuntimeBox<T>, wait: Wait<C>) -> Self {
        Self { io, waits: Series::new(wait, Location::caller()) }
    }

    /// The async value.
    pub fn get_ref(&self) -> &T {
        &self.io
    }

    /// The async value.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.io
    }

    /// Gives the async value back.
    pub fn into_inner(self) -> T {
        self.io.into_inner()
    }
}

impl<T: AsyncWrite + Unpin, C: IntoFuture + Clone> BlockingIo<T, C> {
    /// Flushes and closes the writer, which dropping does not. See [`Wait::blocking_io`].
    pub fn close(&mut self) -> io::Result<()> {
        self.clean_up(T::poll_close)
    }

    fn clean_up(
        &mut self,
        poll: fn(Pin<&mut T>, &mut Context<'_>) -> Poll<io::Result<()>>,
    ) -> io::Result<()> {
        let (io, helper) = self.io.parts();
        let future = pin!(poll_fn(|cx| poll(Pin::new(io), cx)));
        poll_here(helper, future, &mut |future| self.waits.single(helper, future))?
    }
}

impl<T: AsyncRead + Unpin, C: IntoFuture + Clone> Read for BlockingIo<T, C> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.waits.until(&mut self.io, |io, cx| io.poll_read(cx, buffer))?
    }
}

impl<T: AsyncBufRead + Unpin, C: IntoFuture + Clone> BufRead for BlockingIo<T, C> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let (reader, helper) = self.io.parts();
        let mut reader = Some(reader);
        let filled = poll_fn(move |cx| {
            let pointer: *mut T = reader.take().expect("it is not polled after its end");
            // SAFETY: it is the unique borrow that `reader` held. A poll that is pending keeps nothing
            // of it, which the compiler cannot see, and only then is it used again.
            let polled = Pin::new(unsafe { &mut *pointer }).poll_fill_buf(cx);
            // SAFETY: as above.
            reader = polled.is_pending().then(|| unsafe { &mut *pointer });
            polled
        });
        poll_here(helper, pin!(filled), &mut |future| self.waits.next(helper, future))?
    }

    fn consume(&mut self, amount: usize) {
        let (reader, helper) = self.io.parts();
        let _runtime = RuntimeGuard::for_a_value(helper);
        Pin::new(reader).consume(amount);
    }
}

impl<T: AsyncSeek + Unpin, C: IntoFuture + Clone> Seek for BlockingIo<T, C> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.waits.until(&mut self.io, |io, cx| io.poll_seek(cx, to))?
    }
}

impl<T: AsyncWrite + Unpin, C: IntoFuture + Clone> Write for BlockingIo<T, C> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.waits.until(&mut self.io, |io, cx| io.poll_write(cx, bytes))?
    }

    fn flush(&mut self) -> io::Result<()> {
        self.clean_up(T::poll_flush)
    }
}

impl<T: fmt::Debug, C> fmt::Debug for BlockingIo<T, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BlockingIo").field(self.get_ref()).finish()
    }
}
