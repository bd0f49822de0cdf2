//! The tokio runtimes around a thread: the one that it is in, that one's loop, and the helper.

mod ambient;
mod enter;
mod helper;
mod host;
mod hosting;
mod loops;
mod progress;
mod scheduler;

pub(crate) use ambient::is_in_runtime;
pub(crate) use enter::{EnteredRuntime, explain_panic};
pub use helper::set_helper_runtime;
pub(crate) use helper::{HelperRuntime, ambient_loop, loop_or_helper};
pub use host::Tokio;
pub(crate) use hosting::runtime_of;
pub(crate) use progress::{doubtful_loop, prospect, trust};
pub(crate) use scheduler::{Deferrals, ProbeTask, hand_off, is_frozen, is_worker, unconstrained};
