//! Who runs the callbacks, and in which order?

pub(super) mod dispatch;
pub(super) mod owner;
pub(super) mod poll;
pub(super) mod queue;
pub(super) mod runs;
mod tasks;
