//! Who drives a dedicated runtime, and the wait for its end.
//!
//! A call's future is polled outside tokio's `block_on`, which is only where the wait sleeps. So that
//! future, and the callbacks that run during the call, can call again. A wait that may not sleep there
//! has a thread of the pool *stand in*.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use super::enter::UserCode;
use super::frame::Frame;
use super::helper::Helper;
use super::options::Wait;
use crate::engine::Core;
use crate::engine::thread::{self, Scope};
use crate::error::{Result, Site};
use crate::host::{self, Dedicated, Hold, Released};
use crate::threads::pool;

/// Has `runtime` driven by another thread for as long as the result lives.
pub(super) fn stand_in(runtime: &Arc<Dedicated>, site: Site) -> Result<Arc<Hold>> {
    let start = |released| {
        let (helper, core) = (Helper::of(runtime.as_helper()), runtime.core.clone());
        pool::spawn(Box::new(move || {
            drive(&helper, &core, released, site).unwrap_or_else(|error| core.report(error));
        }))
    };
    runtime.keep_driven(start).map_err(|error| error.with_location(site))
}

fn drive(helper: &Helper, core: &Arc<Core>, mut released: Released, site: Site) -> Result<()> {
    let Wait { limits, cancel } = Wait::new();
    let mut frame = Frame::open(&limits, Some(helper), UserCode::None, site)?;
    frame.only = Some(core.clone());
    // It sleeps in the runtime once even if the caller has left, so that the tasks which are ready run.
    let mut is_first = true;
    let until_released = std::future::poll_fn(|cx| {
        if std::mem::take(&mut is_first) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Pin::new(&mut released).poll(cx)
    });
    frame.finish(pin!(until_released), pin!(cancel))
}

/// Belongs to a dedicated runtime's wrappers. The last of them drops it, and so waits until the runtime
/// has shut down, even if that is left to another thread.
pub(super) struct Shutdown {
    pub(super) core: Arc<Core>,
    pub(super) ended: Released,
    pub(super) site: Site,
}

impl Drop for Shutdown {
    fn drop(&mut self) {
        let is_served_here = thread::with(|context| {
            context.entered.borrow().iter().any(|entry| Arc::ptr_eq(&entry.core, &self.core))
        });
        // The runtime's own tasks, jobs and callbacks would wait for themselves.
        if self.ended.is_ready() || is_served_here || Dedicated::is_around(&self.core) {
            return;
        }
        // A fiber that is being dropped could not be suspended.
        let _blocking = thread::scoped(|_, scope| Scope { in_fiber: false, ..scope });
        let Wait { limits, cancel } = Wait::new();
        let waited = Frame::open(&limits, None, UserCode::None, self.site)
            .and_then(|frame| frame.finish(Pin::new(&mut self.ended), pin!(cancel)));
        if let Err(error) = waited {
            host::report(error.with_context("a dedicated runtime is left to end by itself"));
        }
    }
}
