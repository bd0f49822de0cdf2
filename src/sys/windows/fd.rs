//! Calls on sockets, which are the only descriptors that a program can have watched here.

use std::io;
/// The stream of a [`socket_pair`].
pub(crate) use std::net::TcpStream as LocalStream;
use std::os::windows::io::AsRawSocket;
pub(crate) use std::os::windows::io::AsSocket as AsFd;
#[cfg(feature = "net")]
pub(crate) use std::os::windows::io::OwnedSocket as OwnedFd;
use std::sync::atomic::AtomicBool;

use windows_sys::Win32::Networking::WinSock as api;

/// A socket's handle, of which only 32 bits are significant, or an [event's](super::event) number.
pub(crate) type RawFd = i32;

/// Here `SO_REUSEADDR` would let a server take a port that another is listening on.
#[cfg(feature = "net")]
pub(crate) const REUSES_ADDRESSES: bool = false;

/// Windows takes all of a `send` whenever it has any room, so one must be small to be held back.
const LONGEST_SEND: usize = 256 << 10;

/// Has a wrapper lend the socket of one of its fields.
macro_rules! lend_descriptor {
    ([$($generics:tt)*] $wrapper:ty, $($field:tt).+) => {
        impl<$($generics)*> std::os::windows::io::AsSocket for $wrapper {
            fn as_socket(&self) -> std::os::windows::io::BorrowedSocket<'_> {
                self.$($field).+.as_socket()
            }
        }
    };
}
pub(crate) use lend_descriptor;

/// It is negative for a handle that cannot be watched.
#[inline]
pub(crate) fn number(socket: &impl AsFd) -> RawFd {
    RawFd::try_from(raw(socket)).ok().filter(|number| number % 2 == 0).unwrap_or(-1)
}

fn raw(socket: &impl AsFd) -> api::SOCKET {
    socket.as_socket().as_raw_socket() as api::SOCKET
}

pub(super) fn check(result: i32) -> io::Result<usize> {
    // SAFETY: the call only reads this thread's last error.
    usize::try_from(result)
        .map_err(|_| io::Error::from_raw_os_error(unsafe { api::WSAGetLastError() }))
}

#[cfg(feature = "net")]
pub(crate) fn try_clone(socket: &impl AsFd) -> io::Result<OwnedFd> {
    socket.as_socket().try_clone_to_owned()
}

#[cfg(feature = "test-util")]
pub(crate) fn socket_pair() -> io::Result<(LocalStream, LocalStream)> {
    let listener = std::net::TcpListener::bind((std::net::Ipv4Addr::LOCALHOST, 0))?;
    let left = LocalStream::connect(listener.local_addr()?)?;
    loop {
        let (right, peer) = listener.accept()?;
        if peer == left.local_addr()? {
            return left.set_nodelay(true).and(right.set_nodelay(true)).map(|()| (left, right));
        }
    }
}

pub(crate) fn set_nonblocking(socket: impl AsFd, nonblocking: bool) -> io::Result<()> {
    // SAFETY: the request reads one number.
    check(unsafe { api::ioctlsocket(raw(&socket), api::FIONBIO, &mut nonblocking.into()) })
        .map(drop)
}

/// Only Unix has FIFOs, which can lack a writer.
pub(crate) fn check_writer(_: impl AsFd, _may_lack_one: &AtomicBool) -> io::Result<()> {
    Ok(())
}

pub(crate) fn read(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<usize> {
    let length = buffer.len().min(i32::MAX as usize) as i32;
    // SAFETY: the buffer has room for `length` bytes.
    match check(unsafe { api::recv(raw(&socket), buffer.as_mut_ptr(), length, 0) }) {
        Err(error) if error.raw_os_error() == Some(api::WSAESHUTDOWN) => Ok(0),
        // A datagram has been cut short, as Unix does without an error.
        Err(error) if error.raw_os_error() == Some(api::WSAEMSGSIZE) => Ok(length as usize),
        result => result,
    }
}

pub(crate) fn write(socket: impl AsFd, bytes: &[u8], _is_socket: &mut bool) -> io::Result<usize> {
    let length = bytes.len().min(LONGEST_SEND) as i32;
    // SAFETY: the buffer holds `length` bytes.
    match check(unsafe { api::send(raw(&socket), bytes.as_ptr(), length, 0) }) {
        Err(error) if error.raw_os_error() == Some(api::WSAESHUTDOWN) => {
            Err(io::Error::new(io::ErrorKind::BrokenPipe, error))
        }
        result => result,
    }
}

/// Shuts down the sending side, if the socket is still connected.
pub(crate) fn shut_down_writes(socket: impl AsFd) -> io::Result<()> {
    // SAFETY: the call takes only numbers.
    match check(unsafe { api::shutdown(raw(&socket), api::SD_SEND) }) {
        Err(error) if error.raw_os_error() != Some(api::WSAENOTCONN) => Err(error),
        _ => Ok(()),
    }
}

/// A listening socket cannot be shut down here.
#[cfg(feature = "net")]
pub(crate) fn has_hung_up(_: impl AsFd) -> bool {
    false
}

/// A new socket is never inherited here.
#[cfg(feature = "net")]
pub(crate) fn with_close_on_exec_lock<R>(action: impl FnOnce() -> R) -> R {
    action()
}

/// The standard handles have no fixed numbers that another file could take.
#[cfg(feature = "tokio")]
pub(crate) fn occupy_standard_numbers() -> impl Sized {}

/// A socket that is not the program's yet.
#[cfg(feature = "net")]
pub(crate) struct PrivateSocket(OwnedFd);

#[cfg(feature = "net")]
impl PrivateSocket {
    pub(crate) fn open<T: Into<OwnedFd>>(open: impl FnOnce() -> io::Result<T>) -> io::Result<Self> {
        open().map(|socket| Self(socket.into()))
    }

    pub(crate) fn into_owned(self) -> io::Result<OwnedFd> {
        Ok(self.0)
    }
}

#[cfg(feature = "net")]
lend_descriptor!([] PrivateSocket, 0);
