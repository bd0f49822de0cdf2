//! The error codes that `io::ErrorKind` has no name for.

use std::io::Error;

pub(crate) fn bad_descriptor() -> Error {
    Error::from_raw_os_error(libc::EBADF)
}

pub(crate) fn is_out_of_descriptors(error: &Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

pub(crate) fn is_not_a_child(error: &Error) -> bool {
    error.raw_os_error() == Some(libc::ECHILD)
}

/// Whether a `connect` goes on in the background.
#[cfg(feature = "net")]
pub(crate) fn is_connecting(error: &Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINPROGRESS | libc::EINTR))
}

#[cfg(feature = "net")]
pub(crate) fn is_protocol_error(error: &Error) -> bool {
    error.raw_os_error() == Some(libc::EPROTO)
}
