//! A counted pointer for the two ends of a condvar.
//!
//! It is `Arc` without weak references, and it starts with two owners. That spares every condvar two or
//! three atomic operations, which are most of what one costs.

use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering};

/// It points to a box with the number of owners and the value. The last owner frees that.
pub(super) struct Counted<T>(NonNull<(AtomicUsize, T)>);

// SAFETY: as with `Arc`, every owner may borrow the value, and any may be the one that drops it.
unsafe impl<T: Send + Sync> Send for Counted<T> {}
// SAFETY: a reference can be cloned into an owner, so the same holds.
unsafe impl<T: Send + Sync> Sync for Counted<T> {}

impl<T> Counted<T> {
    /// `make` is called after the allocation, so that the value is built in place.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn pair(make: impl FnOnce() -> T) -> (Self, Self) {
        let boxed = Box::write(Box::new_uninit(), (AtomicUsize::new(2), make()));
        let pointer = NonNull::from(Box::leak(boxed));
        (Self(pointer), Self(pointer))
    }

    #[inline]
    fn inner(&self) -> &(AtomicUsize, T) {
        // SAFETY: the box lives for as long as it has an owner.
        unsafe { self.0.as_ref() }
    }

    /// The value, if this is its only owner.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn try_unwrap(this: Self) -> Result<T, Self> {
        if this.inner().0.load(Ordering::Acquire) != 1 {
            return Err(this);
        }
        // SAFETY: only an owner can make another, and this is the last. The load has seen the others go.
        Ok(unsafe { Box::from_raw(ManuallyDrop::new(this).0.as_ptr()) }.1)
    }
}

impl<T> Deref for Counted<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.inner().1
    }
}

impl<T> Clone for Counted<T> {
    fn clone(&self) -> Self {
        // Only forgotten clones can get this far, and a count that wrapped would free the box early.
        if self.inner().0.fetch_add(1, Ordering::Relaxed) > isize::MAX as usize {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl<T> Drop for Counted<T> {
    #[inline]
    fn drop(&mut self) {
        // The reference is to the count alone, since the value may be freed before this call returns.
        // SAFETY: the box lives until the last owner has done this.
        let owners = unsafe { &(*self.0.as_ptr()).0 };
        if owners.fetch_sub(1, Ordering::AcqRel) == 1 {
            // SAFETY: this was the last owner, and has seen all that the others did.
            drop(unsafe { Box::from_raw(self.0.as_ptr()) });
        }
    }
}
