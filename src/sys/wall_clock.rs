//! A descriptor that becomes readable when the wall clock is set or the machine resumes.

use std::io;

use super::fork::PrivateFd;

/// How many nanoseconds lie between two values of a `SystemTime`.
pub(crate) const RESOLUTION: u8 = if cfg!(windows) { 100 } else { 1 };

#[cfg(target_os = "linux")]
pub(crate) fn open() -> io::Result<PrivateFd> {
    use rustix::time::{self, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

    let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
    let timer = PrivateFd::open(|| time::timerfd_create(TimerfdClockId::Realtime, flags))?;
    // The timer is only there to be cancelled: the kernel clamps this time to the year 2262.
    let never = time::Itimerspec {
        it_interval: Timespec::default(),
        it_value: Timespec { tv_sec: i64::MAX / 1_000_000_000 - 1, tv_nsec: 0 },
    };
    let flags = TimerfdTimerFlags::ABSTIME | TimerfdTimerFlags::CANCEL_ON_SET;
    time::timerfd_settime(&timer, flags, &never)?;
    Ok(timer)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn open() -> io::Result<PrivateFd> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Takes note of a jump. The read fails with `ECANCELED`, and the timer stays set for the next.
pub(crate) fn acknowledge(_timer: &PrivateFd) {
    #[cfg(target_os = "linux")]
    let _ = rustix::io::read(_timer, &mut [0; 8]);
}
