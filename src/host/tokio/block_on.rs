//! The crate's calls of tokio's `block_on`, which panics on a thread that is inside a runtime.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::task::Poll;

use tokio::runtime::Handle;
use tokio::task::block_in_place;

use super::ambient::Entry;
use crate::error::discard_panic;

/// Says whether `block_on` works on this thread. It panics once tokio's thread-local parker has been
/// destroyed. Making the witness makes that parker first, so while the witness lives, the parker does too.
struct Witness(bool);

impl Drop for Witness {
    fn drop(&mut self) {}
}

thread_local! {
    static WITNESS: Witness = Witness(block_on(&Handle::current(), &mut || ()));
}

/// The current runtime, if the crate has entered it on a thread that the program has put into none.
#[inline]
fn free_runtime() -> Option<Handle> {
    let current = Handle::try_current().ok()?;
    let is_free = Entry::of(&current)?.ambient.is_none() && WITNESS.try_with(|it| it.0).ok()?;
    is_free.then_some(current)
}

#[inline]
pub(crate) fn may_block_on() -> bool {
    free_runtime().is_some()
}

/// Runs `call`, a `block_on` that sets its argument once its future is polled. Returns false if tokio
/// refuses.
pub(super) fn try_block_on(call: impl FnOnce(&mut bool)) -> bool {
    let mut began = false;
    // A future that the crate polls may be inside `Handle::block_on`, which `block_in_place` leaves.
    match catch_unwind(AssertUnwindSafe(|| block_in_place(|| call(&mut began)))) {
        Ok(()) => {}
        Err(payload) if began => resume_unwind(payload),
        Err(payload) => discard_panic(payload),
    }
    began
}

fn block_on(runtime: &Handle, action: &mut dyn FnMut()) -> bool {
    try_block_on(|began| {
        runtime.block_on(poll_fn(|_| {
            *began = true;
            action();
            Poll::Ready(())
        }));
    })
}

/// Runs `poll` with a fresh budget of tokio's, so that its sockets and channels yield when they are busy.
/// Returns false, and has not run it, unless this thread [may block on](may_block_on) a runtime.
pub(crate) fn with_budget(poll: &mut dyn FnMut()) -> bool {
    free_runtime().is_some_and(|runtime| block_on(&runtime, poll))
}
