//! Random operations against a model, panics, and failing systems.

#[path = "../common/mod.rs"]
mod common;

#[cfg(unix)]
mod c_callbacks;
mod endings;
#[cfg(unix)]
mod forked_jobs;
#[cfg(unix)]
mod forked_locks;
#[cfg(unix)]
mod forked_runtimes;
#[cfg(unix)]
mod forks;
mod harness;
mod model;
mod panics;
mod property;
mod random_connections;
#[cfg(unix)]
mod random_jobs;
#[cfg(unix)]
mod random_kinds;
mod random_reads;
mod scale;
#[cfg(unix)]
mod shortages;
#[cfg(unix)]
mod system;
mod threads;
