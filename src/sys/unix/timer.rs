//! A descriptor that becomes readable at a deadline: a timerfd, or a kqueue that holds one timer.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use super::fork::PrivateFd;
use crate::sys::clock::LONGEST;

pub(crate) fn open() -> io::Result<PrivateFd> {
    PrivateFd::open_queue(imp::open)
}

/// Replaces the timer's delay, and forgets any expiry. With `None` it never becomes readable.
pub(crate) fn set(timer: impl AsFd, delay: Option<Duration>) -> io::Result<()> {
    // Waking early is harmless.
    let delay = delay.map(|delay| delay.min(LONGEST));
    Ok(imp::set(timer.as_fd(), delay)?)
}

#[cfg(any(target_os = "linux", target_os = "android", target_os = "illumos"))]
mod imp {
    use std::os::fd::{BorrowedFd, OwnedFd};
    use std::time::Duration;

    use rustix::io::Result;
    use rustix::time::{
        self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec,
    };

    pub(super) fn open() -> Result<OwnedFd> {
        time::timerfd_create(
            TimerfdClockId::Monotonic,
            TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK,
        )
    }

    pub(super) fn set(timer: BorrowedFd<'_>, delay: Option<Duration>) -> Result<()> {
        // Zero would clear it.
        let delay = delay.map(|delay| delay.max(Duration::from_nanos(1)));
        let it_value = delay.and_then(|delay| Timespec::try_from(delay).ok()).unwrap_or_default();
        let setting = Itimerspec { it_interval: Timespec::default(), it_value };
        time::timerfd_settime(timer, TimerfdTimerFlags::empty(), &setting).map(drop)
    }
}

#[cfg(not(any(target_os = "linux", target_os = "android", target_os = "illumos")))]
mod imp {
    use std::os::fd::{BorrowedFd, OwnedFd};
    use std::time::Duration;

    use rustix::event::kqueue::{Event, EventFilter, EventFlags, kevent, kqueue};
    use rustix::io::{Errno, FdFlags, Result, fcntl_setfd};

    pub(super) fn open() -> Result<OwnedFd> {
        let queue = kqueue()?;
        fcntl_setfd(&queue, FdFlags::CLOEXEC).map(|()| queue)
    }

    pub(super) fn set(queue: BorrowedFd<'_>, delay: Option<Duration>) -> Result<()> {
        // rustix turns less than a millisecond into zero, so the timer would expire again and again.
        let delay = delay
            .map(|delay| if delay.is_zero() { delay } else { delay.max(Duration::from_millis(1)) });
        let change = |timer, flags| {
            let event =
                Event::new(EventFilter::Timer { ident: 0, timer }, flags, std::ptr::null_mut());
            // SAFETY: the event names no descriptor.
            unsafe { kevent(queue, &[event], &mut [] as &mut [Event], Some(Duration::ZERO)) }
        };
        // Deleting the timer also takes its expiry out of the queue.
        match change(None, EventFlags::DELETE) {
            Ok(_) | Err(Errno::NOENT) if delay.is_none() => Ok(()),
            Ok(_) | Err(Errno::NOENT) => {
                change(delay, EventFlags::ADD | EventFlags::ONESHOT).map(drop)
            }
            Err(error) => Err(error),
        }
    }
}
