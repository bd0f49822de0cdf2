//! Tells people about things that no caller can be told about.
//!
//! A `tracing` subscriber is user code: never report while holding a lock.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::env::VERBOSE;
use crate::error::discard_panic;
use crate::sys::sigpipe;

/// A fault that must never be silent.
#[cold]
pub(crate) fn error(message: impl Display) {
    emit(true, &message, trace_error);
}

/// Something that still works, but worse than it could.
#[cold]
pub(crate) fn warn(message: impl Display) {
    emit(VERBOSE.is_on(), &message, trace_warn);
}

/// A decision that the crate made.
#[cold]
pub(crate) fn info(message: impl Display) {
    emit(VERBOSE.is_on(), &message, trace_info);
}

// Outside the generic functions, so that each event is compiled once.
fn trace_error(message: &dyn Display) {
    tracing::error!(target: "anyevent", "{message}");
}

fn trace_warn(message: &dyn Display) {
    tracing::warn!(target: "anyevent", "{message}");
}

fn trace_info(message: &dyn Display) {
    tracing::info!(target: "anyevent", "{message}");
}

fn emit(print: bool, message: &dyn Display, trace: fn(&dyn Display)) {
    // `eprintln!` panics if standard error is a broken pipe.
    if print {
        let print = || catch_unwind(AssertUnwindSafe(|| eprintln!("anyevent: {message}")));
        sigpipe::on_stderr(print).unwrap_or_else(discard_panic);
    }
    catch_unwind(AssertUnwindSafe(|| trace(message))).unwrap_or_else(discard_panic);
}
