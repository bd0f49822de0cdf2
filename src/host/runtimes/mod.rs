//! The tokio runtimes around a thread: the one that it is in, that one's loop, and the helper.

mod ambient;
mod lending;
mod loops;
mod progress;
mod scheduler;

pub(crate) use ambient::is_in_runtime;
pub(crate) use lending::Lent;
pub use loops::set_helper_runtime;
pub(crate) use loops::{ambient_loop, loop_or_helper, note_host};
pub(crate) use progress::{doubtful_loop, prospect, trust};
pub(crate) use scheduler::{Deferrals, Pulse, hand_off, is_frozen, is_worker, unconstrained};
