//! Commands, background work, names and sockets, against real programs.

#[path = "../common/mod.rs"]
mod common;

mod background;
mod commands;
mod completions;
mod connections;
mod descriptors;
mod endpoints;
#[cfg(unix)]
mod fork_calls;
mod guards;
#[cfg(unix)]
mod listeners;
mod load;
mod moving;
mod names;
#[cfg(unix)]
mod pipes;
#[cfg(target_os = "linux")]
mod plain_sockets;
#[cfg(unix)]
mod reaping;
#[cfg(unix)]
mod redirects;
mod sockets;
mod transports;
