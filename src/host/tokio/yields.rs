//! Finds out whether a poll has left a waker with this thread's scheduler, as `yield_now` does.
//!
//! tokio keeps such wakers in a list, and does not add one that equals the last. So a marker is offered
//! before the poll and after it. If tokio takes it the second time, another waker has come between.

use std::cell::Cell;
use std::pin::pin;
use std::ptr::null;
use std::task::{Context, RawWaker, RawWakerVTable, Waker};

thread_local! {
    static IS_TAKEN: Cell<bool> = const { Cell::new(false) };
    static IS_WOKEN: Cell<bool> = const { Cell::new(false) };
    /// The innermost poll had yielded when code inside it offered the marker.
    static HAS_YIELDED: Cell<bool> = const { Cell::new(false) };
}

static MARKER: RawWakerVTable = RawWakerVTable::new(take, |_| {}, |_| IS_WOKEN.set(true), |_| {});

fn take(_: *const ()) -> RawWaker {
    IS_TAKEN.set(true);
    RawWaker::new(null(), &MARKER)
}

/// Offers the marker, and returns whether tokio has added it to the list.
fn is_taken() -> bool {
    // SAFETY: the functions never use the pointer, and may run on any thread.
    let marker = unsafe { Waker::new(null(), &MARKER) };
    let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&marker));
    IS_TAKEN.replace(false)
}

/// Returns whether the list has grown since the last offer.
fn offer_marker() -> bool {
    // A tokio that took every offer would make each poll look like a yield.
    is_taken() && !is_taken()
}

/// Where no scheduler runs there is no list, and tokio wakes the marker at once.
pub(super) fn is_on_a_scheduler() -> bool {
    IS_WOKEN.set(false);
    HAS_YIELDED.set(offer_marker() | HAS_YIELDED.get());
    !IS_WOKEN.get()
}

/// Runs `poll`, and returns whether it has yielded. Calls of this inside it do not count.
pub(crate) fn has_yielded(poll: &mut dyn FnMut()) -> bool {
    let outer = offer_marker() | HAS_YIELDED.replace(false);
    let _restored = scopeguard::guard(outer, |outer| HAS_YIELDED.set(outer));
    poll();
    offer_marker() | HAS_YIELDED.get()
}
