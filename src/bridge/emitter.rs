//! A callback that fires many times, as a stream.

use std::collections::VecDeque;
use std::error::Error as StdError;
use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use futures_core::Stream;

use super::back_pressure::{Blocked, Reader, Waited, await_room};
use super::condvar::{Sender, croaked};
use crate::error::{Error, ErrorKind, Mark, Result, Site, ending};
use crate::fork::{Replaceable, orphaned};
use crate::host::guarded;
use crate::sync::MutexGuard;
use crate::wait::{Budget, Fallback};

/// What [`Emitter::emit`] does when the buffer is full. No choice loses a value silently.
///
/// ```
/// use anyevent::{ErrorKind, WhenFull, blocking_iter, capture_stream};
///
/// let stream = capture_stream(2, WhenFull::DropOldest, |emitter| (1..=5).for_each(emitter.callback()));
/// let items: Vec<_> = blocking_iter(stream).map(|item| item?).map(|item| item.map_err(|e| e.kind())).collect();
/// assert_eq!(items, [Err(ErrorKind::Overflow), Ok(4), Ok(5)]);
/// ```
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum WhenFull {
    /// Waits for room, while other watchers keep firing. Emitters get their room in turn, and a value
    /// that waits is kept if another emitter ends the stream.
    ///
    /// On the thread that has made the stream or read it last, that is in vain unless the stream has
    /// moved. So there it fails as [`Refused`](ErrorKind::Refused) after two seconds without a read, and
    /// at once inside its own block.
    ///
    /// Once 64 callbacks of a loop wait inside each other, the loop starts no more until there is room.
    /// In case the reader needs one of those, the buffer then takes one value too many for each two
    /// seconds without a read.
    Block,
    /// Drops the oldest value. The stream yields one [`Overflow`](ErrorKind::Overflow) error for
    /// each gap, with the count, and goes on.
    DropOldest,
    /// Drops the new value, and reports the gap in the same way.
    DropNewest,
    /// Ends the stream with an [`Overflow`](ErrorKind::Overflow) error, after what it holds.
    Fail,
}

/// Calls `block` with an emitter, and returns the stream of what that emits.
///
/// The stream buffers `capacity` values, keeps the guard that the block returns, and ends when every
/// emitter has been dropped. One that is dropped by a panic leaves a [`Panicked`](ErrorKind::Panicked)
/// error after the values so far. A producer that may be dropped halfway can
/// [require a word](Emitter::require_finish) for a clean end. If the block returns an [`Error`] and
/// nothing was emitted, the stream yields an error with that cause.
/// [`blocking_iter`](crate::blocking_iter) reads it from blocking code.
///
/// ```
/// use anyevent::{WhenFull, capture_stream};
/// use futures::TryStreamExt;
///
/// fn legacy_progress(callback: impl Fn(u32) + Send + 'static) {
///     std::thread::spawn(move || (1..=100).for_each(callback));
/// }
/// let progress = capture_stream(8, WhenFull::Block, |emitter| legacy_progress(emitter.callback()));
/// assert_eq!(futures::executor::block_on(progress.try_collect::<Vec<_>>())?.len(), 100);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn capture_stream<T, G>(
    capacity: usize,
    when_full: WhenFull,
    block: impl FnOnce(Emitter<T>) -> G,
) -> Emitted<T, G> {
    let no_room = || Error::new(ErrorKind::InvalidInput, "a stream's capacity must be at least 1");
    let site = Location::caller();
    let buffer = Buffer::new((capacity == 0).then(|| no_room().with_location(site)));
    let shared = Arc::new(Shared { buffer: Replaceable::new(buffer), capacity, when_full, site });
    let reading = Reading(shared.clone());
    let mark = Mark::now();
    let mut guard = Some(block(Emitter::new(shared)));
    let (suspects, mut buffer) = (mark.made_since(), reading.0.lock());
    buffer.read_at.is_starting = false;
    let ended_empty = buffer.closed && buffer.values.is_empty() && buffer.panic.is_none();
    let is_unexplained = buffer.error.as_ref().is_none_or(|it| it.kind() == ErrorKind::Abandoned);
    drop(buffer);
    if ended_empty
        && is_unexplained
        && !suspects.is_empty()
        && let Some(cause) = suspects.found_in(guard.take())
    {
        reading.0.lock().error = Some(cause.with_location(site));
    }
    Emitted { reading, fallback: Fallback::default(), budget: Budget::default(), _guard: guard }
}

struct Shared<T> {
    buffer: Replaceable<Buffer<T>>,
    capacity: usize,
    when_full: WhenFull,
    site: Site,
}

struct Buffer<T> {
    /// Each with how many were lost just before it.
    values: VecDeque<(u64, T)>,
    /// How many were lost after the last value.
    lost: u64,
    /// How many of the values came before a producer's panic that the reader has yet to hear of.
    panic: Option<usize>,
    /// One panic may drop many emitters, and only the first is reported.
    has_panicked: bool,
    /// What ends the stream.
    error: Option<Error>,
    closed: bool,
    emitters: usize,
    /// Only `Emitter::finish` ends it cleanly.
    needs_finish: bool,
    reader: Option<Waker>,
    read_at: Reader,
    reads: u64,
    /// It is empty unless `values` is full.
    blocked: Blocked<T>,
}

impl<T> Buffer<T> {
    /// With an `error`, the stream has ended from the start.
    fn new(error: Option<Error>) -> Self {
        Self {
            values: VecDeque::new(),
            lost: 0,
            panic: None,
            has_panicked: false,
            needs_finish: false,
            closed: error.is_some(),
            error,
            emitters: 1,
            reader: None,
            read_at: Reader::at_the_start(),
            reads: 0,
            blocked: Blocked::new(),
        }
    }

    fn pop(&mut self) -> Option<(u64, T)> {
        self.panic = self.panic.map(|before| before.saturating_sub(1));
        self.values.pop_front()
    }

    /// Takes in the next value that waits. Its emitter must be told after the lock.
    fn admit(&mut self) -> Option<Sender<()>> {
        let (value, taken) = self.blocked.pop()?;
        self.values.push_back((0, value));
        Some(taken)
    }
}

impl<T> Shared<T> {
    fn lock(&self) -> MutexGuard<'_, Buffer<T>> {
        self.buffer
            .or_replace(|| Buffer::new(Some(orphaned("stream").with_location(self.site))))
            .lock()
    }

    fn wake_reader(&self, mut buffer: MutexGuard<'_, Buffer<T>>) {
        let reader = buffer.reader.take();
        drop(buffer);
        if let Some(reader) = reader {
            guarded("a waker", self.site, || reader.wake());
        }
    }

    fn close(&self, error: Option<Error>) {
        let mut buffer = self.lock();
        if !std::mem::replace(&mut buffer.closed, true) {
            buffer.error = error;
        }
        // Their values were emitted before the end.
        let blocked: Vec<_> = std::iter::from_fn(|| buffer.admit()).collect();
        self.wake_reader(buffer);
        blocked.iter().for_each(|taken| taken.send(()));
    }

    fn error(&self, kind: ErrorKind, cause: &str) -> Error {
        let cause = format!("{cause}: the stream's buffer of {} was full", self.capacity);
        Error::new(kind, cause)
            .with_location(self.site)
            .with_remedy("read sooner, or raise the capacity")
    }
}

/// Feeds the stream of [`capture_stream`]. Once that has ended or been dropped, values are ignored.
///
/// ```
/// use anyevent::{WhenFull, blocking_iter, capture_stream};
///
/// let stream = capture_stream(1, WhenFull::Fail, |emitter| {
///     emitter.emit('a');
///     assert_eq!(emitter.try_emit('b'), Err('b'));
///     emitter.croak("the line is down");
///     assert!(emitter.is_closed());
/// });
/// let items = blocking_iter(stream).collect::<Result<Vec<_>, _>>()?;
/// assert!(matches!(items[..], [Ok('a'), Err(_)]));
/// # anyevent::Result::<()>::Ok(())
/// ```
pub struct Emitter<T> {
    shared: Arc<Shared<T>>,
    /// A panic that was under way before it was made is not its producer's.
    made_in_panic: bool,
}

impl<T> Emitter<T> {
    fn new(shared: Arc<Shared<T>>) -> Self {
        Self { shared, made_in_panic: ending::is_panicking() }
    }

    /// Adds a value. If the buffer is full, the stream's [`WhenFull`] applies.
    #[track_caller]
    pub fn emit(&self, value: T) {
        let shared = &*self.shared;
        let mut buffer = shared.lock();
        let mut dropped = None;
        if !buffer.closed && buffer.values.len() >= shared.capacity {
            match shared.when_full {
                WhenFull::Block => return self.wait_for_room(buffer, value),
                WhenFull::DropNewest => return buffer.lost += 1,
                WhenFull::DropOldest => {
                    dropped = buffer.pop();
                    let Buffer { values, lost, .. } = &mut *buffer;
                    let gap = values.front_mut().map_or(lost, |(gap, _)| gap);
                    *gap += dropped.as_ref().map_or(0, |(before, _)| before + 1);
                }
                WhenFull::Fail => {
                    drop(buffer);
                    return shared
                        .close(Some(shared.error(ErrorKind::Overflow, "a value was refused")));
                }
            }
        }
        // A value is dropped only after the lock.
        if buffer.closed {
            drop(buffer)
        } else {
            self.push(buffer, value)
        }
        drop(dropped);
    }

    /// Leaves `value` for the reader to take in, and waits until it has.
    #[track_caller]
    fn wait_for_room(&self, mut buffer: MutexGuard<'_, Buffer<T>>, value: T) {
        let shared = &*self.shared;
        let (ticket, mut taken) = buffer.blocked.join(value);
        let (mut reader, mut reads) = (buffer.read_at, buffer.reads);
        drop(buffer);
        loop {
            let failure = match await_room(taken, reader) {
                Ok(Waited::Woken) => return,
                waited => waited.err(),
            };
            let mut buffer = shared.lock();
            reader = buffer.read_at;
            if failure.is_none() && std::mem::replace(&mut reads, buffer.reads) != buffer.reads {
                let Some(renewed) = buffer.blocked.renew(ticket) else { return };
                taken = renewed;
                continue;
            }
            let Some(value) = buffer.blocked.leave(ticket) else { return };
            if failure.is_none() && !reader.is_blocked_by_a_wait() {
                return self.push(buffer, value);
            }
            drop(buffer);
            let cause = "an emitter cannot block its reader's thread";
            return shared.close(failure.or_else(|| Some(shared.error(ErrorKind::Refused, cause))));
        }
    }

    /// Adds a value, or hands it back if the buffer is full or the stream has ended.
    pub fn try_emit(&self, value: T) -> Result<(), T> {
        let buffer = self.shared.lock();
        if buffer.closed || buffer.values.len() >= self.shared.capacity {
            return Err(value);
        }
        self.push(buffer, value);
        Ok(())
    }

    fn push(&self, mut buffer: MutexGuard<'_, Buffer<T>>, value: T) {
        let lost = std::mem::take(&mut buffer.lost);
        buffer.values.push_back((lost, value));
        self.shared.wake_reader(buffer);
    }

    /// Ends the stream as [`ErrorKind::Croaked`], after the values that it holds.
    #[track_caller]
    pub fn croak(&self, error: impl Into<Box<dyn StdError + Send + Sync>>) {
        self.shared.close(Some(croaked(error)));
    }

    /// Has only [`finish`](Self::finish) end the stream cleanly. If every emitter is dropped without
    /// that, as with a task that is cancelled, the stream fails as [`ErrorKind::Abandoned`].
    ///
    /// ```
    /// use anyevent::{WhenFull, blocking_iter, capture_stream};
    ///
    /// let download = |is_complete| capture_stream(1, WhenFull::Fail, |emitter| {
    ///     emitter.require_finish();
    ///     emitter.emit("part");
    ///     if is_complete {
    ///         emitter.finish();
    ///     }
    /// });
    /// assert!(blocking_iter(download(true)).all(|item| matches!(item, Ok(Ok("part")))));
    /// assert!(blocking_iter(download(false)).last().unwrap()?.is_err());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn require_finish(&self) {
        self.shared.lock().needs_finish = true;
    }

    /// Ends the stream cleanly, after the values that it holds, even if other emitters are left. See
    /// [`require_finish`](Self::require_finish) for an example.
    pub fn finish(&self) {
        self.shared.close(None);
    }

    /// Turns the emitter into a closure that emits its argument. See [`capture_stream`].
    pub fn callback(self) -> impl Fn(T) + Clone {
        move |value| self.emit(value)
    }

    /// Whether the stream has ended or been dropped.
    pub fn is_closed(&self) -> bool {
        self.shared.lock().closed
    }
}

impl<T> Clone for Emitter<T> {
    fn clone(&self) -> Self {
        self.shared.lock().emitters += 1;
        Self::new(self.shared.clone())
    }
}

impl<T> Drop for Emitter<T> {
    fn drop(&mut self) {
        let mut buffer = self.shared.lock();
        // A replacement has not counted the emitters that were there before it.
        buffer.emitters = buffer.emitters.saturating_sub(1);
        let is_news = !buffer.closed && !buffer.has_panicked;
        if is_news && !self.made_in_panic && ending::is_panicking() {
            (buffer.panic, buffer.has_panicked) = (Some(buffer.values.len()), true);
        }
        if buffer.emitters > 0 {
            if buffer.panic.is_some() {
                self.shared.wake_reader(buffer);
            }
            return;
        }
        let is_cut_short = buffer.needs_finish && !buffer.closed && !buffer.has_panicked;
        drop(buffer);
        let abandoned = || {
            Error::new(ErrorKind::Abandoned, "every emitter was dropped before the stream's end")
                .with_location(self.shared.site)
                .with_remedy("keep the producer alive, and call `finish` or `croak` on every path")
        };
        self.shared.close(ending::cause_of_drop().or_else(|| is_cut_short.then(abandoned)));
    }
}

impl<T> fmt::Debug for Emitter<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Emitter").field("closed", &self.is_closed()).finish()
    }
}

/// The stream of [`capture_stream`], which has an example.
///
/// # Cancel safety
///
/// It is cancel safe: a value stays in the buffer until a poll returns it. Dropping the stream itself
/// discards those that are left.
#[must_use = "dropping the stream drops its guard"]
pub struct Emitted<T, G> {
    /// First, so that blocked emitters are released before a guard waits for their thread.
    reading: Reading<T>,
    fallback: Fallback,
    budget: Budget,
    _guard: Option<G>,
}

struct Reading<T>(Arc<Shared<T>>);

impl<T> Drop for Reading<T> {
    fn drop(&mut self) {
        self.0.close(None);
        let unread = std::mem::take(&mut self.0.lock().values);
        drop(unread);
    }
}

impl<T, G> Unpin for Emitted<T, G> {}

impl<T, G> Stream for Emitted<T, G> {
    type Item = Result<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        let Self { reading: Reading(shared), fallback, budget, .. } = self.get_mut();
        ready!(budget.poll_proceed(cx));
        let mut waker = Some(cx.waker().clone());
        let mut buffer = shared.lock();
        buffer.read_at = Reader::here();
        let Buffer { values, lost, .. } = &mut *buffer;
        let gap = std::mem::take(values.front_mut().map_or(lost, |(gap, _)| gap));
        let item = if gap > 0 {
            Some(Err(shared.error(ErrorKind::Overflow, &format!("{gap} values were dropped"))))
        } else if buffer.panic.take_if(|before| *before == 0).is_some() {
            let panicked = Error::new(ErrorKind::Panicked, "a producer of this stream panicked");
            Some(Err(panicked.with_location(shared.site)))
        } else if let Some((_, value)) = buffer.pop() {
            Some(Ok(value))
        } else if buffer.closed {
            buffer.error.take().map(Err)
        } else {
            std::mem::swap(&mut buffer.reader, &mut waker);
            drop(buffer);
            budget.end_streak();
            return match fallback.serve(cx, None) {
                Ok(()) => Poll::Pending,
                Err(error) => Poll::Ready(Some(Err(error.with_location(shared.site)))),
            };
        };
        buffer.reads += 1;
        let admitted = if buffer.values.len() < shared.capacity { buffer.admit() } else { None };
        drop(buffer);
        admitted.inspect(|taken| taken.send(()));
        budget.spend();
        fallback.finish();
        Poll::Ready(item)
    }
}

impl<T, G> fmt::Debug for Emitted<T, G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let buffered = self.reading.0.lock().values.len();
        f.debug_struct("Emitted").field("buffered", &buffered).finish()
    }
}
