//! Calls on a stream socket.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use rustix::io::retry_on_intr;
use rustix::net::{RecvFlags, sockopt};

use super::fd::{AsFd, BorrowedFd, RawFd};
use super::sigpipe;

/// Keeps a socket open. It has a copy of the number, so that a call need not fetch the owner's memory.
#[derive(Clone)]
pub(crate) struct Socket {
    number: RawFd,
    _owner: Arc<dyn AsFd + Send + Sync>,
}

impl Socket {
    pub(crate) fn new(owner: Arc<dyn AsFd + Send + Sync>) -> Self {
        Self { number: owner.as_fd().as_raw_fd(), _owner: owner }
    }

    pub(crate) fn number(&self) -> RawFd {
        self.number
    }

    #[inline]
    pub(crate) fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(retry_on_intr(|| rustix::net::recv(self, &mut *buffer, RecvFlags::empty()))?.0)
    }

    #[inline]
    pub(crate) fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        Ok(retry_on_intr(|| sigpipe::send(self.as_fd(), bytes))?)
    }
}

impl AsFd for Socket {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the owner has lent this number, and is never borrowed uniquely while we share it.
        unsafe { BorrowedFd::borrow_raw(self.number) }
    }
}

/// Turns Nagle's algorithm off. Returns false if this is no TCP socket.
pub(crate) fn set_nodelay(socket: &dyn AsFd) -> bool {
    sockopt::set_tcp_nodelay(socket, true).is_ok()
}

/// How much of what has been written the system still holds for the peer. Only Linux is asked.
pub(crate) fn backlog(_socket: &dyn AsFd) -> Option<usize> {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    {
        let mut count: libc::c_int = 0;
        // SAFETY: the request writes one number.
        let result =
            unsafe { libc::ioctl(_socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &mut count) };
        usize::try_from(count).ok().filter(|_| result == 0)
    }
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    None
}

/// Whether a `connect` to the Unix socket at `address` has failed for want of room in its backlog.
#[cfg(feature = "net")]
pub(crate) fn is_backlog_full(error: &io::Error, address: &socket2::SockAddr) -> bool {
    use socket2::{Domain, Socket, Type};
    const REFUSES: bool =
        cfg!(any(anyevent_portable, not(any(target_os = "linux", target_os = "android"))));
    // macOS and the BSDs refuse, as they do for a path whose socket has been closed. A connect from a socket
    // of another type tells the two apart, since only an open socket has a type to differ from.
    let is_open = || {
        let probe =
            super::fd::with_close_on_exec_lock(|| Socket::new(Domain::UNIX, Type::DGRAM, None));
        let probe = probe.and_then(|it| it.connect(address));
        probe.is_err_and(|error| error.raw_os_error() == Some(libc::EPROTOTYPE))
    };
    match error.raw_os_error() {
        Some(libc::ECONNREFUSED) => REFUSES && is_open(),
        code => code == Some(libc::EAGAIN),
    }
}
