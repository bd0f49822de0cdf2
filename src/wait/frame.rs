//! One blocking call, from its start to its result.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::isolation::Isolation;
use super::mode::can_suspend;
use super::options::Limits;
use super::serve::{self, Loops};
use super::stall::STALL_AFTER;
use crate::engine::thread::{self, Waits};
use crate::engine::{Core, summarize};
use crate::error::{Error, ErrorKind, Result, Site};
use crate::host::Lent;
use crate::sys::clock::{self, NEVER};

/// Whose code a wait runs, which decides whether it needs a tokio runtime that works.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Guest {
    /// Only the crate's own.
    Nobody,
    /// A capture's block, which may spawn on the runtime around it.
    Block,
    /// Any future.
    Future,
}

/// Polls what a wait is for. `Ready` means that the result has been put somewhere.
pub(super) type Poller<'a> = &'a mut dyn FnMut(&mut Context<'_>) -> Poll<()>;

/// The fields drop in order, which is the reverse of how they were made.
pub(crate) struct Frame {
    lent: Option<Lent>,
    #[cfg(feature = "fiber")]
    _lending: Option<super::coroutine::Lending>,
    _isolation: Option<Box<Isolation>>,
    _depth: Depth,
    pub(super) site: Site,
    pub(super) timeout: Option<Timeout>,
    stall_after: Option<Duration>,
    pub(super) refuse_freezing: bool,
    /// The one loop to serve, if not all.
    pub(super) only: Option<Arc<Core>>,
}

/// The earlier of a wait's timeout and deadline.
#[derive(Clone, Copy)]
pub(super) struct Timeout {
    /// On the real clock.
    pub(super) deadline: u64,
    length: u64,
}

impl Timeout {
    fn starting_now(limits: &Limits) -> Self {
        let now = clock::now();
        let until_deadline = limits.deadline.map(|at| clock::from_instant(at).saturating_sub(now));
        let length =
            limits.timeout.map_or(NEVER, clock::nanos).min(until_deadline.unwrap_or(NEVER));
        Self { deadline: now.saturating_add(length), length }
    }
}

struct Depth(Waits);

impl Depth {
    #[inline]
    fn descend(limit: Option<usize>, site: Site) -> Result<Self> {
        let outer = thread::with(|context| context.waits.get());
        let limit = limit.unwrap_or(outer.limit);
        if outer.depth >= limit {
            return Err(too_deep(limit, site));
        }
        thread::with(|context| context.waits.set(Waits { depth: outer.depth + 1, limit }));
        Ok(Self(outer))
    }
}

#[cold]
fn too_deep(limit: usize, site: Site) -> Error {
    Error::new(ErrorKind::TooDeep, format!("waits are nested more than {limit} deep"))
        .with_location(site)
        .with_remedy("use callbacks, `.await` or fibers here, or raise `Wait::max_depth`")
}

impl Drop for Depth {
    #[inline]
    fn drop(&mut self) {
        thread::with(|context| context.waits.set(self.0));
    }
}

impl Frame {
    #[inline(always)]
    pub(super) fn open(limits: &Limits, guest: Guest, site: Site) -> Result<Self> {
        let depth = Depth::descend(limits.max_depth, site)?;
        let is_limited = limits.timeout.is_some() || limits.deadline.is_some();
        let timeout = is_limited.then(|| Timeout::starting_now(limits));
        let isolation = if limits.isolated { Some(Isolation::begin(site)?) } else { None };
        let suspends = can_suspend();
        let lends = guest != Guest::Nobody && !suspends;
        Ok(Self {
            lent: if lends { Lent::if_needed(guest == Guest::Future, true) } else { None },
            #[cfg(feature = "fiber")]
            _lending: (suspends && guest == Guest::Future).then(super::coroutine::Lending::begin),
            _isolation: isolation,
            _depth: depth,
            site,
            timeout,
            stall_after: limits.stall_after,
            refuse_freezing: limits.refuse_freezing,
            only: None,
        })
    }

    /// Waits for `future`, unless `cancel` ends first.
    #[inline(never)]
    pub(crate) fn finish<F: Future>(
        &self,
        mut future: Pin<&mut F>,
        mut cancel: Pin<&mut impl Future>,
    ) -> Result<F::Output> {
        let mut output = None;
        self.wait(&mut |cx| match future.as_mut().poll(cx) {
            Poll::Ready(value) => {
                output = Some(value);
                Poll::Ready(())
            }
            Poll::Pending => cancel.as_mut().poll(cx).map(drop),
        })?;
        output.ok_or_else(|| self.error(ErrorKind::Cancelled, "the wait was cancelled"))
    }

    fn wait(&self, poll: Poller<'_>) -> Result<()> {
        #[cfg(feature = "fiber")]
        if can_suspend() {
            return self.suspend(poll);
        }
        let Some(lent) = &self.lent else { return self.block(poll) };
        catch_unwind(AssertUnwindSafe(|| self.block(poll))).unwrap_or_else(|payload| {
            match lent.explain(&*payload) {
                Some(error) => Err(error.with_location(self.site)),
                None => resume_unwind(payload),
            }
        })
    }

    /// How long the future may go without a wake while a runtime stands still for it.
    pub(super) fn stall_limit(&self) -> Option<Duration> {
        self.timeout.is_none().then(|| self.stall_after.unwrap_or(STALL_AFTER))
    }

    pub(super) fn loops(&self) -> Loops {
        self.only.clone().map_or_else(serve::loops, |only| Loops::from_iter([only]))
    }

    #[cold]
    pub(super) fn error(&self, kind: ErrorKind, cause: impl Into<String>) -> Error {
        Error::new(kind, cause.into()).with_location(self.site)
    }

    #[cold]
    pub(super) fn timed_out(&self, timeout: Timeout) -> Error {
        let length = Duration::from_nanos(timeout.length);
        let cause = format!("the wait timed out after {length:?}");
        self.with_watchers(self.error(ErrorKind::TimedOut, cause))
    }

    #[cold]
    pub(super) fn with_watchers(&self, error: Error) -> Error {
        error.with_watchers(summarize(&self.loops()))
    }
}
