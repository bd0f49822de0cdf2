//! The system's names for ports.

use std::ffi::CString;
use std::{io, mem, ptr};

/// The TCP port of a service, such as `http`. It may block.
pub(crate) fn port(name: &str) -> io::Result<u16> {
    let (text, mut found) = (CString::new(name)?, ptr::null_mut());
    // SAFETY: all zeroes is a valid `addrinfo`. A call that succeeds gives one entry at least, with an
    // address of the family asked for. That is read before the list is freed.
    unsafe {
        let mut hints: libc::addrinfo = mem::zeroed();
        (hints.ai_family, hints.ai_socktype) = (libc::AF_INET, libc::SOCK_STREAM);
        match libc::getaddrinfo(ptr::null(), text.as_ptr(), &hints, &mut found) {
            0 => {}
            libc::EAI_SYSTEM => return Err(io::Error::last_os_error()),
            _ => return Err(io::Error::new(io::ErrorKind::NotFound, "there is no such service")),
        }
        let port = (*found).ai_addr.cast::<libc::sockaddr_in>().read_unaligned().sin_port;
        libc::freeaddrinfo(found);
        Ok(u16::from_be(port))
    }
}
