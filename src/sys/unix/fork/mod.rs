//! What happens to the crate's state at a fork?
//!
//! The C library calls [`handlers`] around each `fork`. They keep other threads out of the crate's
//! locks, close its own descriptors in the child, and count the fork. Everything else notices that count
//! when it is next used.

mod descriptors;
pub(crate) mod gate;
mod generation;
mod global;
mod handlers;
mod locks;

pub(crate) use descriptors::{PrivateFd, is_private, with_close_on_exec_lock};
pub(crate) use generation::Process;
pub(crate) use global::{Global, get_or_init};
#[cfg(feature = "tokio")]
pub(crate) use handlers::before_each;
pub(crate) use handlers::fork_a_job;
pub(crate) use locks::{Enlisted, Held, Lock};
