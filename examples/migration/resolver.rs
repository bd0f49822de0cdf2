//! A thin binding of `getaddrinfo_a`, which calls back on a thread of the C library's.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::net::Ipv4Addr;
use std::{io, mem, ptr};

const GAI_NOWAIT: c_int = 1;

/// `struct gaicb`.
#[repr(C)]
struct Request {
    name: *const c_char,
    service: *const c_char,
    hints: *const libc::addrinfo,
    result: *mut libc::addrinfo,
    reserved: [c_int; 6],
}

/// `struct sigevent` for `SIGEV_THREAD`, whose fields the libc crate leaves out.
#[repr(C)]
struct Notification {
    argument: *mut c_void,
    signal: c_int,
    how: c_int,
    function: extern "C" fn(*mut c_void),
    reserved: [usize; 12],
}

#[link(name = "anl")]
unsafe extern "C" {
    fn getaddrinfo_a(
        mode: c_int,
        list: *mut *mut Request,
        count: c_int,
        how: *mut Notification,
    ) -> c_int;
    fn gai_error(request: *mut Request) -> c_int;
}

struct Pending {
    request: Request,
    name: CString,
    hints: libc::addrinfo,
    callback: Box<dyn FnOnce(io::Result<Ipv4Addr>) + Send>,
}

pub fn look_up(name: &str, callback: impl FnOnce(io::Result<Ipv4Addr>) + Send + 'static) {
    let name = match CString::new(name) {
        Ok(name) => name,
        Err(error) => return callback(Err(error.into())),
    };
    // SAFETY: all zeroes is valid for both C structures. The box stays in place until `finished`
    // takes it back, or until here if the request is refused.
    unsafe {
        let (request, hints) =
            (mem::zeroed(), libc::addrinfo { ai_family: libc::AF_INET, ..mem::zeroed() });
        let pending =
            Box::into_raw(Box::new(Pending { request, name, hints, callback: Box::new(callback) }));
        (*pending).request.name = (*pending).name.as_ptr();
        (*pending).request.hints = &raw const (*pending).hints;
        let (argument, how) = (pending.cast(), libc::SIGEV_THREAD);
        let mut notification =
            Notification { argument, signal: 0, how, function: finished, reserved: [0; 12] };
        let mut list = [ptr::addr_of_mut!((*pending).request)];
        match getaddrinfo_a(GAI_NOWAIT, list.as_mut_ptr(), 1, &mut notification) {
            0 => {}
            code => (Box::from_raw(pending).callback)(Err(error(code))),
        }
    }
}

extern "C" fn finished(pending: *mut c_void) {
    // SAFETY: this is the box from `look_up`, which the library has done with. A success has at least
    // one address, of the family that the hints ask for.
    unsafe {
        let mut pending = Box::from_raw(pending.cast::<Pending>());
        let result = match gai_error(&mut pending.request) {
            0 => {
                let address = *(*pending.request.result).ai_addr.cast::<libc::sockaddr_in>();
                libc::freeaddrinfo(pending.request.result);
                Ok(u32::from_be(address.sin_addr.s_addr).into())
            }
            code => Err(error(code)),
        };
        (pending.callback)(result);
    }
}

fn error(code: c_int) -> io::Error {
    // SAFETY: it returns a static string for any code.
    io::Error::other(unsafe { CStr::from_ptr(libc::gai_strerror(code)) }.to_string_lossy())
}
