//! The runtime that the program put this thread in, which one that the crate enters must not hide.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use tokio::runtime::{EnterGuard, Handle, Id, RuntimeFlavor};

use crate::error::{Error, ErrorKind, Result};

/// A runtime that the crate has entered.
#[derive(Clone)]
pub(super) struct Entry {
    id: Id,
    /// It is a wrapper's own, and is only for that wrapper's code.
    pub(super) named: bool,
    /// The one that the program had put the thread in.
    pub(super) ambient: Option<Handle>,
}

thread_local! {
    static INNERMOST: ManuallyDrop<RefCell<Option<Entry>>> =
        const { ManuallyDrop::new(RefCell::new(None)) };
}

impl Entry {
    /// How the crate has entered `current`, unless it is the program that has.
    #[inline]
    pub(super) fn of(current: &Handle) -> Option<Self> {
        INNERMOST.with(|entry| entry.borrow().as_ref().filter(|it| it.id == current.id()).cloned())
    }

    pub(super) fn is_over(&self, id: Id) -> bool {
        self.ambient.as_ref().is_some_and(|ambient| ambient.id() == id)
    }
}

#[inline]
pub(super) fn ambient() -> Option<Handle> {
    ambient_under(Handle::try_current().ok()?)
}

#[inline]
fn ambient_under(current: Handle) -> Option<Handle> {
    Entry::of(&current).map_or(Some(current), |entry| entry.ambient)
}

/// Until the result is dropped, the current runtime counts as the program's, as it must for its own tasks.
#[inline]
pub(super) fn forget_entry() -> impl Sized {
    let outer = INNERMOST.with(|entry| entry.take());
    scopeguard::guard(outer, |outer| drop(INNERMOST.with(|entry| entry.replace(outer))))
}

pub(super) fn is_in_runtime() -> bool {
    ambient().is_some()
}

/// Otherwise it runs only while some thread is in its `block_on`.
pub(super) fn has_threads(handle: &Handle) -> bool {
    handle.runtime_flavor() != RuntimeFlavor::CurrentThread
}

/// Whether tokio's thread-local has been destroyed. Entering or starting a runtime would panic.
#[inline]
pub(crate) fn is_thread_ending() -> bool {
    Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed())
}

pub(super) fn check_thread() -> Result<()> {
    if is_thread_ending() {
        let cause = "this thread is ending, and tokio cannot be used on it any more";
        let remedy = "do this before the destructors of the thread's thread-locals run, or in a `Blocking` \
                      call whose future is `Send`";
        return Err(Error::new(ErrorKind::Closed, cause).with_remedy(remedy));
    }
    Ok(())
}

/// Keeps a runtime entered for the crate. Guards must be dropped in the reverse of their order.
pub(super) struct Guard {
    _guard: EnterGuard<'static>,
    _handle: Option<Arc<Handle>>,
    outer: Option<Entry>,
}

impl Guard {
    pub(super) fn enter(handle: Arc<Handle>, named: bool) -> Result<Self> {
        // SAFETY: only `_guard` keeps the borrow, and it is dropped before the `Arc`.
        let mut guard = Self::enter_lasting(unsafe { &*Arc::as_ptr(&handle) }, named)?;
        guard._handle = Some(handle);
        Ok(guard)
    }

    #[inline]
    pub(super) fn enter_lasting(handle: &'static Handle, named: bool) -> Result<Self> {
        let ambient = match Handle::try_current() {
            Ok(current) => ambient_under(current),
            Err(_) => check_thread().map(|()| None)?,
        };
        let entry = Entry { id: handle.id(), named, ambient };
        let guard = handle.enter();
        let outer = INNERMOST.with(|outer| outer.replace(Some(entry)));
        Ok(Self { _guard: guard, _handle: None, outer })
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        drop(INNERMOST.with(|entry| entry.replace(self.outer.take())));
    }
}
