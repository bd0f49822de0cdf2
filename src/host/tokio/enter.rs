//! Enters the helper where the program's futures would have no runtime that works.

use std::any::Any;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use tokio::runtime::Handle;
use tokio::task::coop::unconstrained;

use super::ambient::{Entry, Guard, ambient, check_thread, has_threads};
use super::forks::is_inherited;
use super::helper::{HelperRuntime, helper, usual_helper};
use super::hosting::Hosting;
use super::loops::loop_of;
use super::scheduler::is_crowded;
use super::spawn::spawn;
use super::worker::worker_index;
use crate::engine::{BatchGuard, Core, thread};
use crate::error::{Error, ErrorKind, Result, panic_message};

/// A helper that is entered on this thread, or why it could not be.
pub(crate) struct EnteredRuntime(Result<Guard>);

impl EnteredRuntime {
    /// Enters the process's helper if new tokio sockets, timers and tasks would not work here.
    ///
    /// `for_future` says that they are likely, so that having no runtime at all counts too.
    /// `blocking` says that this thread's own scheduler will stand still.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn if_needed(for_future: bool, blocking: bool) -> Option<Self> {
        let current = Handle::try_current();
        current.map_or(for_future, |it| !is_usable(&it, for_future, blocking)).then(Self::shared)
    }

    fn shared() -> Self {
        if let Some(handle) = usual_helper() {
            return Self(Guard::enter_lasting(handle, false));
        }
        // A supplied helper will not do if it is the very runtime that the thread is in.
        let helper = helper(&|supplied| ambient().is_none_or(|it| it.id() != supplied.id()));
        Self(helper.and_then(|handle| Guard::enter(handle, false)))
    }

    /// As `if_needed` for a future, except that the usual helper stays entered in `batch`.
    #[inline]
    pub(crate) fn for_a_batch(batch: &mut BatchGuard, blocking: bool) -> Option<Self> {
        if batch.is_some() && usual_helper().is_some() {
            return None;
        }
        *batch = None;
        let entered = Self::if_needed(true, blocking)?;
        if entered.0.is_err() || usual_helper().is_none() {
            return Some(entered);
        }
        *batch = Some(Box::new(entered));
        None
    }

    /// Enters `helper`, whichever runtime the thread is in.
    pub(crate) fn helper(helper: &HelperRuntime) -> Self {
        Self(Guard::enter(helper.handle.clone(), helper.named))
    }

    /// Why it could not be entered.
    pub(crate) fn failure(&self) -> Option<Error> {
        self.0.as_ref().err().cloned()
    }
}

fn is_usable(current: &Handle, for_future: bool, blocking: bool) -> bool {
    if is_inherited(current) {
        return false;
    }
    let entry = Entry::of(current).filter(|entry| !entry.is_over(current.id()));
    if let Some(entry) = entry {
        // The caller's tasks and callbacks run inside a wrapper's call, but are no part of it.
        let hosts = |core: &Core| Hosting::of(core).is_some_and(|it| it.id == current.id());
        let is_part = || thread::entered().is_some_and(|core| hosts(&core));
        return if entry.named { is_part() } else { has_threads(current) };
    } else if !has_threads(current) {
        // Unless this thread is its running scheduler, nobody may be driving it.
        if blocking || worker_index().is_none() {
            return false;
        }
    } else if blocking && is_crowded() {
        // Once the pool is used up, no worker runs until some wait ends without the runtime's help.
        return false;
    }
    !for_future || !loop_of(current).is_err_and(|error| error.kind() != ErrorKind::Io)
}

/// What tokio's messages say when its runtime is missing, or has shut down, or its thread is ending.
/// Nothing else tells those panics from the program's own.
const WITHOUT_A_RUNTIME: [&str; 3] = ["Tokio 1.x", "Tokio context", "context of Tokio"];

/// The error that takes the place of tokio's panic for want of a runtime, if there is indeed none.
///
/// `failure` is why no helper was entered, and `polled` says that the code polled a future.
#[cold]
pub(crate) fn explain_panic(
    payload: &(dyn Any + Send),
    failure: Option<Error>,
    polled: bool,
) -> Option<Error> {
    let message = panic_message(payload);
    if !WITHOUT_A_RUNTIME.iter().any(|words| message.contains(words)) {
        return None;
    }
    let closed = || {
        let is_down = |runtime: Handle| !is_inherited(&runtime) && has_shut_down(&runtime);
        (polled && (Handle::try_current().is_ok_and(is_down) || ambient().is_some_and(is_down)))
            .then(|| Error::new(ErrorKind::Closed, "the tokio runtime has shut down"))
    };
    let error = failure.or_else(|| check_thread().err()).or_else(closed)?;
    Some(error.with_context(&format!("code without a runtime panicked ({message})")))
}

/// Such a runtime cancels a new task at once.
fn has_shut_down(runtime: &Handle) -> bool {
    let task = pin!(unconstrained(spawn(runtime, Box::pin(async {}))));
    matches!(task.poll(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)))
}
