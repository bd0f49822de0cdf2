//! What holds with any set of features. CI also runs it with none.

#[path = "common/runner.rs"]
#[allow(dead_code, unused_macros, unused_imports)]
mod common;

use std::time::Duration;

use anyevent::prelude::*;
use anyevent::{Loop, Result, Timer, await_value, capture, process};

common::tests!(every_style_of_wait_works);
#[cfg(not(feature = "smol"))]
common::lone_tests!(
    a_compiled_out_model_is_reported ["ANYEVENT_MODEL" = "Smol"] prints "built without its `smol` feature",
);

fn every_style_of_wait_works() -> Result<()> {
    let timer = Timer::after(Duration::from_millis(1));
    assert_eq!(capture(|done| timer.once(move |_| done.send(42)))?, 42);
    await_value(timer)??;
    futures::executor::block_on(timer.into_future())?;
    assert_eq!(process::shell("exec cat").stdin("back").wait()?.stdout, b"back");
    assert_eq!(Loop::current()?.host_name(), "native");
    Ok(())
}

#[cfg(not(feature = "smol"))]
fn a_compiled_out_model_is_reported() -> Result<()> {
    use anyevent::host::{Model, set_model};

    every_style_of_wait_works()?;
    let refused = set_model(Model::Smol).unwrap_err();
    assert_eq!(refused.kind(), anyevent::ErrorKind::Unsupported);
    assert!(refused.to_string().contains("the valid models are native"), "{refused}");
    Ok(())
}
