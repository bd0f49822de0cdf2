//! The system calls of Windows, and the `unsafe` code that they need.
//!
//! A poller there can watch sockets alone. Everything else that Unix gives a descriptor (a pipe, a child,
//! a timer, another poller) is an [`event::Event`], with a number that no socket has.

pub(crate) mod children;
pub(crate) mod command;
mod console;
pub(crate) mod errors;
mod event;
pub(crate) mod fd;
pub(crate) mod file;
pub(crate) mod library;
pub(crate) mod notifier;
pub(crate) mod pipe;
pub(crate) mod poller;
mod pool;
mod private_fd;
#[cfg(any(feature = "async-io", feature = "tokio"))]
pub(crate) mod reactor;
#[cfg(feature = "net")]
pub(crate) mod services;
pub(crate) mod signal;
pub(crate) mod signal_names;
pub(crate) mod socket;
pub(crate) mod thread;
mod without;

pub(crate) use without::{fifo, fork, sigpipe};
