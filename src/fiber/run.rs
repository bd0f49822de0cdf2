//! A fiber as a future.

use std::fmt;
use std::panic::{Location, resume_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use crate::engine::thread;
use crate::error::{Error, ErrorKind, Result, Site};
use crate::wait::fiber::coroutine::Coroutine;

/// Enough for a wait that serves loops, and for printing a panic.
const MIN_STACK: usize = 64 << 10;
/// How long a fiber stands still for another's unwinding, which may be waiting for it.
const UNWINDING: Duration = Duration::from_secs(5);

/// Runs `body` in a fiber, as a future for any executor. See the [module](super) for an example.
///
/// A panic in `body` goes on in whoever awaits it. The error is for a stack that cannot be mapped.
///
/// # Safety
///
/// - `body` must not wait inside a call that reads or sets a *scoped* thread-local: one that lends a value
///   for the length of a call, as those of the `scoped-tls` crate do. Executors and thread pools keep their
///   context in these, so that includes a wait inside another crate's `block_on`.
/// - If `body` waits while it borrows any other thread-local, as inside `LocalKey::with`, the fiber must end
///   or be dropped before its thread begins to end.
///
/// The [module](super#safety) says why.
#[doc(alias = "async", alias = "Coro")]
#[track_caller]
pub unsafe fn run_unchecked<R: 'static>(body: impl FnOnce() -> R + 'static) -> Fiber<R> {
    Builder::new().fiber(body)
}

/// [`run_unchecked`] without the `unsafe`, which makes it unsound. The same contract holds.
#[deprecated(
    note = "unsound: safe code can make it read freed memory. Call `run_unchecked`, and keep its contract"
)]
#[track_caller]
pub fn run<R: 'static>(body: impl FnOnce() -> R + 'static) -> Fiber<R> {
    Builder::new().fiber(body)
}

/// Options for a fiber.
///
/// ```
/// use anyevent::{await_value, fiber::Builder};
///
/// let roomy = Builder::new().stack_size(16 << 20);
/// let hungry = || [1_u8; 2 << 20].len();
/// // SAFETY: the fibers use no thread-local.
/// let (large, small) = unsafe { (roomy.run_unchecked(hungry), roomy.spawn_unchecked(|| 42)) };
/// assert_eq!((await_value(large)??, small.join()?), (2 << 20, 42));
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use = "a `Builder` only holds options"]
pub struct Builder {
    stack_size: usize,
}

impl Builder {
    /// The default options.
    pub fn new() -> Self {
        Self { stack_size: 1 << 20 }
    }

    /// Sets the stack's size in bytes: 1 MiB by default, and at least 64 KiB. Only the pages that
    /// are touched take memory.
    pub fn stack_size(self, bytes: usize) -> Self {
        // The upper bound keeps the rounding to pages from overflowing.
        Self { stack_size: bytes.clamp(MIN_STACK, usize::MAX / 2) }
    }

    /// [`run_unchecked`] with these options.
    ///
    /// # Safety
    ///
    /// As for that function.
    #[track_caller]
    pub unsafe fn run_unchecked<R: 'static>(self, body: impl FnOnce() -> R + 'static) -> Fiber<R> {
        self.fiber(body)
    }

    /// [`Builder::run_unchecked`] without the `unsafe`, which makes it unsound. The same contract holds.
    #[deprecated(
        note = "unsound: safe code can make it read freed memory. Call `run_unchecked`, and keep its contract"
    )]
    #[track_caller]
    pub fn run<R: 'static>(self, body: impl FnOnce() -> R + 'static) -> Fiber<R> {
        self.fiber(body)
    }

    #[track_caller]
    pub(super) fn fiber<R: 'static>(self, body: impl FnOnce() -> R + 'static) -> Fiber<R> {
        let stage = Stage::New(self.stack_size, Box::new(body));
        Fiber { stage, held_since: None, site: Location::caller() }
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

/// The future of [`run_unchecked`].
///
/// Dropping it while it is suspended makes its waits fail as [`ErrorKind::Cancelled`], so that it
/// runs to its end and its destructors run. One that keeps on waiting is unwound. Once its thread is
/// ending, it is leaked instead.
///
/// A stack never changes thread, so this is not `Send`. On a multi-thread runtime, await it in
/// `block_on` or a `LocalSet`.
///
/// ```compile_fail,E0277
/// let fiber = unsafe { anyevent::fiber::run_unchecked(|| ()) };
/// std::thread::spawn(move || drop(fiber));
/// ```
///
/// # Cancel safety
///
/// Dropping it cancels its code, as said above. Awaiting a `&mut` of it is cancel safe.
#[must_use = "a fiber does nothing until it is awaited"]
pub struct Fiber<R: 'static> {
    stage: Stage<R>,
    held_since: Option<Instant>,
    site: Site,
}

enum Stage<R: 'static> {
    New(usize, Box<dyn FnOnce() -> R>),
    Started(Coroutine<R>),
    Ended,
}

impl<R> Fiber<R> {
    /// As `poll`, with a panic as a value.
    pub(super) fn step(&mut self, cx: &Context<'_>) -> Poll<Result<std::thread::Result<R>>> {
        if self.must_stand_still() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if !matches!(self.stage, Stage::Started(_))
            && let Stage::New(size, body) = std::mem::replace(&mut self.stage, Stage::Ended)
        {
            self.stage = Stage::Started(Coroutine::new(size, body).map_err(|error| {
                let remedy = "run fewer fibers or smaller stacks, or raise `vm.max_map_count`";
                Error::io("cannot map a fiber's stack", error)
                    .with_location(self.site)
                    .with_remedy(remedy)
            })?);
        }
        let Stage::Started(coroutine) = &mut self.stage else {
            let ended = Error::new(ErrorKind::InvalidInput, "this fiber has ended already");
            return Poll::Ready(Err(ended.with_location(self.site)));
        };
        if coroutine.has_outlived_thread() {
            self.stage = Stage::Ended;
            let cause = "this fiber cannot be resumed, because its thread is ending";
            let error = Error::new(ErrorKind::Closed, cause).with_location(self.site);
            return Poll::Ready(Err(error.with_remedy("join or drop it before the thread ends")));
        }
        let Some(result) = coroutine.resume(cx.waker()) else { return Poll::Pending };
        self.stage = Stage::Ended;
        Poll::Ready(Ok(result))
    }

    /// Whether a wait in some destructor has merely come across this fiber, during a panic.
    fn must_stand_still(&mut self) -> bool {
        let incidental =
            |scope: thread::Scope| scope.nested && scope.polling.is_none_or(|it| it.only.is_some());
        if std::thread::panicking() && incidental(thread::with(|context| context.scope.get())) {
            return self.held_since.get_or_insert_with(Instant::now).elapsed() < UNWINDING;
        }
        self.held_since = None;
        false
    }
}

impl<R> Unpin for Fiber<R> {}

impl<R> Future for Fiber<R> {
    type Output = Result<R>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<R>> {
        self.step(cx).map_ok(|result| result.unwrap_or_else(|payload| resume_unwind(payload)))
    }
}

impl<R> fmt::Debug for Fiber<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fiber").field("from", &format_args!("{}", self.site)).finish()
    }
}
