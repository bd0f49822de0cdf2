//! Who serves a loop for a pending future, when no wait and no driver does?

mod future;
mod waiters;

pub(crate) use future::Fallback;
