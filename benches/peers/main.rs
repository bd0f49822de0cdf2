//! Each workload on this crate and on its peers, in one interleaved run.
//!
//! `cargo bench --features full --bench peers -- [WORKLOAD...] [--rounds N] [--quick] [--chart FILE]`
//!
//! Every sample is a fresh process: this program with `--run WORKLOAD CONTESTANT`, or a C peer.

#[cfg(unix)]
mod bridge;
#[cfg(unix)]
mod chart;
#[cfg(unix)]
mod churn;
#[cfg(unix)]
mod cores;
#[cfg(unix)]
mod hosts;
#[cfg(unix)]
mod plan;
#[cfg(unix)]
mod report;
#[cfg(unix)]
mod run;
#[cfg(unix)]
mod server;
#[cfg(unix)]
mod support;
#[cfg(unix)]
mod tasks;
#[cfg(unix)]
mod timers;
#[cfg(unix)]
mod wrappers;

#[cfg(unix)]
use run::main;

#[cfg(not(unix))]
fn main() -> Result<(), &'static str> {
    Err("the benchmark's peers need Unix")
}
