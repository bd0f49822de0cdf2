//! Calls on open descriptors.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::io::Errno;
use rustix::net::{SendFlags, Shutdown};
use rustix::process::{Resource, getrlimit};

#[cfg(not(target_vendor = "apple"))]
const NO_SIGPIPE: SendFlags = SendFlags::NOSIGNAL;
#[cfg(target_vendor = "apple")]
const NO_SIGPIPE: SendFlags = SendFlags::empty();

pub(crate) fn set_nonblocking(fd: impl AsFd, nonblocking: bool) -> io::Result<()> {
    let mut flags = fcntl_getfl(&fd)?;
    flags.set(OFlags::NONBLOCK, nonblocking);
    Ok(fcntl_setfl(&fd, flags)?)
}

pub(crate) fn read(fd: impl AsFd, buffer: &mut [u8]) -> io::Result<usize> {
    Ok(rustix::io::read(fd, buffer)?)
}

/// Reads into the spare capacity of `buffer`.
pub(crate) fn read_more(fd: impl AsFd, buffer: &mut Vec<u8>) -> io::Result<usize> {
    Ok(rustix::io::read(fd, rustix::buffer::spare_capacity(buffer))?)
}

pub(crate) fn write(fd: impl AsFd, bytes: &[u8]) -> io::Result<usize> {
    Ok(rustix::io::write(fd, bytes)?)
}

/// Writes to a socket without raising `SIGPIPE`. `None` means that it is no socket.
pub(crate) fn send(fd: impl AsFd, bytes: &[u8]) -> Option<io::Result<usize>> {
    match rustix::net::send(fd, bytes, NO_SIGPIPE) {
        Err(Errno::NOTSOCK) => None,
        result => Some(result.map_err(Into::into)),
    }
}

/// Shuts down the sending side, if this is a socket that is still connected.
pub(crate) fn shut_down_writes(fd: impl AsFd) -> io::Result<()> {
    match rustix::net::shutdown(fd, Shutdown::Write) {
        Ok(()) | Err(Errno::NOTSOCK | Errno::NOTCONN) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Whether every reading end of a pipe has been closed.
pub(crate) fn is_broken_pipe(pipe: impl AsFd) -> bool {
    let mut polled = [PollFd::new(&pipe, PollFlags::OUT)];
    poll(&mut polled, Some(&Timespec::default())).is_ok()
        && polled[0].revents().intersects(PollFlags::ERR | PollFlags::HUP)
}

/// A close-on-exec duplicate, with the lowest free number from `lowest` on.
pub(crate) fn duplicate(number: RawFd, lowest: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call takes only numbers, and leaves the original as it is.
    match unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, lowest) } {
        -1 => match io::Error::last_os_error() {
            error if error.raw_os_error() == Some(libc::EINVAL) => Err(io::Error::new(
                error.kind(),
                "a descriptor's number is past the limit (`ulimit -n`)",
            )),
            error => Err(error),
        },
        // SAFETY: the descriptor is new, so nothing else owns it.
        copy => Ok(unsafe { OwnedFd::from_raw_fd(copy) }),
    }
}

/// Makes the number of `old` refer to `new`, so that borrowers of `old` need not be told.
pub(super) fn swap_behind(old: &OwnedFd, new: impl AsFd) -> io::Result<()> {
    // SAFETY: `old` is ours, and stays an open descriptor of the same sort throughout.
    if unsafe { libc::dup2(new.as_fd().as_raw_fd(), old.as_raw_fd()) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(rustix::io::fcntl_setfd(old, rustix::io::FdFlags::CLOEXEC)?)
}

/// # Safety
///
/// Nothing may use or drop an owner of a closed descriptor afterwards.
pub(crate) unsafe fn close_all_except(keep: &[RawFd]) {
    let mut first = Some(0);
    while let Some(from) = first {
        let kept = keep.iter().copied().filter(|&fd| fd >= from).min();
        if kept != Some(from) {
            // SAFETY: the caller vouches for every descriptor that is not kept.
            unsafe { close_range(from, kept.map_or(RawFd::MAX, |kept| kept - 1), false) };
        }
        first = kept.and_then(|kept| kept.checked_add(1));
    }
}

/// Has `exec` close every descriptor from `first` on. Async-signal-safe.
pub(super) fn hide_from_exec(first: RawFd) {
    // SAFETY: nothing is closed before the `exec`.
    unsafe { close_range(first, RawFd::MAX, true) };
}

/// # Safety
///
/// Unless `on_exec`, as for [`close_all_except`].
unsafe fn close_range(first: RawFd, last: RawFd, on_exec: bool) {
    #[cfg(all(target_os = "linux", not(anyevent_portable)))]
    {
        let flags = if on_exec { libc::CLOSE_RANGE_CLOEXEC } else { 0 };
        // SAFETY: the call takes only numbers, and the caller vouches for their effect.
        if unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) } == 0 {
            return;
        }
    }
    // Where there is no limit, this is as many as Linux allows by default.
    let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
    for fd in first..=last.min(limit.unwrap_or(1 << 20)) {
        // SAFETY: as above. A number that is not open merely fails.
        unsafe {
            if on_exec { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) } else { libc::close(fd) }
        };
    }
}
