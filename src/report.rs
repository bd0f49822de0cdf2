//! Tells people about things that no caller can be told about.
//!
//! A `tracing` subscriber is user code: never report while holding a lock.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::env::VERBOSE;
use crate::error::discard_panic;

/// A fault that must never be silent.
#[cold]
pub(crate) fn error(message: impl Display) {
    emit(true, &message, || tracing::error!(target: "anyevent", "{message}"));
}

/// Something that still works, but worse than it could.
#[cold]
pub(crate) fn warn(message: impl Display) {
    emit(VERBOSE.is_on(), &message, || tracing::warn!(target: "anyevent", "{message}"));
}

/// A decision that the crate made.
#[cold]
pub(crate) fn info(message: impl Display) {
    emit(VERBOSE.is_on(), &message, || tracing::info!(target: "anyevent", "{message}"));
}

fn emit(print: bool, message: &dyn Display, trace: impl FnOnce()) {
    // `eprintln!` panics if standard error is a broken pipe.
    if print {
        quietly(|| eprintln!("anyevent: {message}"));
    }
    quietly(trace);
}

fn quietly(action: impl FnOnce()) {
    catch_unwind(AssertUnwindSafe(action)).unwrap_or_else(discard_panic);
}
