//! Finds out whether one of tokio's schedulers runs on this thread.

/// The index of the worker that this thread is. A current-thread scheduler has the index 0.
///
/// tokio has this function from version 1.54 on. Before that, every worker counts as the first.
#[inline]
pub(super) fn worker_index() -> Option<usize> {
    #[allow(dead_code, reason = "tokio's function may hide it")]
    fn worker_index() -> Option<usize> {
        super::yields::is_on_a_scheduler().then_some(0)
    }
    {
        // A glob import hides the outer function only if tokio has one of that name.
        #[allow(unused_imports)]
        use tokio::runtime::*;
        worker_index()
    }
}
