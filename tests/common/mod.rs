//! What the test programs share. Each uses only some of it.
#![allow(dead_code, unused_macros, unused_imports)]

mod actor;
mod contexts;
pub mod fiber;
#[cfg(unix)]
mod forks;
mod heap;
mod hosts;
mod links;
mod probes;
mod reports;
mod runner;
#[cfg(unix)]
mod sandbox;
#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;

pub use actor::*;
pub use contexts::*;
#[cfg(unix)]
pub use forks::*;
pub use heap::*;
pub use hosts::*;
pub use links::*;
pub use probes::*;
pub use reports::note_report;
pub use runner::*;
#[cfg(unix)]
pub use sandbox::*;
pub use system::*;

pub use anyevent::prelude::*;
pub use anyevent::*;
pub use futures::{FutureExt, StreamExt};
pub use std::sync::atomic::Ordering::SeqCst;
pub use std::sync::atomic::{AtomicBool, AtomicUsize};
pub use std::sync::{Arc, Mutex};
pub use std::time::{Duration, Instant, SystemTime};

pub const ZERO: Duration = Duration::ZERO;
pub const HOUR: Duration = Duration::from_secs(3600);

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Asserts that `result` failed as `kind`, with each of `words` and a place in the tests.
#[track_caller]
pub fn fails<T>(result: Result<T>, kind: ErrorKind, words: &[&str]) -> Error {
    let Err(error) = result else { panic!("expected {kind:?}, and it succeeded") };
    assert_eq!(error.kind(), kind, "{error}");
    let place = format!("(at tests{}", std::path::MAIN_SEPARATOR);
    assert!(["(at tests/", &place].iter().any(|it| error.to_string().contains(it)), "{error}");
    for word in words {
        assert!(error.to_string().contains(word), "{word:?} is not in: {error}");
    }
    error
}
