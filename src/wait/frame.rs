//! One blocking call, from its start to its result.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::block::serve::{self, Loops};
use super::block::stall::{STALL_AFTER, SURELY_STUCK};
use super::cancel;
use super::enter::{EnteredHelper, RuntimeGuard, UserCode};
use super::helper::{Helper, entered_helper};
use super::isolation::Isolation;
use super::mode::can_suspend;
use super::options::Limits;
use crate::engine::thread::{self, Waits};
use crate::engine::{Core, locals, summarize};
use crate::error::{Error, ErrorKind, Result, Site};
use crate::host::HelperRuntime;
use crate::sys::clock::{self, NEVER};
use crate::sys::unclaimed;

/// Polls what a wait is for. `Ready` means that the result has been put somewhere.
pub(crate) type PollFn<'a> = &'a mut dyn FnMut(&mut Context<'_>) -> Poll<()>;

type CancelFn<'a> = &'a mut dyn FnMut(&mut Context<'_>) -> Poll<Option<Error>>;

/// The fields drop in order, which is the reverse of how they were made.
pub(crate) struct Frame {
    runtime: RuntimeGuard,
    _isolation: Option<Box<Isolation>>,
    _depth: Depth,
    pub(super) site: Site,
    pub(super) timeout: Option<Timeout>,
    stall_after: Option<Duration>,
    pub(super) refuse_freezing: bool,
    /// The one loop to serve, with what is attached to it, if not all.
    pub(super) only: Option<Arc<Core>>,
    pub(super) first: First,
}

/// What comes first in a wait.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum First {
    /// A result that is there wins.
    Future,
    /// A cancellation that is there wins.
    Cancel,
    /// The same, after a turn of the loops.
    Turn,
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
        } else if outer.depth >= FEW && crate::sys::thread::is_short_of_stack() {
            let cause =
                format!("waits are nested {} deep, and the stack is nearly full", outer.depth);
            return Err(Error::new(ErrorKind::TooDeep, cause)
                .with_location(site)
                .with_remedy("use callbacks, `.await` or fibers here, or a larger stack"));
        }
        thread::with(|context| context.waits.set(Waits { depth: outer.depth + 1, limit }));
        Ok(Self(outer))
    }
}

/// So many waits may nest on a stack of any size.
const FEW: usize = 4;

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

fn enter_helper(given: Option<&Helper>, site: Site) -> Result<Box<EnteredHelper>> {
    let runtime = given.map_or_else(HelperRuntime::shared, Helper::for_a_call);
    runtime.map(EnteredHelper::new).map_err(|error| error.with_location(site))
}

impl Frame {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn open(
        limits: &Limits,
        helper: Option<&Helper>,
        code: UserCode,
        site: Site,
    ) -> Result<Self> {
        let depth = Depth::descend(limits.max_depth, site)?;
        let is_limited = limits.timeout.is_some() || limits.deadline.is_some();
        let timeout = is_limited.then(|| Timeout::starting_now(limits));
        let isolation = if limits.isolated { Some(Isolation::begin(site)?) } else { None };
        let is_on_helper = helper.is_some() || limits.on_helper;
        let if_frozen = helper.is_some_and(Helper::is_frozen).then_some(SURELY_STUCK);
        let helper = if is_on_helper { Some(enter_helper(helper, site)?) } else { None };
        Ok(Self {
            runtime: RuntimeGuard::enter(helper, code),
            _isolation: isolation,
            _depth: depth,
            site,
            timeout,
            stall_after: limits.stall_after.or(if_frozen),
            refuse_freezing: limits.refuse_freezing,
            only: None,
            first: First::Future,
        })
    }

    /// Waits for `future`, unless `cancel` ends first.
    #[inline(never)]
    pub(crate) fn finish<F: Future, C: Future>(
        &self,
        mut future: Pin<&mut F>,
        mut cancel: Pin<&mut C>,
    ) -> Result<F::Output> {
        let mut output = None;
        let mut poll = |cx: &mut Context<'_>| future.as_mut().poll(cx).map(|it| output = Some(it));
        let failure = self.race(&mut poll, &mut |cx| cancel::poll(cancel.as_mut(), cx))?;
        output.ok_or_else(|| self.cancelled(failure))
    }

    /// Waits until either is ready. Returns the error of a source that has ended `cancel` by failing.
    fn race(&self, future: PollFn<'_>, cancel: CancelFn<'_>) -> Result<Option<Error>> {
        let (mut failure, mut first, signals) = (None, self.first, unclaimed::total());
        if first == First::Turn && !can_suspend() {
            self.take_turn()?;
            first = First::Cancel;
        }
        // A dedicated runtime's tasks run only while a wait sleeps. They must run once more if the future
        // is dropped unfinished, or ends without a sleep, since it may have queued a message for them.
        // An iterator's items are exempt, because that would slow down each.
        self.runtime.set_owed_a_round(true);
        let mut is_owed_a_round = first == First::Future;
        self.wait(&mut |cx| {
            let mut poll_cancel = |cx: &mut Context<'_>| cancel(cx).map(|error| failure = error);
            let this_time = first;
            if this_time == First::Turn {
                // A fiber's loops get their turn when it yields.
                first = First::Cancel;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            first = First::Future;
            // A signal that lost to the result would go on to end the program.
            let is_cancel_first = this_time == First::Cancel || unclaimed::total() != signals;
            if is_cancel_first && poll_cancel(cx).is_ready() {
                return Poll::Ready(());
            } else if future(cx).is_ready() {
                self.runtime.set_owed_a_round(is_owed_a_round);
                return Poll::Ready(());
            }
            is_owed_a_round = false;
            poll_cancel(cx)
        })?;
        Ok(failure)
    }

    #[cold]
    fn cancelled(&self, failure: Option<Error>) -> Error {
        let failure = failure.map(|failure| failure.with_location(self.site));
        failure.unwrap_or_else(|| self.error(ErrorKind::Cancelled, "the wait was cancelled"))
    }

    fn wait(&self, poll: PollFn<'_>) -> Result<()> {
        let wait = || {
            #[cfg(feature = "fiber")]
            if can_suspend() {
                return self.wait_in_fiber(poll);
            }
            self.block(poll, None)
        };
        self.runtime.catch(true, wait).map_err(|error| error.with_location(self.site))?
    }

    /// Runs the code that starts what the wait is for.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn start<R>(&self, block: impl FnOnce() -> R) -> Result<R> {
        self.runtime.catch(false, block).map_err(|error| error.with_location(self.site))
    }

    /// Whether it has entered a helper itself.
    #[cfg(feature = "fiber")]
    pub(super) fn is_on_helper(&self) -> bool {
        self.runtime.helper_loop().is_some()
    }

    /// The loop of the helper that this wait is on, or that the call which it is nested in is on.
    pub(super) fn helper_loop(&self) -> Option<Arc<Core>> {
        self.runtime.helper_loop().cloned().or_else(entered_helper)
    }

    /// How long the future may go without a wake while a runtime stands still for it.
    pub(super) fn stall_limit(&self) -> Option<Duration> {
        // What is made in a helper does not need the runtime that stands still.
        let default = self.helper_loop().is_none().then_some(STALL_AFTER);
        self.stall_after.or(default).filter(|_| self.timeout.is_none())
    }

    pub(super) fn loops(&self) -> Loops {
        let Some(only) = &self.only else { return serve::loops() };
        let mut loops = Loops::from_iter([only.clone()]);
        loops.extend(locals::attachment_to(only).map(|attachment| attachment.own.clone()));
        loops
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
        let mut loops = self.loops();
        if let Some(helper) = self.helper_loop()
            && !loops.iter().any(|known| Arc::ptr_eq(known, &helper))
        {
            loops.insert(0, helper);
        }
        error.with_watchers(summarize(&loops))
    }
}
