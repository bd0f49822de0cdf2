//! A descriptor that any thread, or a signal handler, can make readable.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::task::Wake;

/// An eventfd on Linux, and a pipe elsewhere.
#[derive(Debug)]
pub(crate) struct Notifier {
    reader: OwnedFd,
    writer: Option<OwnedFd>,
}

impl Notifier {
    #[cfg(all(target_os = "linux", not(anyevent_portable)))]
    pub(crate) fn new() -> io::Result<Self> {
        use rustix::event::{EventfdFlags, eventfd};
        let reader = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { reader, writer: None })
    }

    #[cfg(not(all(target_os = "linux", not(anyevent_portable))))]
    pub(crate) fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&reader, true)?;
        rustix::io::ioctl_fionbio(&writer, true)?;
        Ok(Self { reader: reader.into(), writer: Some(writer.into()) })
    }

    /// The descriptor to give to [`notify`].
    pub(crate) fn write_fd(&self) -> RawFd {
        self.writer.as_ref().unwrap_or(&self.reader).as_raw_fd()
    }

    pub(crate) fn notify(&self) {
        notify(self.write_fd());
    }

    pub(crate) fn clear(&self) {
        let mut sink = [0; 256];
        while rustix::io::read(&self.reader, &mut sink) == Ok(sink.len()) {}
    }

    /// Stops sharing the notifier with the parent after a fork. The descriptor numbers stay.
    pub(crate) fn renew(&self) -> io::Result<()> {
        let new = Self::new()?;
        if let (Some(old), Some(new)) = (&self.writer, &new.writer) {
            super::fd::swap_behind(old, new)?;
        }
        super::fd::swap_behind(&self.reader, &new.reader)
    }
}

/// Makes the notifier of `write_fd`, which the caller keeps open, readable. Async-signal-safe.
pub(crate) fn notify(write_fd: RawFd) {
    // The code that a signal interrupted may be about to read `errno`.
    let saved = errno::errno();
    // A write can fail only because the notifier is full, and so is readable already.
    // SAFETY: the buffer holds the eight bytes that are written.
    unsafe { libc::write(write_fd, 1_u64.to_ne_bytes().as_ptr().cast(), 8) };
    errno::set_errno(saved);
}

impl AsFd for Notifier {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }
}

impl Wake for Notifier {
    fn wake(self: Arc<Self>) {
        self.notify();
    }
}
