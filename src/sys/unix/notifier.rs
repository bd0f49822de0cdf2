//! A descriptor that any thread, or a signal handler, can make readable.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::task::Wake;

use super::fork::PrivateFd;

/// An eventfd on Linux, and a pipe elsewhere.
#[derive(Debug)]
pub(crate) struct Notifier {
    reader: PrivateFd,
    writer: Option<PrivateFd>,
}

impl Notifier {
    #[cfg(all(target_os = "linux", not(anyevent_portable)))]
    pub(crate) fn new() -> io::Result<Self> {
        use rustix::event::{EventfdFlags, eventfd};
        let reader =
            PrivateFd::open(|| eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK))?;
        Ok(Self { reader, writer: None })
    }

    #[cfg(not(all(target_os = "linux", not(anyevent_portable))))]
    pub(crate) fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&reader, true)?;
        rustix::io::ioctl_fionbio(&writer, true)?;
        Ok(Self { reader: PrivateFd::adopt(reader)?, writer: Some(PrivateFd::adopt(writer)?) })
    }

    /// Makes it readable, unless it awaits renewal. Async-signal-safe.
    pub(crate) fn notify(&self) {
        let Some(number) = self.writer.as_ref().unwrap_or(&self.reader).number() else { return };
        // The code that a signal interrupted may be about to read `errno`.
        let saved = errno::errno();
        // A write can fail only because the notifier is full, and so is readable already.
        // SAFETY: the buffer holds the eight bytes that are written.
        unsafe { libc::write(number, 1_u64.to_ne_bytes().as_ptr().cast(), 8) };
        errno::set_errno(saved);
    }

    /// epoll needs no such call, because it watches the notifier edge-triggered.
    #[cfg(any(anyevent_portable, not(target_os = "linux")))]
    pub(crate) fn clear(&self) {
        let mut sink = [0; 256];
        while rustix::io::read(&self.reader, &mut sink) == Ok(sink.len()) {}
    }

    /// Opens it again, if a fork has closed it.
    pub(crate) fn renew(&self) -> io::Result<()> {
        if self.reader.is_open() {
            return Ok(());
        }
        let Self { reader, writer } = Self::new()?;
        self.writer.iter().zip(writer).try_for_each(|(old, new)| old.replace(new))?;
        self.reader.replace(reader)
    }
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
