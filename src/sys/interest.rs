//! What every poller is asked, and what it answers.

pub(crate) const READ: u8 = 1;
pub(crate) const WRITE: u8 = 2;

/// Stands for the poller's own notifier among the events.
pub(crate) const NOTIFIER: i32 = i32::MAX;

/// The most events that one poll takes from the kernel, which keeps the rest for the next.
#[cfg_attr(anyevent_loom, allow(dead_code))]
pub(super) const BATCH: usize = 1024;

/// What became of a change of interest.
#[derive(Debug, Eq, PartialEq)]
pub(crate) enum Watch {
    Polled,
    /// The kernel cannot poll this sort of file, because it never blocks.
    #[cfg_attr(any(anyevent_loom, windows), allow(dead_code))]
    AlwaysReady,
}
