//! The crate's calls of tokio's `block_on`, which panics on a thread that is inside a runtime.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::task::Poll;

use tokio::runtime::Handle;
use tokio::task::block_in_place;

use super::ambient::Entry;
use crate::error::discard_panic;

/// Says whether `block_on` works here. That needs a thread-local of tokio's, which is made before this
/// one, and so is destroyed after it.
struct Witness(bool);

impl Drop for Witness {
    fn drop(&mut self) {}
}

thread_local! {
    static WITNESS: Witness = Witness(with_current_handle(&mut || ()));
}

/// Whether the crate has entered a runtime on a thread that the program has put into none.
pub(crate) fn may_block_on() -> bool {
    let entry = Handle::try_current().ok().and_then(|current| Entry::of(&current));
    entry.is_some_and(|entry| entry.ambient.is_none())
        && WITNESS.try_with(|witness| witness.0).unwrap_or(false)
}

/// Runs `block_on`, which must set its argument once its future is polled. Returns false if tokio refuses.
pub(super) fn try_block_on(block_on: impl FnOnce(&mut bool)) -> bool {
    let mut began = false;
    // A future that the crate polls may be inside `Handle::block_on`, which `block_in_place` leaves.
    match catch_unwind(AssertUnwindSafe(|| block_in_place(|| block_on(&mut began)))) {
        Ok(()) => {}
        Err(payload) if began => resume_unwind(payload),
        Err(payload) => discard_panic(payload),
    }
    began
}

fn with_current_handle(action: &mut dyn FnMut()) -> bool {
    try_block_on(|began| {
        Handle::current().block_on(poll_fn(|_| {
            *began = true;
            action();
            Poll::Ready(())
        }));
    })
}

/// Runs `poll` with a fresh budget of tokio's, so that its sockets and channels yield when they are busy.
/// On a runtime's own thread, it has the budget of the task that it is in.
pub(crate) fn with_budget(poll: &mut dyn FnMut()) {
    if !may_block_on() || !with_current_handle(poll) {
        poll();
    }
}
