//! What happens between the start of a blocking call and its result?

mod begun;
mod block;
mod budget;
pub(crate) mod cancel;
#[cfg(feature = "tokio")]
mod dedicated;
mod enter;
mod fallback;
#[cfg(feature = "fiber")]
pub(crate) mod fiber;
mod frame;
mod helper;
#[cfg(not(feature = "tokio"))]
mod helper_thread;
mod isolation;
mod local;
mod mode;
mod options;
mod repoll;
mod run;
mod series;

pub(crate) use budget::{Budget, with_allowance};
pub(crate) use enter::{RuntimeGuard, UserCode, drop_in_runtime};
pub(crate) use fallback::{Fallback, Waiter};
pub(crate) use frame::Frame;
#[cfg(feature = "tokio")]
pub(crate) use frame::PollFn;
pub(crate) use helper::Helper;
pub use local::with_local;
pub use mode::WaitMode;
pub use options::{Uncancellable, Wait, await_value};
pub(crate) use repoll::Repoll;
pub(crate) use series::Series;
