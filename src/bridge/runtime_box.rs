//! A box that drops its value inside a runtime.

use std::marker::PhantomData;
use std::mem::needs_drop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use super::placement::drop_value;
use crate::wait::Helper;

/// Async values often spawn a task as they are dropped, which panics outside a runtime.
///
/// A `Drop` on this type would make the borrows in `T` last to the end of the owner's scope, and
/// `blocking_io(&mut socket)` must let `socket` be used again sooner. So the `Drop` is on a part that
/// does not name `T`, and the `PhantomData` tells the compiler that a `T` is dropped, as `Box` does.
pub(super) struct RuntimeBox<T> {
    erased: Erased,
    _owns: PhantomData<T>,
}

type Free = unsafe fn(NonNull<()>, Option<&Helper>);

/// `value` comes from a `Box<T>`, and `free` drops that box unless the value has been moved out.
struct Erased {
    value: NonNull<()>,
    free: Option<Free>,
    helper: Option<Helper>,
}

// SAFETY: it is only ever a part of a `RuntimeBox<T>`, whose `PhantomData` adds the bound on `T`.
unsafe impl Send for Erased {}
// SAFETY: as above.
unsafe impl Sync for Erased {}

impl<T> RuntimeBox<T> {
    /// Without a `helper`, the value is dropped in the runtime that `await_value` would use there.
    pub(super) fn new(value: T, helper: Option<Helper>) -> Self {
        let value = NonNull::from(Box::leak(Box::new(value))).cast();
        Self { erased: Erased { value, free: Some(free::<T>), helper }, _owns: PhantomData }
    }

    pub(super) fn helper(&self) -> Option<&Helper> {
        self.erased.helper.as_ref()
    }

    /// The value and its helper at once.
    pub(super) fn parts(&mut self) -> (&mut T, Option<&Helper>) {
        // `T` may by now be a supertype of the first, and the caller may store any value of it.
        self.erased.free = Some(free::<T>);
        // SAFETY: the pointer is to a live `T` that we own, and `self` is borrowed uniquely.
        (unsafe { self.erased.value.cast().as_mut() }, self.erased.helper.as_ref())
    }

    pub(super) fn into_inner(mut self) -> T {
        self.erased.free = None;
        // SAFETY: the pointer comes from a `Box<T>`, which nothing frees now but this.
        *unsafe { Box::from_raw(self.erased.value.cast().as_ptr()) }
    }

    pub(super) fn map<U>(mut self, change: impl FnOnce(T) -> U) -> RuntimeBox<U> {
        let helper = self.erased.helper.take();
        RuntimeBox::new(change(self.into_inner()), helper)
    }
}

/// # Safety
///
/// `value` comes from a `Box<T>`, and is not used again.
unsafe fn free<T>(value: NonNull<()>, helper: Option<&Helper>) {
    // SAFETY: the caller's promise.
    let value = unsafe { Box::from_raw(value.cast::<T>().as_ptr()) };
    if helper.is_some_and(|helper| helper.runtime().is_none()) {
        // In a forked child, its `Drop` would end the parent's connections.
        std::mem::forget(value);
    } else if needs_drop::<T>() {
        drop_value(helper, value);
    }
}

impl Drop for Erased {
    fn drop(&mut self) {
        if let Some(free) = self.free {
            // SAFETY: `free` was made for the type of `value`, and this is their last use.
            unsafe { free(self.value, self.helper.as_ref()) }
        }
    }
}

impl<T> Deref for RuntimeBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the pointer is to a live `T` that we own.
        unsafe { self.erased.value.cast().as_ref() }
    }
}

impl<T> DerefMut for RuntimeBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.parts().0
    }
}
