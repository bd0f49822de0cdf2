//! Descriptors that a forked child does not inherit.
//!
//! They are closed as the child begins, before the program can close them or reuse their numbers. So
//! the child holds no pipe open, and never touches a number that is not the crate's any more.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::generation::Process;
use super::global::{Global, GlobalGuard};
use crate::sys::unix::{errors, fd};

/// Their numbers, each with whether a fork copies it.
pub(super) type Numbers = HashMap<RawFd, bool>;

/// A fork leaves a kqueue out. By the time of our handler, another may have used its number.
const QUEUES_ARE_COPIED: bool =
    cfg!(any(target_os = "linux", target_os = "android", target_os = "illumos"));

/// It is locked while one is opened or closed, so that no fork comes in between.
static OPEN: Global<Option<Numbers>> = Global::per_process();

pub(super) fn lock() -> GlobalGuard<Option<Numbers>> {
    OPEN.lock()
}

/// Runs `action`, which starts a command or makes a socket that is no [`PrivateFd`]. On macOS it overlaps
/// no other such action, and the opening of no `PrivateFd`. That system sets close-on-exec on a new pipe or
/// socket in a second step, and a command that started between the two would keep it open.
pub(crate) fn with_close_on_exec_lock<R>(action: impl FnOnce() -> R) -> R {
    let _lock = cfg!(any(target_vendor = "apple", anyevent_portable)).then(lock);
    action()
}

/// Whether this number is that of a [`PrivateFd`].
pub(crate) fn is_private(number: RawFd) -> bool {
    lock().as_ref().is_some_and(|open| open.contains_key(&number))
}

/// For a new child, before its generation advances.
pub(super) fn close_all() {
    OPEN.try_lock().inspect(|numbers| close(numbers));
}

/// For a new child, where their owners count as inherited before any is used again.
pub(super) fn close(numbers: &Option<Numbers>) {
    let Some(numbers) = numbers else { return };
    for (&number, &is_copied) in numbers {
        if is_copied {
            // SAFETY: an inherited owner never uses its number.
            unsafe { libc::close(number) };
        }
    }
}

/// A descriptor of this process alone. In a forked child, calls on it fail with `EBADF`.
///
/// It is never 0, 1 or 2, which programs write to and replace even if they have closed them.
#[derive(Debug)]
pub(crate) struct PrivateFd(AtomicU64);

impl PrivateFd {
    /// Takes the descriptor that `open` makes, which must not block.
    pub(crate) fn open<T: Into<OwnedFd>, E: Into<io::Error>>(
        open: impl FnOnce() -> Result<T, E>,
    ) -> io::Result<Self> {
        Self::list(open, true)
    }

    /// As `open`, for what is a kqueue on the systems that have those.
    pub(crate) fn open_queue<E: Into<io::Error>>(
        open: impl FnOnce() -> Result<OwnedFd, E>,
    ) -> io::Result<Self> {
        Self::list(open, QUEUES_ARE_COPIED)
    }

    fn list<T: Into<OwnedFd>, E: Into<io::Error>>(
        open: impl FnOnce() -> Result<T, E>,
        is_copied: bool,
    ) -> io::Result<Self> {
        let mut numbers = lock();
        Self::insert(&mut numbers, open().map_err(Into::into)?.into(), is_copied)
    }

    fn insert(numbers: &mut Option<Numbers>, fd: OwnedFd, is_copied: bool) -> io::Result<Self> {
        let fd = if fd.as_raw_fd() > 2 { fd } else { fd::duplicate(fd.as_raw_fd(), 3)? };
        numbers.get_or_insert_default().insert(fd.as_raw_fd(), is_copied);
        Ok(Self(AtomicU64::new(u64::from(Process::current().0) << 32 | fd.into_raw_fd() as u64)))
    }

    /// One that holds no descriptor, until it is [replaced](Self::replace).
    pub(crate) fn unopened() -> Self {
        Self(AtomicU64::new(u64::MAX))
    }

    /// The reading and the writing end of a new pipe.
    pub(crate) fn pipe() -> io::Result<(Self, Self)> {
        let mut numbers = lock();
        let (reader, writer) = io::pipe()?;
        let [reader, writer] =
            [reader.into(), writer.into()].map(|end| Self::insert(&mut numbers, end, true));
        // If one end has failed, dropping the other takes the lock.
        drop(numbers);
        Ok((reader?, writer?))
    }

    /// Takes a descriptor that a fork may have copied already.
    pub(crate) fn adopt(fd: impl Into<OwnedFd>) -> io::Result<Self> {
        Self::open(|| io::Result::Ok(fd))
    }

    /// Takes a duplicate of a poller's descriptor.
    pub(crate) fn of_poller(poller: OwnedFd) -> io::Result<Self> {
        Self::open_queue(|| io::Result::Ok(poller))
    }

    /// `None` in a forked child. Async-signal-safe.
    #[inline]
    pub(crate) fn number(&self) -> Option<RawFd> {
        let both = self.0.load(SeqCst);
        (!Process((both >> 32) as u32).has_forked()).then_some(both as u32 as RawFd)
    }

    /// In a forked child, one that no descriptor has.
    #[inline]
    pub(crate) fn raw(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }

    /// False in a forked child.
    pub(crate) fn is_open(&self) -> bool {
        self.number().is_some()
    }

    /// Makes this refer to what `new` does. If it is open it keeps its number, which may be borrowed.
    /// One thread at a time may call this.
    pub(crate) fn replace(&self, new: Self) -> io::Result<()> {
        let Some(number) = self.number() else {
            self.0.store(std::mem::ManuallyDrop::new(new).0.load(SeqCst), SeqCst);
            return Ok(());
        };
        // SAFETY: the number is ours, and stays an open descriptor of the same sort throughout.
        if unsafe { libc::dup2(new.as_raw_fd(), number) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(rustix::io::fcntl_setfd(self, rustix::io::FdFlags::CLOEXEC)?)
    }

    /// Makes it an ordinary descriptor, for the program.
    pub(crate) fn into_owned(self) -> io::Result<OwnedFd> {
        std::mem::ManuallyDrop::new(self).delist(&mut lock()).ok_or_else(errors::bad_descriptor)
    }

    /// `self` must not be used afterwards.
    fn delist(&self, numbers: &mut Option<Numbers>) -> Option<OwnedFd> {
        let number = numbers.as_mut()?.remove_entry(&self.number()?)?.0;
        // SAFETY: a number is listed only while it is open, and this was its one owner.
        Some(unsafe { OwnedFd::from_raw_fd(number) })
    }
}

impl Drop for PrivateFd {
    fn drop(&mut self) {
        let mut numbers = lock();
        drop(self.delist(&mut numbers));
    }
}

impl AsFd for PrivateFd {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the number stays open for as long as `self`. `ABS` is one that nothing can have.
        self.number().map_or(rustix::fs::ABS, |number| unsafe { BorrowedFd::borrow_raw(number) })
    }
}

impl AsRawFd for PrivateFd {
    #[inline]
    fn as_raw_fd(&self) -> RawFd {
        self.raw()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Write, pipe};
    use std::os::fd::{AsRawFd, IntoRawFd};

    #[test]
    fn a_number_that_a_fork_leaves_out_is_not_closed() {
        let ((copied, mut to_copied), (other, mut to_other)) = (pipe().unwrap(), pipe().unwrap());
        super::close(&Some([(copied.into_raw_fd(), true), (other.as_raw_fd(), false)].into()));
        assert!(to_copied.write(b"x").is_err() && to_other.write(b"x").is_ok());
    }
}
