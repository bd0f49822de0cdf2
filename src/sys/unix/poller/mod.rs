//! Level-triggered readiness: epoll on Linux, and the `polling` crate elsewhere.
//!
//! `--cfg anyevent_portable` forces the second, and `--cfg anyevent_loom` a model of both.
//! Each has the same methods. One thread at a time calls `wait`; any may call the others.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use smallvec::SmallVec;

use super::fd::state_of;
use crate::sys::clock::LONGEST;
pub(crate) use crate::sys::interest::{NOTIFIER, READ, WRITE, Watch};

#[cfg_attr(anyevent_loom, path = "model.rs")]
#[cfg_attr(all(not(anyevent_loom), target_os = "linux", not(anyevent_portable)), path = "epoll.rs")]
#[cfg_attr(
    all(not(anyevent_loom), any(anyevent_portable, not(target_os = "linux"))),
    path = "portable.rs"
)]
mod backend;
#[cfg(all(not(anyevent_loom), any(anyevent_portable, not(target_os = "linux"))))]
mod select;

pub(crate) use backend::{Events, NAME, Poller};

/// Whether a new poller takes its descriptors only at its first `renew`.
pub(crate) const STARTS_UNOPENED: bool = cfg!(not(anyevent_loom));

/// Whether a `change` that succeeds leaves the number's present file registered, even if it is a new one.
pub(crate) const CHANGE_DETECTS_REUSE: bool = true;

/// What a host or another loop is given, to hear of a poller's events.
pub(crate) use std::os::fd::OwnedFd as Shared;

/// A poller, as something to [sleep on](wait_for_any).
pub(crate) type Pollable<'a> = BorrowedFd<'a>;

impl Poller {
    pub(crate) fn pollable(&self) -> Pollable<'_> {
        self.as_fd()
    }

    pub(crate) fn share(&self) -> io::Result<Shared> {
        self.as_fd().try_clone_to_owned()
    }
}

/// Borrows a number for one call that merely names it to the kernel.
fn borrow<'a>(fd: RawFd) -> BorrowedFd<'a> {
    // SAFETY: a watcher owns the descriptor while it is registered, so the number is open.
    unsafe { BorrowedFd::borrow_raw(fd) }
}

/// Which of `interest` a watched descriptor is ready for at this moment.
pub(crate) fn ready_now(fd: RawFd, interest: u8) -> u8 {
    #[cfg(all(not(anyevent_loom), any(anyevent_portable, not(target_os = "linux"))))]
    if let Some(ready) = select::ready_now(fd, interest) {
        return ready;
    }
    let ready = |(bit, flag): (u8, PollFlags)| {
        // macOS cannot `poll` a device, and calls it invalid.
        let holds = |state: PollFlags| !(state - PollFlags::NVAL).is_empty();
        let ready = interest & bit != 0 && state_of(borrow(fd), flag).is_ok_and(holds);
        if ready { bit } else { 0 }
    };
    ready((READ, PollFlags::IN)) | ready((WRITE, PollFlags::OUT))
}

/// Sleeps until one of `fds` is readable or the time is up. A signal ends it early.
pub(crate) fn wait_for_any<'a>(
    fds: impl Iterator<Item = Pollable<'a>>,
    timeout: Option<Duration>,
) -> io::Result<()> {
    let mut polled = SmallVec::<[_; 4]>::new();
    for fd in fds {
        polled.push(PollFd::from_borrowed_fd(fd, PollFlags::IN));
    }
    let timeout = timeout.and_then(|t| Timespec::try_from(t.min(LONGEST)).ok());
    match rustix::event::poll(&mut polled, timeout.as_ref()) {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
