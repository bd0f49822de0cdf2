//! The system calls, and the `unsafe` code that they need.

pub(crate) mod children;
pub(crate) mod clock;
pub(crate) mod counter;
pub(crate) mod fork;
pub(crate) mod inotify;
pub(crate) mod notifier;
pub(crate) mod poller;
pub(crate) mod signal;
pub(crate) mod signal_names;
pub(crate) mod thread_end;
pub(crate) mod wall_clock;

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

/// Makes the number of `old` refer to `new`, so that borrowers of `old` need not be told.
fn swap_behind(old: &OwnedFd, new: impl AsFd) -> io::Result<()> {
    // SAFETY: `old` is ours, and stays an open descriptor of the same sort throughout.
    if unsafe { libc::dup2(new.as_fd().as_raw_fd(), old.as_raw_fd()) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(rustix::io::fcntl_setfd(old, rustix::io::FdFlags::CLOEXEC)?)
}
