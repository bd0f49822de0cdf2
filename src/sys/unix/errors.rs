//! The error codes that `io::ErrorKind` has no name for.

use std::io::Error;

pub(crate) fn bad_descriptor() -> Error {
    Error::from_raw_os_error(libc::EBADF)
}

/// What to do about an error whose own text does not say.
pub(crate) fn remedy(error: &Error) -> &'static str {
    match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE) => {
            "close some descriptors, or raise their limit (`ulimit -n`)"
        }
        _ => "",
    }
}

pub(crate) fn circular() -> Error {
    Error::from_raw_os_error(libc::ELOOP)
}

pub(crate) fn not_a_child() -> Error {
    Error::from_raw_os_error(libc::ECHILD)
}

pub(crate) fn is_not_a_child(error: &Error) -> bool {
    error.raw_os_error() == Some(libc::ECHILD)
}

#[cfg(feature = "net")]
pub(crate) fn invalid_argument() -> Error {
    Error::from_raw_os_error(libc::EINVAL)
}

/// Whether a `connect` goes on in the background.
#[cfg(feature = "net")]
pub(crate) fn is_connecting(error: &Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINPROGRESS | libc::EINTR))
}

/// Whether `accept` has passed on the error of one new connection, as Linux does. See accept(2).
#[cfg(feature = "net")]
pub(crate) fn is_network_error(error: &Error) -> bool {
    use libc::{EHOSTDOWN, EHOSTUNREACH, ENETDOWN, ENETUNREACH, ENOPROTOOPT, EOPNOTSUPP, EPROTO};
    match error.raw_os_error() {
        Some(
            ENETDOWN | ENETUNREACH | EHOSTDOWN | EHOSTUNREACH | EPROTO | ENOPROTOOPT | EOPNOTSUPP,
        ) => true,
        // A firewall's rule, and what the manual has seen on various kernels.
        Some(libc::EPERM | libc::ETIMEDOUT | libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT) => true,
        #[cfg(any(target_os = "linux", target_os = "android"))]
        Some(libc::ENONET | libc::ENOSR) => true,
        _ => false,
    }
}
