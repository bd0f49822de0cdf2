//! The system calls of Unix, and the `unsafe` code that they need.

pub(crate) mod children;
pub(crate) mod command;
pub(crate) mod errors;
pub(crate) mod fd;
pub(crate) mod fifo;
pub(crate) mod file;
mod flag;
pub(crate) mod fork;
pub(crate) mod library;
#[cfg_attr(
    anyevent_loom,
    allow(dead_code, reason = "loom's model of the poller never sleeps on it")
)]
pub(crate) mod notifier;
pub(crate) mod pipe;
pub(crate) mod poller;
pub(crate) mod process;
#[cfg(any(feature = "async-io", feature = "tokio"))]
pub(crate) mod reactor;
#[cfg(feature = "net")]
pub(crate) mod services;
pub(crate) mod signal;
pub(crate) mod signal_names;
pub(crate) mod sigpipe;
pub(crate) mod socket;
pub(crate) mod thread;
#[cfg(feature = "tokio")]
mod timer;
