//! Writes that fail with `EPIPE` and raise no `SIGPIPE`, whatever its disposition is.

use std::os::fd::{AsFd, BorrowedFd};

use imp::suppressed;
use rustix::io::Errno;
use rustix::net::SendFlags;

pub(super) fn send(socket: BorrowedFd<'_>, bytes: &[u8]) -> rustix::io::Result<usize> {
    // rustix lacks this flag for Apple's systems.
    rustix::net::send(socket, bytes, SendFlags::from_bits_retain(libc::MSG_NOSIGNAL as u32))
}

pub(super) fn write(fd: BorrowedFd<'_>, bytes: &[u8]) -> rustix::io::Result<usize> {
    let write = || rustix::io::write(fd, bytes);
    suppressed(fd, write, |result| *result == Err(Errno::PIPE)).unwrap_or(Err(Errno::PIPE))
}

/// Runs `print`, which writes to standard error and fails if that is a broken pipe.
pub(crate) fn on_stderr<E>(print: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
    suppressed(std::io::stderr().as_fd(), print, Result::is_err).unwrap_or(Ok(()))
}

/// The signal goes to the thread that writes, which can block it and take it back.
#[cfg(not(target_vendor = "apple"))]
mod imp {
    use std::os::fd::BorrowedFd;
    use std::{mem, ptr};

    /// Runs `write`, which writes to the descriptor. `is_broken` says if that has raised the signal.
    pub(super) fn suppressed<R>(
        _: BorrowedFd<'_>,
        write: impl FnOnce() -> R,
        is_broken: fn(&R) -> bool,
    ) -> Option<R> {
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
            if is_broken(&result) {
                take_pending(&pipe);
            }
            // SAFETY: the set is valid, and a null pointer is allowed.
            unsafe { libc::pthread_sigmask(libc::SIG_UNBLOCK, &pipe, ptr::null_mut()) };
        }
        Some(result)
    }

    #[cfg(not(target_os = "openbsd"))]
    fn take_pending(pipe: &libc::sigset_t) {
        // SAFETY: the set is valid, all zeroes is a timeout, and a null pointer is allowed.
        unsafe { libc::sigtimedwait(pipe, ptr::null_mut(), &mem::zeroed()) };
    }

    /// There is no `sigtimedwait`.
    #[cfg(target_os = "openbsd")]
    fn take_pending(pipe: &libc::sigset_t) {
        let mut pending = 0;
        // SAFETY: both sets are valid, and the calls only fill in the other arguments.
        unsafe {
            if libc::sigpending(&mut pending) == 0
                && libc::sigismember(&pending, libc::SIGPIPE) == 1
            {
                libc::sigwait(pipe, &mut 0);
            }
        }
    }
}

/// The signal goes to the whole process, unless the open file is marked.
#[cfg(target_vendor = "apple")]
mod imp {
    use std::os::fd::{AsRawFd, BorrowedFd};

    const F_SETNOSIGPIPE: libc::c_int = 73;
    const F_GETNOSIGPIPE: libc::c_int = 74;

    /// Returns `None`, and does not write, for a socket that is disconnected. That refuses the mark.
    pub(super) fn suppressed<R>(
        fd: BorrowedFd<'_>,
        write: impl FnOnce() -> R,
        _: fn(&R) -> bool,
    ) -> Option<R> {
        // SAFETY: the requests take only numbers.
        let control =
            |request, value: libc::c_int| unsafe { libc::fcntl(fd.as_raw_fd(), request, value) };
        let was_clear = control(F_GETNOSIGPIPE, 0) == 0;
        if was_clear && control(F_SETNOSIGPIPE, 1) != 0 {
            return None;
        }
        let result = write();
        // Other processes may share the open file.
        was_clear.then(|| control(F_SETNOSIGPIPE, 0));
        Some(result)
    }
}
