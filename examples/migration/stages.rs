//! The stages can live side by side in one program, so it can move a function at a time.

use anyevent::{Result, capture, capture_async, condvar};

use crate::resolver::look_up;

/// Each step nests in the callback of the one before, and each must pass its own error on.
pub fn with_callbacks() -> Result<String> {
    let (done, result) = condvar();
    look_up("localhost", move |first| match first {
        Err(error) => done.croak(error),
        Ok(first) => look_up(&first.to_string(), move |second| match second {
            Err(error) => done.croak(error),
            Ok(second) => done.send(format!("localhost, then {first}, then {second}")),
        }),
    });
    result.recv()
}

/// Straight-line code with `?`. Its callers need not change.
pub fn with_capture() -> Result<String> {
    let first = capture(|done| look_up("localhost", done.callback()))??;
    let second = capture(|done| look_up(&first.to_string(), done.callback()))??;
    Ok(format!("localhost, then {first}, then {second}"))
}

/// The same lines, awaited. Callers that are still synchronous use `await_value`.
pub async fn with_async() -> Result<String> {
    let first = capture_async(|done| look_up("localhost", done.callback())).await??;
    let second = capture_async(|done| look_up(&first.to_string(), done.callback())).await??;
    Ok(format!("localhost, then {first}, then {second}"))
}
