//! The runtime that the program put this thread in.

use std::cell::RefCell;
use std::mem::ManuallyDrop;

use tokio::runtime::{Handle, Id};

/// A lent helper's id, and the runtime that it hides.
pub(super) type Hidden = (Id, Option<Handle>);

thread_local! {
    pub(super) static HIDDEN: ManuallyDrop<RefCell<Option<Hidden>>> =
        const { ManuallyDrop::new(RefCell::new(None)) };
}

/// It looks through a lent helper.
#[inline]
pub(super) fn ambient() -> Option<Handle> {
    let current = Handle::try_current().ok()?;
    HIDDEN.with(|hidden| match &*hidden.borrow() {
        Some((helper, origin)) if *helper == current.id() => origin.clone(),
        _ => Some(current),
    })
}

pub(crate) fn is_in_runtime() -> bool {
    ambient().is_some()
}
