//! Real forks, for tests that have a process of their own.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyevent::Result;

/// Returns the child's pid in the parent, and `None` in the child.
pub fn fork() -> Option<u32> {
    // SAFETY: the process's other threads only wait, and the child ends in `exit`.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0);
    (pid > 0).then_some(pid as u32)
}

/// Ends a forked child, with a status that tells whether `test` has passed.
pub fn exit(test: impl FnOnce() -> Result<()>) -> ! {
    // SAFETY: the calls take only numbers. The alarm is the child's watchdog.
    unsafe {
        libc::alarm(50);
        libc::_exit(catch_unwind(AssertUnwindSafe(|| test().unwrap())).is_err().into())
    }
}
