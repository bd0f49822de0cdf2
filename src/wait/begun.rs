//! The last step of an `await_value`, which takes no more stack for a large future than tokio does.
//!
//! A debug build keeps a copy of a value for each call that it is passed to. So a large future goes to
//! the heap in the very function that the program has called.

use std::any::TypeId;
use std::marker::PhantomData;
use std::pin::{Pin, pin};

use super::enter::RuntimeGuard;
use super::frame::Frame;
use crate::error::{Error, Result};

/// tokio draws the line at the same sizes.
pub(super) const fn is_large<F>() -> bool {
    size_of::<F>() > if cfg!(debug_assertions) { 2 << 10 } else { 16 << 10 }
}

/// A wait that has yet to be given its future. Until this is dropped, that future has a runtime.
pub(crate) enum Begun<C> {
    Open(Frame, Option<C>),
    Refused { error: Error, _runtime: RuntimeGuard },
}

impl<C: Future> Begun<C> {
    /// Runs the code that makes the future, unless the wait has been refused.
    pub(crate) fn start<R>(&self, make: impl FnOnce() -> R) -> Result<R> {
        match self {
            Self::Open(frame, _) => frame.start(make),
            Self::Refused { error, .. } => Err(error.clone()),
        }
    }

    pub(crate) fn finish<F: Future>(&mut self, future: Pin<&mut F>) -> Result<F::Output> {
        match self {
            Self::Open(frame, cancel) => {
                frame.finish(future, pin!(cancel.take().expect("a wait is finished once")))
            }
            Self::Refused { error, .. } => Err(error.clone()),
        }
    }

    pub(super) fn finish_small<F: IntoFuture>(&mut self, future: F) -> Result<F::Output> {
        if let Self::Refused { error, .. } = self {
            return Err(error.clone());
        }
        self.finish(pin!(future.into_future()))
    }

    pub(super) fn finish_large<F: IntoFuture>(&mut self, future: Box<F>) -> Result<F::Output> {
        if type_id::<F>() != type_id::<F::IntoFuture>() {
            return self.finish_unboxed(future);
        }
        // SAFETY: the types differ in lifetimes at most, and no impl can depend on those. So `F` is a
        // future, and has std's `IntoFuture`, which returns it as it is.
        let future = unsafe { Box::from_raw(Box::into_raw(future).cast::<F::IntoFuture>()) };
        self.finish(Box::into_pin(future).as_mut())
    }

    #[inline(never)]
    #[expect(clippy::boxed_local, reason = "the copies must stay out of the caller's frame")]
    fn finish_unboxed<F: IntoFuture>(&mut self, future: Box<F>) -> Result<F::Output> {
        self.finish_small(*future)
    }
}

/// As `TypeId::of`, for a type that may borrow. It says nothing of lifetimes.
fn type_id<T>() -> TypeId {
    trait Named {
        fn id(&self) -> TypeId
        where
            Self: 'static;
    }
    impl<T> Named for PhantomData<T> {
        fn id(&self) -> TypeId
        where
            Self: 'static,
        {
            TypeId::of::<T>()
        }
    }
    // SAFETY: only the bound on the lifetime changes, and the value holds nothing that could dangle.
    unsafe { std::mem::transmute::<&dyn Named, &(dyn Named + 'static)>(&PhantomData::<T>) }.id()
}
