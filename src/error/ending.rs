//! Why something has ended, where its type has no room to say so.

use std::cell::Cell;

use super::Error;

thread_local! {
    static FAILURE: Cell<Option<Error>> = const { Cell::new(None) };
    static CAUSE_OF_DROP: Cell<Option<Error>> = const { Cell::new(None) };
    static IS_AFTER_PANIC: Cell<bool> = const { Cell::new(false) };
}

/// For a watcher's future or stream that ends through `error`. A wait may be polling it through a
/// combinator, and sees only that something has ended.
#[cold]
pub(crate) fn note_failure(error: &Error) {
    let _ = FAILURE.try_with(|failure| failure.set(Some(error.clone())));
}

/// What has been noted on this thread since the last call.
#[inline]
pub(crate) fn take_failure() -> Option<Error> {
    FAILURE.try_with(Cell::take).ok()?
}

/// Runs `drop`, which drops code whose panic has been caught, as if that were still unwinding.
#[cold]
pub(crate) fn after_panic(drop: impl FnOnce()) {
    let _at_the_end = scopeguard::guard(IS_AFTER_PANIC.replace(true), |it| IS_AFTER_PANIC.set(it));
    drop();
}

/// Whether what is being dropped may belong to code that has panicked.
pub(crate) fn is_panicking() -> bool {
    std::thread::panicking() || IS_AFTER_PANIC.get()
}

/// Runs `drop`, which drops callbacks that will not be called again because of `failure`, if there is one.
pub(crate) fn after_failure(failure: Option<Error>, drop: impl FnOnce()) {
    let replace = |cause| CAUSE_OF_DROP.try_with(|it| it.replace(cause)).unwrap_or_default();
    let _at_the_end = scopeguard::guard(replace(failure), |outer| _ = replace(outer));
    drop();
}

/// The failure because of which a callback is being dropped.
pub(crate) fn cause_of_drop() -> Option<Error> {
    let cause = CAUSE_OF_DROP.try_with(Cell::take).ok()??;
    CAUSE_OF_DROP.set(Some(cause.clone()));
    Some(cause)
}
