//! The error codes that `io::ErrorKind` has no name for.

use std::io::{self, Error};
use std::os::windows::io::{HandleOrNull, OwnedHandle};

use windows_sys::Win32::Foundation::{
    ERROR_INVALID_HANDLE, ERROR_POSSIBLE_DEADLOCK, ERROR_WAIT_NO_CHILDREN, HANDLE,
};
use windows_sys::Win32::Networking::WinSock as socket;

/// For a call that returns a `BOOL`.
pub(super) fn check(succeeded: i32) -> io::Result<()> {
    if succeeded == 0 { Err(Error::last_os_error()) } else { Ok(()) }
}

/// Takes what a call has just returned.
///
/// # Safety
///
/// It must be null, or a handle that nothing else owns.
pub(super) unsafe fn adopt(handle: HANDLE) -> io::Result<OwnedHandle> {
    // SAFETY: the caller's promise.
    unsafe { HandleOrNull::from_raw_handle(handle) }.try_into().map_err(|_| Error::last_os_error())
}

pub(super) fn is(error: &Error, code: u32) -> bool {
    error.raw_os_error() == Some(code as i32)
}

pub(crate) fn bad_descriptor() -> Error {
    Error::from_raw_os_error(ERROR_INVALID_HANDLE as i32)
}

/// What to do about an error whose own text does not say.
pub(crate) fn remedy(error: &Error) -> &'static str {
    if error.raw_os_error() == Some(socket::WSAEMFILE) { "close some sockets" } else { "" }
}

pub(crate) fn circular() -> Error {
    Error::from_raw_os_error(ERROR_POSSIBLE_DEADLOCK as i32)
}

pub(crate) fn not_a_child() -> Error {
    Error::from_raw_os_error(ERROR_WAIT_NO_CHILDREN as i32)
}

pub(crate) fn is_not_a_child(error: &Error) -> bool {
    is(error, ERROR_WAIT_NO_CHILDREN)
}

#[cfg(feature = "net")]
pub(crate) fn invalid_argument() -> Error {
    Error::from_raw_os_error(socket::WSAEINVAL)
}

/// Whether a `connect` goes on in the background.
#[cfg(feature = "net")]
pub(crate) fn is_connecting(error: &Error) -> bool {
    error.raw_os_error() == Some(socket::WSAEWOULDBLOCK)
}

/// Whether `accept` has failed because of the network, which may come back.
#[cfg(feature = "net")]
pub(crate) fn is_network_error(error: &Error) -> bool {
    error.raw_os_error() == Some(socket::WSAENETDOWN)
}
