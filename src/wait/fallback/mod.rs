//! Who serves a loop for a pending future, when no wait and no driver does?

mod dependents;
mod future;
mod waiters;
mod watchdog;

pub(super) use dependents::wake_a_dependent;
pub(crate) use future::Fallback;
