//! How does the crate live with tokio? All that knows its runtimes is here.

mod ambient;
mod block_on;
mod dedicated;
mod enter;
mod forks;
mod helper;
mod hold;
mod host;
mod hosting;
mod loops;
mod scheduler;
mod spawn;
mod wakers;
mod worker;
mod yields;

pub(crate) use ambient::is_thread_ending;
pub(crate) use block_on::{may_block_on, with_budget};
pub(crate) use dedicated::Dedicated;
pub(crate) use enter::{EnteredRuntime, explain_panic};
pub use helper::set_helper_runtime;
pub(crate) use helper::{HelperRuntime, ambient_loop, has_driven_loop, loop_or_helper};
pub(crate) use hold::{Hold, Released};
pub use host::Tokio;
pub(crate) use hosting::runtime_of;
pub(crate) use loops::has_unused_runtime;
pub(crate) use scheduler::{Scheduler, unconstrained};
pub(crate) use wakers::{doubtful_loop, driver_will_run};
pub(crate) use yields::has_yielded;
