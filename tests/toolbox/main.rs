//! Commands, background work, names and sockets, against real programs.

#[path = "../common/mod.rs"]
mod common;

mod background;
mod commands;
mod completions;
mod connections;
mod descriptors;
mod endpoints;
mod guards;
mod listeners;
mod load;
mod moving;
mod names;
mod pipes;
mod reaping;
mod sockets;
