//! Takes the place of `tokio/` without that feature: no thread is ever in a runtime.

use std::any::Any;
use std::sync::Arc;
use std::task::Waker;

use crate::engine::{BatchGuard, Core, HostRuntime, thread};
use crate::error::{Error, Result};

pub(crate) fn has_driven_loop(_: bool) -> bool {
    false
}

#[inline]
pub(crate) fn ambient_loop() -> Result<Option<Arc<Core>>> {
    Ok(None)
}

#[inline]
pub(crate) fn has_unused_runtime() -> bool {
    false
}

pub(crate) fn loop_or_helper() -> Result<Arc<Core>> {
    thread::own()
}

pub(crate) fn runtime_of(_: &dyn Any) -> Option<Box<dyn HostRuntime>> {
    None
}

#[inline]
pub(crate) fn doubtful_loop(_: &Waker) -> Option<Arc<Core>> {
    None
}

#[inline]
pub(crate) fn driver_will_run(_: &Core, _: &Waker) -> bool {
    true
}

pub(crate) struct Scheduler {
    pub(crate) is_worker: bool,
    pub(crate) is_inherited: bool,
}

impl Scheduler {
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        None
    }

    pub(crate) fn hand_off(&self, _: &mut dyn FnMut()) -> bool {
        false
    }

    pub(crate) fn spawn_empty_task(&self) -> Box<dyn Fn() -> bool> {
        Box::new(|| true)
    }

    pub(crate) fn keep<T>(&self, value: T) -> T {
        value
    }

    pub(crate) fn existing_loop(&self) -> Option<Arc<Core>> {
        None
    }
}

pub(crate) fn unconstrained<R>(action: impl FnOnce() -> R) -> R {
    action()
}

pub(crate) fn has_yielded(poll: &mut dyn FnMut()) -> bool {
    poll();
    false
}

/// The helper is only a loop.
#[derive(Clone)]
pub(crate) struct HelperRuntime {
    pub(crate) core: Arc<Core>,
    pub(crate) named: bool,
}

impl HelperRuntime {
    pub(crate) fn is_frozen(&self) -> bool {
        false
    }
}

pub(crate) struct EnteredRuntime;

impl EnteredRuntime {
    #[inline]
    pub(crate) fn if_needed(_: bool, _: bool) -> Option<Self> {
        None
    }

    pub(crate) fn for_a_batch(_: &mut BatchGuard, _: bool) -> Option<Self> {
        None
    }

    pub(crate) fn helper(_: &HelperRuntime) -> Self {
        Self
    }

    pub(crate) fn failure(&self) -> Option<Error> {
        None
    }
}

pub(crate) fn explain_panic(_: &(dyn Any + Send), _: Option<Error>, _: bool) -> Option<Error> {
    None
}
