//! Whether a tokio runtime gets to run a loop's driver while a future of that loop is pending.
//!
//! It does not if nobody drives it, or if the future's executor blocks its scheduler's thread, as a
//! `futures::executor::block_on` inside a task does.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Waker};

use tokio::runtime;
use tokio::task::coop;

use super::ambient::ambient;
use super::hosting::Hosting;
use super::loops::{has_recent_loop, recent_loop};
use crate::engine::{Core, thread};
use crate::host::Prospect;

/// More than any budget that tokio gives a task.
const UNCONSTRAINED: u16 = 256;

thread_local! {
    /// The vtables of the wakers that were last seen to return to the scheduler.
    static TRUSTED: Cell<[usize; 8]> = const { Cell::new([0; 8]) };
    /// The budget that `round` last left, and what it returned.
    static LAST: Cell<(u16, u64)> = const { Cell::new((0, 0)) };
}

fn vtable(waker: &Waker) -> usize {
    std::ptr::from_ref(waker.vtable()).addr()
}

#[inline]
fn is_trusted(waker: &Waker) -> bool {
    TRUSTED.get().contains(&vtable(waker))
}

/// For a future that does not know its loop: that of the runtime around it, if it has watchers and
/// its driver may not run.
#[inline]
pub(crate) fn doubtful_loop(waker: &Waker) -> Option<Arc<Core>> {
    if !has_recent_loop() || (is_trusted(waker) && runtime::worker_index().is_some()) {
        return None;
    }
    recent_loop().filter(|core| !core.is_empty() && prospect(core, waker) != Prospect::Runs)
}

#[inline]
pub(crate) fn prospect(core: &Core, waker: &Waker) -> Prospect {
    let Some(hosting) = Hosting::of(core) else {
        return Prospect::Runs;
    };
    if runtime::worker_index().is_none() || ambient().is_none_or(|around| around.id() != hosting.id)
    {
        return if !hosting.has_threads { Prospect::MayStand } else { Prospect::Runs };
    }
    if is_trusted(waker) {
        return Prospect::Runs;
    }
    match round() {
        Some(round) => Prospect::RunsBetweenRounds(round),
        // A wait polls unconstrained, and does block the scheduler.
        None if thread::with(|context| context.waits.get().depth > 0) => Prospect::MayStand,
        None => Prospect::Runs,
    }
}

/// Notes that a future with this waker has been polled in more than one round.
pub(crate) fn trust(waker: &Waker) {
    let mut trusted = TRUSTED.get();
    if !trusted.contains(&vtable(waker)) {
        trusted.rotate_right(1);
        trusted[0] = vtable(waker);
        TRUSTED.set(trusted);
    }
}

/// A number that changes only once the scheduler has had control, since only that refills the budget.
#[cold]
fn round() -> Option<u64> {
    static ROUNDS: AtomicU64 = AtomicU64::new(1);
    let mut cx = Context::from_waker(Waker::noop());
    let (mut left, (before, mut round)) = (budget(&mut cx, 0), LAST.get());
    if left == UNCONSTRAINED {
        return None;
    }
    if left > before {
        round = ROUNDS.fetch_add(1, Ordering::Relaxed);
    }
    // One unit is spent, so that a refill shows even if the task uses none itself.
    if left != before
        && left > 0
        && let Poll::Ready(unit) = coop::poll_proceed(&mut cx)
    {
        unit.made_progress();
        left -= 1;
    }
    LAST.set((left, round));
    Some(round)
}

/// Counts the budget by borrowing all of it. Each unit goes back as its guard is dropped.
fn budget(cx: &mut Context<'_>, borrowed: u16) -> u16 {
    if borrowed == UNCONSTRAINED || !coop::has_budget_remaining() {
        return borrowed;
    }
    let _unit = coop::poll_proceed(cx);
    budget(cx, borrowed + 1)
}
