//! epoll, called directly: one system call a turn.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;

use super::{NOTIFIER, READ, WRITE, Watch, borrow};
use crate::sys::clock::{self, NEVER, NOW};
use crate::sys::fork::PrivateFd;
use crate::sys::interest::BATCH;
use crate::sys::notifier::Notifier;

pub(crate) const NAME: &str = "epoll";

/// From here on the kernel's slack of 0.1% exceeds the rounding to milliseconds.
const COARSE: u64 = 1_000_000_000;

/// Cleared when the kernel (before 5.11) or a seccomp filter refuses `epoll_pwait2`.
static HAS_PWAIT2: AtomicBool = AtomicBool::new(true);

#[derive(Default)]
pub(crate) struct Events(Vec<epoll::Event>);

// SAFETY: an event's data can be a pointer, but ours is always a number.
unsafe impl Send for Events {}

impl Events {
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = (RawFd, u8)> {
        let trouble = EventFlags::HUP | EventFlags::ERR;
        self.0.iter().map(move |&epoll::Event { flags, data, .. }| {
            let bit =
                |flag: EventFlags, bit| if flags.intersects(flag | trouble) { bit } else { 0 };
            (data.u64() as RawFd, bit(EventFlags::IN, READ) | bit(EventFlags::OUT, WRITE))
        })
    }
}

pub(crate) struct Poller {
    epoll: PrivateFd,
    notifier: Arc<Notifier>,
    /// How long the kernel lets a short timeout overrun, in nanoseconds.
    slack: u64,
}

impl Poller {
    /// It can only sleep until it is first [renewed](Self::renew).
    pub(crate) fn new() -> io::Result<Self> {
        let slack = rustix::thread::current_timer_slack().unwrap_or(0);
        Ok(Self { epoll: PrivateFd::unopened(), notifier: Notifier::unopened(), slack })
    }

    pub(crate) fn notifier(&self) -> &Arc<Notifier> {
        &self.notifier
    }

    pub(crate) fn notify(&self) {
        self.notifier.notify();
    }

    /// Forgets every registration, without touching the kernel object that held them.
    pub(crate) fn renew(&self) -> io::Result<()> {
        self.epoll.replace(open(&self.notifier)?).inspect(|()| self.notifier.set_polled())
    }

    pub(crate) fn change(&self, fd: RawFd, old: u8, new: u8) -> io::Result<Watch> {
        let mut flags = EventFlags::empty();
        flags.set(EventFlags::IN, new & READ != 0);
        flags.set(EventFlags::OUT, new & WRITE != 0);
        let data = EventData::new_u64(fd as u64);
        let result = match (old, new) {
            (0, _) => epoll::add(&self.epoll, borrow(fd), data, flags),
            (_, 0) => epoll::delete(&self.epoll, borrow(fd)),
            _ => epoll::modify(&self.epoll, borrow(fd), data, flags),
        };
        match result {
            Ok(()) => Ok(Watch::Polled),
            Err(Errno::PERM) if old == 0 => Ok(Watch::AlwaysReady),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns once there are events or `deadline` has passed. `now` is a recent time.
    #[inline]
    pub(crate) fn wait(&self, events: &mut Events, deadline: u64, mut now: u64) -> io::Result<()> {
        let events = &mut events.0;
        events.clear();
        if !self.notifier.is_polled() {
            if self.notifier.sleep(deadline, self.slack) {
                let data = EventData::new_u64(NOTIFIER as u64);
                events.push(epoll::Event { flags: EventFlags::IN, data });
            }
            return Ok(());
        }
        events.reserve(BATCH);
        loop {
            let left = deadline.saturating_sub(now);
            let result = match deadline {
                NEVER => self.wait_coarse(events, None),
                _ if left == 0 || left >= COARSE => self.wait_coarse(events, Some(left)),
                _ => self.wait_fine(events, left),
            };
            match result {
                Ok(()) if !events.is_empty() || deadline == NOW => return Ok(()),
                Ok(()) | Err(Errno::INTR) => now = clock::now(),
                Err(error) => return Err(error.into()),
            }
            if now >= deadline && result.is_ok() {
                return Ok(());
            }
        }
    }

    #[inline]
    fn wait_coarse(&self, events: &mut Vec<epoll::Event>, left: Option<u64>) -> Result<(), Errno> {
        // Capped so that it fits `epoll_pwait`, which every kernel has.
        let timeout = left.map(|left| timespec(left.min(i32::MAX as u64 * 1_000_000)));
        epoll::wait(&self.epoll, rustix::buffer::spare_capacity(events), timeout.as_ref()).map(drop)
    }

    fn wait_fine(&self, events: &mut Vec<epoll::Event>, left: u64) -> Result<(), Errno> {
        if !HAS_PWAIT2.load(Ordering::Relaxed) {
            return self.wait_coarse(events, Some(left));
        }
        // The kernel adds its slack, so ask for that much less. `wait` repeats an early return.
        let timeout = timespec(if left > self.slack { left - self.slack } else { left });
        let timeout = [timeout.tv_sec, timeout.tv_nsec as _];
        // SAFETY: `events` has room for `BATCH` entries, `timeout` is laid out as the kernel's
        // pair of 64-bit fields, and a null signal mask is allowed.
        let count = unsafe {
            libc::syscall(
                libc::SYS_epoll_pwait2,
                self.epoll.as_raw_fd(),
                events.as_mut_ptr(),
                BATCH,
                timeout.as_ptr(),
                std::ptr::null::<libc::sigset_t>(),
                0_usize,
            )
        };
        if let Ok(count) = usize::try_from(count) {
            // SAFETY: the kernel has written `count` entries.
            unsafe { events.set_len(count) };
            return Ok(());
        }
        match Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::INVAL) {
            Errno::NOSYS | Errno::PERM => {
                HAS_PWAIT2.store(false, Ordering::Relaxed);
                self.wait_coarse(events, Some(left))
            }
            error => Err(error),
        }
    }
}

fn open(notifier: &Notifier) -> io::Result<PrivateFd> {
    let epoll = PrivateFd::open(|| epoll::create(epoll::CreateFlags::CLOEXEC))?;
    // Edge-triggered, each write is an event of its own, and the notifier never needs reading.
    epoll::add(
        &epoll,
        notifier,
        EventData::new_u64(NOTIFIER as u64),
        EventFlags::IN | EventFlags::ET,
    )?;
    Ok(epoll)
}

#[inline]
fn timespec(nanos: u64) -> Timespec {
    Timespec { tv_sec: (nanos / 1_000_000_000) as _, tv_nsec: (nanos % 1_000_000_000) as _ }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
