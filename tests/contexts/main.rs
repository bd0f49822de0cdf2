//! Blocking from every calling context.

#[path = "../common/mod.rs"]
mod common;

mod clean_up;
mod clients;
mod dedicated;
mod derived;
mod detection;
mod entering;
mod fibers;
mod freezing;
mod handover;
mod matrix;
mod paused;
mod runtimes;
mod sending;
mod standstill;
mod streams;
mod wrapper_options;
mod wrappers;
