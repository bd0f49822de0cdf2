//! Makes a source that is always ready yield now and then, so that limits and other tasks get a turn.
//!
//! Within one poll by a wait, a task or a timeout, all sources share an [`Allowance`] of results, which
//! is renewed for up to [`SLICE`]. The crate cannot see where another executor's poll begins, so there a
//! stream uses up the allowance by giving that many results in a row.
//!
//! Once it is used up, each source yields once, so that a `select!` over several yields as a whole. A
//! source that has yielded renews the allowance at its next poll, and so no sibling can starve it.

use std::task::{Context, Poll};

use crate::engine::thread::{self, Allowance, Scope};
use crate::sys::clock;

/// In nanoseconds. Most runs of ready results are over sooner, and never yield.
const SLICE: u64 = 1_000_000;

/// A part of each future or stream that can be ready without a turn of its loop.
#[derive(Clone, Default)]
pub(crate) struct Budget {
    /// How many results it has given since it last had none.
    streak: u8,
    has_yielded: bool,
}

fn allowance() -> Allowance {
    thread::with(|context| context.scope.get().allowance)
}

fn set_allowance(allowance: Allowance) {
    thread::with(|context| context.scope.set(Scope { allowance, ..context.scope.get() }));
}

/// Has the sources that `poll` reaches share an allowance, unless they do already.
pub(crate) fn with_allowance<R>(poll: impl FnOnce() -> R) -> R {
    let outer = allowance();
    let _restored = (!outer.is_shared).then(|| {
        set_allowance(Allowance::SHARED);
        scopeguard::guard(outer, set_allowance)
    });
    poll()
}

impl Budget {
    /// Comes before a stream looks for a result. If it must yield, it has been woken.
    #[inline]
    pub(crate) fn poll_proceed(&mut self, cx: &Context<'_>) -> Poll<()> {
        let may_go_on = !self.has_yielded && self.streak < Allowance::FULL && allowance().left > 0;
        if may_go_on { Poll::Ready(()) } else { self.renew_or_yield(cx) }
    }

    /// For a future that has its one result. Another executor gets that at once.
    #[inline]
    pub(crate) fn poll_spend(&mut self, cx: &Context<'_>) -> Poll<()> {
        if allowance().is_shared {
            self.poll_proceed(cx).map(|()| self.spend())
        } else {
            Poll::Ready(())
        }
    }

    #[cold]
    fn renew_or_yield(&mut self, cx: &Context<'_>) -> Poll<()> {
        let (Allowance { is_shared, since, .. }, now) = (allowance(), clock::now());
        self.streak = 0;
        if std::mem::take(&mut self.has_yielded) {
            set_allowance(Allowance { left: Allowance::FULL, is_shared, since: now });
        } else if is_shared && now.saturating_sub(since) < SLICE {
            set_allowance(Allowance { left: Allowance::FULL, is_shared, since: since.min(now) });
        } else if !cx.waker().data().is_null() {
            // A waker without data wakes nobody. `now_or_never` has one, and would take a yield for "no".
            set_allowance(Allowance { left: 0, is_shared, since });
            self.has_yielded = true;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// Counts a result.
    #[inline]
    pub(crate) fn spend(&mut self) {
        match allowance() {
            shared @ Allowance { is_shared: true, left, .. } => {
                set_allowance(Allowance { left: left.saturating_sub(1), ..shared });
            }
            _ => self.streak += 1,
        }
    }

    /// For a stream that has had no result.
    #[inline]
    pub(crate) fn end_streak(&mut self) {
        self.streak = 0;
    }
}
