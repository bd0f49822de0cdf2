//! Changes to open descriptors.

use crate::error::{Error, Result};
use crate::sys;
use crate::sys::fd::AsFd;

/// Sets or clears `O_NONBLOCK`, and keeps the other flags. Duplicates of the descriptor share it,
/// even in other processes. On Windows it takes a socket.
///
/// ```
/// let socket = std::net::UdpSocket::bind("127.0.0.1:0")?;
/// anyevent::fd::set_nonblocking(&socket, true)?;
/// assert_eq!(socket.recv(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "fh_nonblocking", alias = "fh_unblock")]
#[track_caller]
pub fn set_nonblocking(fd: impl AsFd, nonblocking: bool) -> Result<()> {
    match sys::fd::set_nonblocking(fd, nonblocking) {
        Ok(()) => Ok(()),
        Err(error) => Err(Error::io("cannot change the descriptor's blocking mode", error)),
    }
}

/// Closes every descriptor of the process that is not in `keep`. It allocates nothing and takes no
/// lock, so it can be called right after a fork.
///
/// # Safety
///
/// Nothing may use or drop an owner of a closed descriptor afterwards. In practice that means a forked
/// child. The loops that such a child has inherited own none until it first waits or starts something.
/// To start a program, use the safe [`RunCmd::close_other_fds`](crate::process::RunCmd::close_other_fds).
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
#[cfg(unix)]
pub unsafe fn close_all_except(keep: &[sys::fd::RawFd]) {
    // SAFETY: the caller's promise.
    unsafe { sys::fd::close_all_except(keep) }
}
