//! Blocking from every calling context.

#[path = "../common/mod.rs"]
mod common;

mod clients;
mod detection;
mod fibers;
mod freezing;
mod matrix;
mod paused;
mod runtimes;
mod standstill;
mod streams;
mod wrapper_options;
mod wrappers;
