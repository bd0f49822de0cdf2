//! Blocking or heavy work, off the loop: on a pool of threads, or in a forked process.

#[cfg(unix)]
mod fork;
mod queue;
mod run;

#[cfg(unix)]
pub use fork::{Crash, fork_call};
pub use run::run;
#[cfg(feature = "net")]
pub(crate) use run::try_run;
