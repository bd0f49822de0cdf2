//! The system's names for ports.

use std::ffi::CString;
use std::{io, mem};

use windows_sys::Win32::Networking::WinSock::{WSACleanup, WSAStartup, getservbyname};

/// The TCP port of a service, such as `http`. It may block.
pub(crate) fn port(name: &str) -> io::Result<u16> {
    let name = CString::new(name)?;
    // SAFETY: all zeroes is a valid `WSADATA`, and both texts end in a NUL. The entry is this thread's
    // own, and is read before the next call.
    let port = unsafe {
        match WSAStartup(0x202, &mut mem::zeroed()) {
            0 => {}
            code => return Err(io::Error::from_raw_os_error(code)),
        }
        let entry = getservbyname(name.as_ptr().cast(), c"tcp".as_ptr().cast());
        let port = entry.as_ref().map(|entry| u16::from_be(entry.s_port as u16));
        WSACleanup();
        port
    };
    port.ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, "there is no such service"))
}
