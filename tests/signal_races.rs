//! Another library installs its handler between the crate's read and write of a disposition.
//!
//! This program has its own `sigaction`, to do that at exactly that moment.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

mod common;

use std::sync::atomic::AtomicI32;

use common::*;
use libc::{SIGUSR1, sigaction as Action};

lone_tests!(a_handler_that_comes_as_ours_does_is_kept, a_handler_that_comes_as_ours_goes_is_kept);

/// The signal whose next write the other library comes before.
static RACED: AtomicI32 = AtomicI32::new(0);
static HANDLED: AtomicUsize = AtomicUsize::new(0);

extern "C" fn theirs(_: i32) {
    HANDLED.fetch_add(1, SeqCst);
}

unsafe extern "C" {
    fn __sigaction(signal: i32, new: *const Action, old: *mut Action) -> i32;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigaction(signal: i32, new: *const Action, old: *mut Action) -> i32 {
    // SAFETY: all zeroes is a valid action, `theirs` is async-signal-safe, and the rest is the caller's.
    unsafe {
        if !new.is_null() && RACED.compare_exchange(signal, 0, SeqCst, SeqCst).is_ok() {
            let action = Action {
                sa_sigaction: theirs as extern "C" fn(i32) as usize,
                ..std::mem::zeroed()
            };
            __sigaction(signal, &action, std::ptr::null_mut());
        }
        __sigaction(signal, new, old)
    }
}

fn a_handler_that_comes_as_ours_does_is_kept() -> Result<()> {
    RACED.store(SIGUSR1, SeqCst);
    let heard = Signal::new(SIGUSR1).into_future();
    raise(SIGUSR1);
    assert_eq!((RACED.load(SeqCst), HANDLED.load(SeqCst)), (0, 1));
    assert_eq!(disposition(SIGUSR1).sa_flags & libc::SA_RESTART, 0);
    await_value(heard)??;
    assert_eq!(disposition(SIGUSR1).sa_sigaction, theirs as extern "C" fn(i32) as usize);
    Ok(())
}

fn a_handler_that_comes_as_ours_goes_is_kept() -> Result<()> {
    let watcher = Signal::new(SIGUSR1).watch(drop)?;
    RACED.store(SIGUSR1, SeqCst);
    drop(watcher);
    assert_eq!(disposition(SIGUSR1).sa_sigaction, theirs as extern "C" fn(i32) as usize);
    Ok(())
}
