//! Who serves a loop for a pending future, when no wait and no driver does?

mod future;
mod lookout;
mod waiters;

pub(crate) use future::Fallback;
pub(crate) use waiters::Waiter;
