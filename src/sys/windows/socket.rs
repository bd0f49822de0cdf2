//! Calls on a stream socket.

use std::io;
use std::os::windows::io::AsRawSocket;
use std::sync::Arc;

use windows_sys::Win32::Networking::WinSock as api;

use super::fd::{self, AsFd, RawFd};

/// Keeps a socket open.
#[derive(Clone)]
pub(crate) struct Socket(Arc<dyn AsFd + Send + Sync>);

impl Socket {
    pub(crate) fn new(owner: Arc<dyn AsFd + Send + Sync>) -> Self {
        Self(owner)
    }

    pub(crate) fn number(&self) -> RawFd {
        fd::number(&self.0.as_socket())
    }

    pub(crate) fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        fd::read(self.0.as_socket(), buffer)
    }

    pub(crate) fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        fd::write(self.0.as_socket(), bytes, &mut true)
    }
}

/// Turns Nagle's algorithm off. Returns false if this is no TCP socket.
pub(crate) fn set_nodelay(socket: &dyn AsFd) -> bool {
    let (socket, on) = (socket.as_socket().as_raw_socket() as api::SOCKET, 1_i32.to_ne_bytes());
    // SAFETY: the option is one number of four bytes.
    unsafe { api::setsockopt(socket, api::IPPROTO_TCP, api::TCP_NODELAY, on.as_ptr(), 4) == 0 }
}

/// Winsock does not say how much of what has been written it still holds for the peer.
pub(crate) fn backlog(_: &dyn AsFd) -> Option<usize> {
    None
}

/// It is about Unix sockets, which the crate does not connect to here.
#[cfg(feature = "net")]
pub(crate) fn is_backlog_full(_: &io::Error, _: &socket2::SockAddr) -> bool {
    false
}
