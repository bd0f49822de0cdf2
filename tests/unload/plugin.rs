//! Each function leaves a thread or a signal handler behind, whose code is in this library.

use std::time::Duration;

use anyevent::host::AsyncIo;
use anyevent::{Loop, Signal, Source, Timer, await_value, background, process};

#[unsafe(no_mangle)]
extern "C" fn helper() {
    await_value(async {}).unwrap();
}

#[unsafe(no_mangle)]
extern "C" fn watchdog() {
    futures_executor::block_on(Timer::after(Duration::from_millis(5)).into_future()).unwrap();
}

#[unsafe(no_mangle)]
extern "C" fn pool() {
    background::run(|| ()).recv().unwrap();
}

#[unsafe(no_mangle)]
extern "C" fn reaper() {
    drop(process::shell("exec sleep 0.01").spawn().unwrap());
}

#[unsafe(no_mangle)]
extern "C" fn driver() {
    Loop::with_host(AsyncIo::new()).unwrap();
}

#[unsafe(no_mangle)]
extern "C" fn handler() {
    let kept = Loop::new().unwrap();
    Signal::named("WINCH").on(&kept).watch(drop).unwrap().detach();
    std::mem::forget(kept);
}

/// This one leaves nothing behind.
#[unsafe(no_mangle)]
extern "C" fn nothing() {
    Timer::after(Duration::from_millis(1)).wait().unwrap();
}
