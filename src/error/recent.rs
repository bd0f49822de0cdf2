//! Finds one of the crate's errors inside a value of any type.
//!
//! A capture's block may return anything, and Rust cannot ask whether that is an `Err`. So each thread
//! remembers the errors that it has made last. One that loses a reference when the value is dropped was
//! in the value.

use std::cell::{Cell, RefCell};
use std::sync::{Arc, Weak};

use super::{Details, Error, ErrorKind};

/// How many errors are remembered, of those that still exist.
const CAPACITY: usize = 8;

thread_local! {
    static COUNT: Cell<u64> = const { Cell::new(0) };
    static RECENT: RefCell<Vec<(u64, Weak<Details>)>> = const { RefCell::new(Vec::new()) };
}

impl Error {
    pub(super) fn noted(self) -> Self {
        let number = COUNT.replace(COUNT.get() + 1);
        let _ = RECENT.try_with(|recent| {
            let mut recent = recent.borrow_mut();
            recent.retain(|(_, error)| error.strong_count() > 0);
            if recent.len() == CAPACITY {
                recent.remove(0);
            }
            recent.push((number, Arc::downgrade(&self.0)));
        });
        self
    }
}

/// A moment among this thread's errors.
#[derive(Clone, Copy)]
pub(crate) struct Mark(u64);

/// The errors that some code has made and not dropped.
#[derive(Default)]
pub(crate) struct Suspects(Vec<Error>);

impl Mark {
    #[inline]
    pub(crate) fn now() -> Self {
        Self(COUNT.get())
    }

    #[inline]
    pub(crate) fn made_since(self) -> Suspects {
        if COUNT.get() == self.0 { Suspects::default() } else { self.look_up() }
    }

    #[cold]
    fn look_up(self) -> Suspects {
        let mut found = Vec::new();
        let _ = RECENT.try_with(|recent| {
            for (number, error) in &*recent.borrow() {
                if *number >= self.0
                    && let Some(error) = error.upgrade()
                {
                    found.push(Error(error));
                }
            }
        });
        Suspects(found)
    }
}

impl Suspects {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Drops what a block has returned. If that held one of these errors, returns one that says that
    /// the block failed for it.
    #[cold]
    pub(crate) fn found_in<G>(&self, returned: G) -> Option<Error> {
        let references = |error: &Error| Arc::strong_count(&error.0);
        let before: Vec<_> = self.0.iter().map(references).collect();
        drop(returned);
        let (held, _) = self.0.iter().zip(before).find(|(it, before)| references(it) < *before)?;
        let failed = Error::new(ErrorKind::Abandoned, "the block returned an error");
        Some(failed.with_source(held.clone()).with_remedy(""))
    }
}
