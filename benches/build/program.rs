//! The dependent program whose build is timed. It uses the crate as each of its three kinds of user does.

use std::time::Duration;

use anyevent::{Blocking, Source, Timer, await_value, background, capture, spawn};

fn main() -> anyevent::Result<()> {
    let wrapper = Blocking::new(async || 6)?;
    let six = wrapper.call(async |number| *number)?;

    let timer = Timer::after(Duration::from_millis(1));
    await_value(async { spawn(timer).await })???;

    let seven = capture(|done| timer.once(move |_| done.send(7)))?;
    let product = capture(|done| background::run(move || six * seven).on_ready(done.callback()))??;
    println!("{product}");
    Ok(())
}
