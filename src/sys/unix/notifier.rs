//! What any thread, or a signal handler, uses to end a loop's sleep.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Wake;
use std::time::Duration;

use super::flag::Flag;
use super::fork::PrivateFd;
use crate::sys::clock::{self, LONGEST, NOW};

const IS_EVENTFD: bool = cfg!(all(target_os = "linux", not(anyevent_portable)));

/// An eventfd on Linux, and a pipe elsewhere. Until its loop opens a poller, it is only a flag.
#[derive(Debug)]
pub(crate) struct Notifier {
    reader: PrivateFd,
    writer: Option<PrivateFd>,
    flag: Flag,
    is_polled: AtomicBool,
}

impl Notifier {
    /// Whether a signal handler may notify it before it is polled.
    pub(crate) const IS_ALWAYS_SIGNAL_SAFE: bool = Flag::IS_SIGNAL_SAFE;

    #[cfg(all(not(anyevent_loom), any(anyevent_portable, not(target_os = "linux"))))]
    pub(super) fn new() -> io::Result<Self> {
        let (reader, writer) = open()?;
        Ok(Self { reader, writer, flag: Flag::default(), is_polled: AtomicBool::new(true) })
    }

    pub(super) fn unopened() -> Arc<Self> {
        let (reader, writer) = (PrivateFd::unopened(), (!IS_EVENTFD).then(PrivateFd::unopened));
        Arc::new(Self { reader, writer, flag: Flag::default(), is_polled: AtomicBool::new(false) })
    }

    /// Ends the present sleep, or the next. Async-signal-safe once it is polled.
    pub(crate) fn notify(&self) {
        // The code that a signal interrupted may be about to read `errno`.
        let saved = errno::errno();
        if !self.is_polled() {
            self.flag.raise();
        }
        // A loop that has yet to open it takes a turn when it does.
        if let Some(number) = self.writer.as_ref().unwrap_or(&self.reader).number() {
            // A write can fail only because the notifier is full, and so is readable already.
            // SAFETY: the buffer holds the eight bytes that are written.
            unsafe { libc::write(number, 1_u64.to_ne_bytes().as_ptr().cast(), 8) };
        }
        errno::set_errno(saved);
    }

    #[inline]
    pub(super) fn is_polled(&self) -> bool {
        self.is_polled.load(SeqCst)
    }

    /// Says that a poller has taken the flag's place, and wakes whoever still sleeps on that.
    pub(super) fn set_polled(&self) {
        if !self.is_polled.swap(true, SeqCst) {
            self.flag.raise();
        }
    }

    /// Sleeps on the flag until `deadline`, and returns whether it was notified before. `slack` is how
    /// many nanoseconds the system adds to a timeout.
    pub(super) fn sleep(&self, deadline: u64, slack: u64) -> bool {
        loop {
            let left = if deadline == NOW { 0 } else { deadline.saturating_sub(clock::now()) };
            let timeout = Duration::from_nanos(if left > slack { left - slack } else { left });
            let is_notified = self.flag.take(timeout.min(LONGEST));
            if is_notified || left == 0 {
                return is_notified;
            }
        }
    }

    /// epoll needs no such call, because it watches the notifier edge-triggered.
    #[cfg(any(anyevent_portable, not(target_os = "linux")))]
    pub(crate) fn clear(&self) {
        let mut sink = [0; 256];
        while rustix::io::read(&self.reader, &mut sink) == Ok(sink.len()) {}
    }

    /// Opens it, unless it is open. A fork closes it.
    pub(crate) fn renew(&self) -> io::Result<()> {
        if self.reader.is_open() {
            return Ok(());
        }
        let (reader, writer) = open()?;
        self.writer.iter().zip(writer).try_for_each(|(old, new)| old.replace(new))?;
        self.reader.replace(reader)
    }
}

#[cfg(all(target_os = "linux", not(anyevent_portable)))]
fn open() -> io::Result<(PrivateFd, Option<PrivateFd>)> {
    use rustix::event::{EventfdFlags, eventfd};
    Ok((PrivateFd::open(|| eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK))?, None))
}

#[cfg(not(all(target_os = "linux", not(anyevent_portable))))]
fn open() -> io::Result<(PrivateFd, Option<PrivateFd>)> {
    let (reader, writer) = PrivateFd::pipe()?;
    rustix::io::ioctl_fionbio(&reader, true)?;
    rustix::io::ioctl_fionbio(&writer, true)?;
    Ok((reader, Some(writer)))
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
