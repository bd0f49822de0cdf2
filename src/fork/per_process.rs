//! A value that belongs to the process that made it.

use crate::error::{Error, Result};
use crate::sys::fork::Process;

/// A forked child can neither use the value nor drop it, because its `Drop` might close or flush what
/// the parent goes on using. `PerProcess<()>` marks work that has no value of its own to protect.
pub(crate) struct PerProcess<T> {
    /// Empty in `drop`, and in a clone that a forked child has made.
    value: Option<T>,
    process: Process,
}

impl<T> PerProcess<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { value: Some(value), process: Process::current() }
    }

    /// `None` in a forked child.
    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        if self.process.has_forked() { None } else { self.value.as_ref() }
    }

    /// `None` in a forked child.
    #[inline]
    pub(crate) fn get_mut(&mut self) -> Option<&mut T> {
        if self.process.has_forked() { None } else { self.value.as_mut() }
    }

    /// In a forked child, the error says that `what` belongs to the parent.
    #[track_caller]
    pub(crate) fn try_get(&self, what: &str) -> Result<&T> {
        match self.get() {
            Some(value) => Ok(value),
            None => Err(Error::inherited(what)),
        }
    }
}

impl<T: Clone> Clone for PerProcess<T> {
    fn clone(&self) -> Self {
        Self { value: self.get().cloned(), process: self.process }
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if self.process.has_forked() {
            std::mem::forget(self.value.take());
        }
    }
}
