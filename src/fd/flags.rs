//! Changes to open descriptors.

use std::os::fd::{AsFd, RawFd};

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::process::{Resource, getrlimit};

use crate::{Error, Result};

/// Sets or clears `O_NONBLOCK`, and keeps the other flags. Duplicates of the descriptor share it,
/// even in other processes.
///
/// ```
/// use std::io::{ErrorKind, Read};
///
/// let (mut reader, _writer) = std::io::pipe()?;
/// anyevent::fd::set_nonblocking(&reader, true)?;
/// assert_eq!(reader.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "fh_nonblocking", alias = "fh_unblock")]
#[track_caller]
pub fn set_nonblocking(fd: impl AsFd, nonblocking: bool) -> Result<()> {
    let changed = fcntl_getfl(&fd).and_then(|mut flags| {
        flags.set(OFlags::NONBLOCK, nonblocking);
        fcntl_setfl(&fd, flags)
    });
    match changed {
        Ok(()) => Ok(()),
        Err(error) => Err(Error::io("cannot change the descriptor's blocking mode", error)),
    }
}

/// Closes every descriptor of the process that is not in `keep`. It allocates nothing and takes no
/// lock, so it can be called right after a fork.
///
/// # Safety
///
/// Nothing may use or drop an owner of a closed descriptor afterwards, this crate's loops included.
/// In practice that means a forked child that ends with `exec` or `_exit`. To start a program, use
/// the safe [`RunCmd::close_other_fds`](crate::process::RunCmd::close_other_fds).
///
/// ```no_run
/// // SAFETY: the child makes only async-signal-safe calls, and drops nothing.
/// unsafe {
///     if libc::fork() == 0 {
///         anyevent::fd::close_all_except(&[0, 1, 2]);
///         libc::_exit(0);
///     }
/// }
/// ```
#[doc(alias = "close_all_fds_except")]
pub unsafe fn close_all_except(keep: &[RawFd]) {
    let mut first = Some(0);
    while let Some(from) = first {
        let kept = keep.iter().copied().filter(|&fd| fd >= from).min();
        if kept != Some(from) {
            // SAFETY: the caller vouches for every descriptor that is not kept.
            unsafe { close_range(from, kept.map_or(RawFd::MAX, |kept| kept - 1), false) };
        }
        first = kept.and_then(|kept| kept.checked_add(1));
    }
}

/// Has `exec` close every descriptor from `first` on. Async-signal-safe.
pub(crate) fn hide_from_exec(first: RawFd) {
    // SAFETY: nothing is closed before the `exec`.
    unsafe { close_range(first, RawFd::MAX, true) };
}

/// # Safety
///
/// Unless `on_exec`, as for [`close_all_except`].
unsafe fn close_range(first: RawFd, last: RawFd, on_exec: bool) {
    #[cfg(all(target_os = "linux", not(anyevent_portable)))]
    {
        let flags = if on_exec { libc::CLOSE_RANGE_CLOEXEC } else { 0 };
        // SAFETY: the call takes only numbers, and the caller vouches for their effect.
        if unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) } == 0 {
            return;
        }
    }
    // Where there is no limit, this is as many as Linux allows by default.
    let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
    for fd in first..=last.min(limit.unwrap_or(1 << 20)) {
        // SAFETY: as above. A number that is not open merely fails.
        unsafe {
            if on_exec { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) } else { libc::close(fd) }
        };
    }
}
