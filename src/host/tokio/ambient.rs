//! The runtime that the program put this thread in.

use std::cell::RefCell;
use std::mem::ManuallyDrop;

use tokio::runtime::{Handle, Id};

/// A runtime that the crate has entered, and the one that this hides.
pub(super) struct Hidden {
    pub(super) entered: Id,
    /// The entered one is a wrapper's own, and is only for that wrapper's code.
    pub(super) named: bool,
    pub(super) origin: Option<Handle>,
}

thread_local! {
    pub(super) static HIDDEN: ManuallyDrop<RefCell<Option<Hidden>>> =
        const { ManuallyDrop::new(RefCell::new(None)) };
}

/// It looks through an entered helper.
#[inline]
pub(super) fn ambient() -> Option<Handle> {
    origin_of(Handle::try_current().ok()?)
}

/// The runtime that `current` hides, if the crate has entered it, or else `current` itself.
#[inline]
pub(super) fn origin_of(current: Handle) -> Option<Handle> {
    HIDDEN.with(|hidden| match &*hidden.borrow() {
        Some(hidden) if hidden.entered == current.id() => hidden.origin.clone(),
        _ => Some(current),
    })
}

pub(crate) fn is_in_runtime() -> bool {
    ambient().is_some()
}
