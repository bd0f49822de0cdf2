//! Random operations against a model, panics, and failing systems.

#[path = "../common/mod.rs"]
mod common;

mod c_callbacks;
mod endings;
mod forked_jobs;
mod forked_runtimes;
mod forks;
mod harness;
mod model;
mod panics;
mod property;
mod random_jobs;
mod random_kinds;
mod random_reads;
mod shortages;
mod system;
mod threads;
