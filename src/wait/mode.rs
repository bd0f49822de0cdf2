//! What a wait would do to its surroundings.

#[cfg(feature = "fiber")]
use super::fiber::coroutine::is_dropped_by_panic;
use crate::engine::thread;
use crate::host::Scheduler;

/// What a wait on this thread would do, here and now. Every mode keeps this crate's watchers firing.
///
/// ```
/// use anyevent::WaitMode;
///
/// assert_eq!(WaitMode::current(), WaitMode::Free);
/// # #[cfg(feature = "tokio")] {
/// let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
/// assert_eq!(runtime.block_on(async { WaitMode::current() }), WaitMode::Freeze);
/// # }
/// ```
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum WaitMode {
    /// It blocks only this thread. Executors other than tokio cannot be detected, and neither can
    /// a `LocalSet`, so their threads count as free although their tasks stand still.
    Free,
    /// It hands this tokio worker's tasks to another thread.
    HandOff,
    /// It suspends the fiber, and everything else runs.
    Suspend,
    /// It stops a current-thread tokio runtime until it ends.
    Freeze,
}

impl WaitMode {
    /// The mode of a wait that began now.
    pub fn current() -> Self {
        match Scheduler::current().filter(|scheduler| !scheduler.is_inherited) {
            _ if can_suspend() => Self::Suspend,
            Some(scheduler) if scheduler.is_worker => Self::HandOff,
            Some(_) => Self::Freeze,
            None => Self::Free,
        }
    }
}

/// A panic's state belongs to the thread, so a fiber's must not be carried to another stack.
#[inline]
pub(super) fn can_suspend() -> bool {
    cfg!(feature = "fiber")
        && thread::with(|context| context.scope.get().in_fiber)
        && (!std::thread::panicking() || is_dropped_by_panic())
}

#[cfg(not(feature = "fiber"))]
fn is_dropped_by_panic() -> bool {
    false
}
