//! Whether cost grows faster than the work. Each case runs at a usual size and at ten times that.
//!
//! `cargo bench --features full --bench scaling -- [PART OF A NAME...] [--rounds N] [--quick]`
//!
//! A growth of 1 means that a unit of work costs the same at both sizes, and one of 10 that the whole is
//! quadratic. Caches account for up to about 2.

#[cfg(unix)]
mod jobs;
#[cfg(unix)]
mod run;
#[cfg(unix)]
mod streams;
#[cfg(unix)]
mod watchers;

#[cfg(unix)]
use run::main;

#[cfg(not(unix))]
fn main() -> Result<(), &'static str> {
    Err("this benchmark needs Unix")
}
