//! Calls on open descriptors.

use std::io;
use std::mem::ManuallyDrop;
pub(crate) use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::os::fd::{AsRawFd, FromRawFd};
/// The stream of a [`socket_pair`].
pub(crate) use std::os::unix::net::UnixStream as LocalStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, OFlags, fcntl_getfl, fcntl_setfl};
use rustix::io::Errno;
use rustix::net::Shutdown;
use rustix::process::{Resource, getrlimit};

/// A socket that is not the program's yet.
#[cfg(feature = "net")]
pub(crate) use super::fork::PrivateFd as PrivateSocket;
use super::fork::PrivateFd;
#[cfg(feature = "net")]
pub(crate) use super::fork::with_close_on_exec_lock;
use super::{poller, sigpipe};

/// Whether `SO_REUSEADDR` only lets a server have its port back at once after a restart.
#[cfg(feature = "net")]
pub(crate) const REUSES_ADDRESSES: bool = true;

/// Whether a Unix socket's path that begins with a NUL is an abstract name, in which every byte counts.
#[cfg(feature = "net")]
pub(crate) const HAS_ABSTRACT_NAMES: bool = cfg!(any(target_os = "linux", target_os = "android"));

/// Has a wrapper lend the descriptor of one of its fields.
macro_rules! lend_descriptor {
    ([$($generics:tt)*] $wrapper:ty, $($field:tt).+) => {
        impl<$($generics)*> std::os::fd::AsFd for $wrapper {
            fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
                self.$($field).+.as_fd()
            }
        }
    };
}
pub(crate) use lend_descriptor;

#[inline]
pub(crate) fn number(fd: &impl AsFd) -> RawFd {
    fd.as_fd().as_raw_fd()
}

#[cfg(feature = "net")]
pub(crate) fn try_clone(fd: &impl AsFd) -> io::Result<OwnedFd> {
    fd.as_fd().try_clone_to_owned()
}

#[cfg(feature = "test-util")]
pub(crate) fn socket_pair() -> io::Result<(LocalStream, LocalStream)> {
    LocalStream::pair()
}

pub(crate) fn set_nonblocking(fd: impl AsFd, nonblocking: bool) -> io::Result<()> {
    let mut flags = fcntl_getfl(&fd)?;
    flags.set(OFlags::NONBLOCK, nonblocking);
    Ok(fcntl_setfl(&fd, flags)?)
}

/// Reads, with the same end for every sort of file: zero bytes. Call [`check_writer`] first.
pub(crate) fn read(fd: impl AsFd, buffer: &mut [u8]) -> io::Result<usize> {
    match rustix::io::read(&fd, buffer) {
        Err(Errno::IO) if is_pty_master(fd.as_fd()) => Ok(0),
        result => Ok(result?),
    }
}

/// Fails as `WouldBlock` for a FIFO until a writer has written or left, because before its first writer
/// it reads as if it had ended. It clears `may_lack_one` once there is no need to ask again.
///
/// It must come before the read, since on macOS a read takes away the sign that a writer has left.
pub(crate) fn check_writer(fd: impl AsFd, may_lack_one: &AtomicBool) -> io::Result<()> {
    if may_lack_one.load(Relaxed)
        && is_fifo(&fd)
        && fcntl_getfl(&fd)? & OFlags::RWMODE != OFlags::WRONLY
        && poller::ready_now(number(&fd), poller::READ) == 0
    {
        return Err(Errno::AGAIN.into());
    }
    may_lack_one.store(false, Relaxed);
    Ok(())
}

pub(super) fn is_fifo(fd: impl AsFd) -> bool {
    rustix::fs::fstat(fd).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_fifo())
}

/// Linux fails its reads once the other side has been closed.
fn is_pty_master(_fd: BorrowedFd<'_>) -> bool {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    {
        // `TIOCGPTN`, which the libc crate lacks for Android.
        let request = rustix::ioctl::opcode::read::<u32>(b'T', 0x30);
        // SAFETY: the request writes one number, and only a master knows it.
        unsafe { libc::ioctl(_fd.as_raw_fd(), request as _, &mut 0_u32) == 0 }
    }
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    false
}

/// Which of `asked` hold at this moment, along with any hang-up or error.
pub(super) fn state_of(fd: impl AsFd, asked: PollFlags) -> io::Result<PollFlags> {
    let mut polled = [PollFd::new(&fd, asked)];
    rustix::io::retry_on_intr(|| poll(&mut polled, Some(&Timespec::default())))?;
    Ok(polled[0].revents())
}

/// Blocks until a pipe has ended, and closes it.
pub(crate) fn read_to_end(fd: impl AsFd, bytes: &mut Vec<u8>) -> io::Result<()> {
    loop {
        bytes.try_reserve(4096)?;
        match read_more(&fd, bytes) {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
    }
}

/// Reads into the spare capacity of `buffer`.
pub(super) fn read_more(fd: impl AsFd, buffer: &mut Vec<u8>) -> io::Result<usize> {
    Ok(rustix::io::read(fd, rustix::buffer::spare_capacity(buffer))?)
}

/// Writes without raising `SIGPIPE`. That is cheaper on a socket, so `is_socket` is cleared if it is none.
pub(crate) fn write(fd: impl AsFd, bytes: &[u8], is_socket: &mut bool) -> io::Result<usize> {
    if *is_socket {
        match sigpipe::send(fd.as_fd(), bytes) {
            Err(Errno::NOTSOCK) => *is_socket = false,
            result => return Ok(result?),
        }
    }
    Ok(sigpipe::write(fd.as_fd(), bytes)?)
}

/// Gives the reader its end, if this is a socket that is still connected or the writing end of a pipe.
pub(crate) fn shut_down_writes(fd: impl AsFd) -> io::Result<()> {
    match rustix::net::shutdown(&fd, Shutdown::Write) {
        Err(Errno::NOTSOCK)
            if is_fifo(&fd) && fcntl_getfl(&fd)? & OFlags::RWMODE == OFlags::WRONLY =>
        {
            replace_with_broken_pipe(fd.as_fd())
        }
        Ok(()) | Err(Errno::NOTSOCK | Errno::NOTCONN) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Only a close ends a pipe, but the descriptor's owner still needs its number. So that number becomes a
/// pipe without a reader, and later writes fail as they do on a socket that is shut down.
fn replace_with_broken_pipe(fd: BorrowedFd<'_>) -> io::Result<()> {
    let (flags, (_, broken)) = (rustix::io::fcntl_getfd(fd)?, PrivateFd::pipe()?);
    // SAFETY: the number stays open, and stays its owner's. It is never dropped here.
    let mut number = ManuallyDrop::new(unsafe { OwnedFd::from_raw_fd(fd.as_raw_fd()) });
    rustix::io::retry_on_intr(|| rustix::io::dup2(&broken, &mut number))?;
    Ok(rustix::io::fcntl_setfd(fd, flags)?)
}

/// Whether a listening socket has been shut down.
#[cfg(feature = "net")]
pub(crate) fn has_hung_up(socket: impl AsFd) -> bool {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let asked = PollFlags::RDHUP;
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let asked = PollFlags::IN;
    state_of(socket, asked).is_ok_and(|state| !(state - PollFlags::IN).is_empty())
}

/// Whether `exec` would close this descriptor. It fails if that is not open.
pub(super) fn closes_on_exec(number: RawFd) -> io::Result<bool> {
    // SAFETY: the call takes only numbers, and changes nothing.
    match unsafe { libc::fcntl(number, libc::F_GETFD) } {
        -1 => Err(io::Error::last_os_error()),
        flags => Ok(flags & libc::FD_CLOEXEC != 0),
    }
}

/// Takes those of the numbers 0 to 2 that are free, so that what is opened meanwhile does not get them.
#[cfg(feature = "tokio")]
pub(crate) fn occupy_standard_numbers() -> Vec<std::fs::File> {
    let mut files = Vec::new();
    for number in 0..3 {
        if closes_on_exec(number).is_err()
            && let Ok(file) = std::fs::File::open("/dev/null")
        {
            files.push(file);
        }
    }
    files
}

/// A close-on-exec duplicate, with the lowest free number from `lowest` on.
pub(super) fn duplicate(number: RawFd, lowest: RawFd) -> io::Result<OwnedFd> {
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
