//! The fibers' API, for tests that keep its contract: they share no thread-local's borrow with another
//! thread, and only a test of that very case leaves one to a thread's end.

pub use anyevent::fiber::{Builder, Fiber, JoinHandle, Local};

#[track_caller]
pub fn run<R: 'static>(body: impl FnOnce() -> R + 'static) -> Fiber<R> {
    // SAFETY: see above.
    unsafe { anyevent::fiber::run_unchecked(body) }
}

#[track_caller]
pub fn spawn<R: 'static>(body: impl FnOnce() -> R + 'static) -> JoinHandle<R> {
    // SAFETY: see above.
    unsafe { anyevent::fiber::spawn_unchecked(body) }
}
