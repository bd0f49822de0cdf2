//! Blocking or heavy work, off the loop: on a pool of threads, or in a forked process.

mod fork;
mod pool;

pub use fork::{Crash, fork_call};
pub use pool::run;
#[cfg(feature = "net")]
pub(crate) use pool::try_run;
