//! How does a wait in a fiber return to its executor?

pub(crate) mod coroutine;
mod suspend;
