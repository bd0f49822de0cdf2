//! Real forks, for tests that have a process of their own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use anyevent::{Child, Result, Source};

/// Returns the child's pid in the parent, and `None` in the child.
pub fn fork() -> Option<u32> {
    // SAFETY: the process's other threads only wait, and the child ends in `exit`.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0);
    if pid == 0 {
        // SAFETY: it takes only a number. The alarm is the child's watchdog.
        unsafe { libc::alarm(50) };
    }
    (pid > 0).then_some(pid as u32)
}

/// Ends a forked child, with a status that tells whether `test` has passed.
pub fn exit(test: impl FnOnce() -> Result<()>) -> ! {
    let test = AssertUnwindSafe(|| crate::common::without_reports(test).unwrap());
    let has_failed = catch_unwind(test).is_err();
    // SAFETY: it takes only a number.
    unsafe { libc::_exit(has_failed.into()) }
}

pub fn succeeds(pid: u32) -> Result<()> {
    let status = Child::pid(pid).wait()?.status();
    assert!(status.success(), "the child has failed: {status}");
    Ok(())
}

/// Runs `test` in a forked child, and blocks until that has passed. Meanwhile no loop is served here.
pub fn in_a_child(test: impl FnOnce() -> Result<()>) {
    let Some(pid) = fork() else { exit(test) };
    let mut status = 0;
    // SAFETY: `status` is a valid place for the result.
    assert_eq!(unsafe { libc::waitpid(pid as i32, &mut status, 0) }, pid as i32);
    assert_eq!(status, 0, "the child has failed");
}

/// Calls `forking` many times, while other threads repeat `work`. The C library keeps them in `malloc`
/// during a fork, and so inside any lock under which they allocate.
pub fn during(work: impl Fn() + Sync, mut forking: impl FnMut() -> Result<()>) -> Result<()> {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let repeat = || {
            while !is_over.load(SeqCst) {
                work();
            }
        };
        (0..3).for_each(|_| _ = scope.spawn(repeat));
        let _over = scopeguard::guard((), |()| is_over.store(true, SeqCst));
        (0..300).try_for_each(|_| forking())
    })
}
