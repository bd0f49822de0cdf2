//! The record of a call of `Loop::run`.

use std::task::Waker;

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum RunMode {
    UntilDone,
    Once,
    NoWait,
}

pub(in crate::engine) struct RunState {
    pub(in crate::engine) id: u64,
    pub(in crate::engine) mode: RunMode,
    /// The last poll before it began.
    pub(in crate::engine) since: u64,
    /// The depth of its own turns. Deeper ones belong to waits inside its callbacks.
    pub(in crate::engine) depth: u32,
    pub(in crate::engine) broken: bool,
    pub(in crate::engine) over: bool,
    pub(in crate::engine) waker: Option<Waker>,
}

/// Which runs [`Loop::break_run`](crate::Loop::break_run) ends.
///
/// ```
/// use anyevent::{Break, Idle, Loop, Source};
///
/// let _idle = Idle::new().watch(|event| event.watcher().event_loop().break_run(Break::All))?;
/// Loop::current()?.run()?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Break {
    /// The one that began last.
    #[doc(alias = "BREAK_ONE")]
    Innermost,
    /// Every one in progress.
    #[doc(alias = "BREAK_ALL")]
    All,
}
