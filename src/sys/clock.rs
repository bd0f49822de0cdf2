//! Monotonic time as a count of nanoseconds, which is cheaper to store and compare than `Instant`.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use super::fork::get_or_init;

/// A deadline that has always passed.
pub(crate) const NOW: u64 = 0;
/// A deadline that never passes. Arithmetic saturates to it.
pub(crate) const NEVER: u64 = u64::MAX;

/// The longest timeout to ask for, since some systems count milliseconds in 31 bits.
pub(super) const LONGEST: Duration = Duration::from_secs(1 << 21);

/// One moment on both scales. The count is read second, so that converted deadlines err late.
#[inline]
fn anchor() -> (Instant, u64) {
    static ANCHOR: OnceLock<(Instant, u64)> = OnceLock::new();
    *get_or_init(&ANCHOR, || {
        let instant = Instant::now();
        (instant, if cfg!(target_os = "linux") { now() } else { 1 })
    })
}

#[cfg(target_os = "linux")]
#[inline]
pub(crate) fn now() -> u64 {
    // Through libc, because rustix's own search for the vDSO crashes under valgrind.
    let mut time = std::mem::MaybeUninit::uninit();
    // SAFETY: the call cannot fail for this clock, and fills `time` in.
    let time = unsafe {
        libc::clock_gettime(libc::CLOCK_MONOTONIC, time.as_mut_ptr());
        time.assume_init()
    };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// Which clock `Instant` follows differs between systems.
#[cfg(not(target_os = "linux"))]
#[inline]
pub(crate) fn now() -> u64 {
    let (instant, count) = anchor();
    count + nanos(instant.elapsed())
}

#[inline]
pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(NEVER)
}

pub(crate) fn after(delay: Duration) -> u64 {
    now().saturating_add(nanos(delay))
}

/// The time left, as a timeout. The clock is read only if the answer depends on it.
#[inline]
pub(crate) fn until(deadline: u64) -> Option<Duration> {
    match deadline {
        NEVER => None,
        NOW => Some(Duration::ZERO),
        _ => Some(Duration::from_nanos(deadline.saturating_sub(now()))),
    }
}

pub(crate) fn from_instant(instant: Instant) -> u64 {
    let (anchor, count) = anchor();
    let ahead = nanos(instant.saturating_duration_since(anchor));
    let behind = nanos(anchor.saturating_duration_since(instant));
    count.saturating_add(ahead).saturating_sub(behind)
}

pub(crate) fn to_instant(deadline: u64) -> Option<Instant> {
    let (anchor, count) = anchor();
    let ahead = Duration::from_nanos(deadline.saturating_sub(count));
    anchor.checked_add(ahead).filter(|_| deadline != NEVER)
}
