//! Writes that fail with `EPIPE` and raise no `SIGPIPE`, whatever its disposition is.

pub(super) use imp::send;
pub(crate) use imp::suppressed;

/// The signal goes to the thread that writes, which can block it and take it back.
#[cfg(not(target_vendor = "apple"))]
mod imp {
    use std::os::fd::BorrowedFd;
    use std::{mem, ptr};

    use rustix::net::SendFlags;

    /// Runs `write`, which writes to the descriptor, and fails if that has raised the signal.
    pub(crate) fn suppressed<T, E>(
        _: BorrowedFd<'_>,
        write: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        // SAFETY: all zeroes is a valid set, and the calls only fill the two in.
        let (pipe, was_blocked) = unsafe {
            let (mut pipe, mut before) = (mem::zeroed(), mem::zeroed());
            libc::sigemptyset(&mut pipe);
            libc::sigaddset(&mut pipe, libc::SIGPIPE);
            libc::pthread_sigmask(libc::SIG_BLOCK, &pipe, &mut before);
            (pipe, libc::sigismember(&before, libc::SIGPIPE) == 1)
        };
        let result = write();
        if !was_blocked {
            // SAFETY: the set is valid, all zeroes is a timeout, and null pointers are allowed.
            unsafe {
                if result.is_err() {
                    libc::sigtimedwait(&pipe, ptr::null_mut(), &mem::zeroed());
                }
                libc::pthread_sigmask(libc::SIG_UNBLOCK, &pipe, ptr::null_mut());
            }
        }
        result
    }

    pub(in crate::sys) fn send(socket: BorrowedFd<'_>, bytes: &[u8]) -> rustix::io::Result<usize> {
        rustix::net::send(socket, bytes, SendFlags::NOSIGNAL)
    }
}

/// The signal goes to the whole process, unless the open file is marked.
#[cfg(target_vendor = "apple")]
mod imp {
    use std::os::fd::{AsRawFd, BorrowedFd};

    use rustix::net::SendFlags;

    const F_SETNOSIGPIPE: libc::c_int = 73;
    const F_GETNOSIGPIPE: libc::c_int = 74;

    pub(crate) fn suppressed<T, E>(
        fd: BorrowedFd<'_>,
        write: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        // SAFETY: the requests take only numbers.
        let control =
            |request, value: libc::c_int| unsafe { libc::fcntl(fd.as_raw_fd(), request, value) };
        let was_clear = control(F_GETNOSIGPIPE, 0) == 0 && control(F_SETNOSIGPIPE, 1) == 0;
        let result = write();
        // Other processes may share the open file.
        was_clear.then(|| control(F_SETNOSIGPIPE, 0));
        result
    }

    pub(in crate::sys) fn send(socket: BorrowedFd<'_>, bytes: &[u8]) -> rustix::io::Result<usize> {
        suppressed(socket, || rustix::net::send(socket, bytes, SendFlags::empty()))
    }
}
