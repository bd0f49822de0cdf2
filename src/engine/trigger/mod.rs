//! What makes a watcher fire?

pub(super) mod compound;
pub(super) mod counters;
pub(super) mod embedding;
pub(super) mod fds;
pub(super) mod heap;
pub(super) mod nested;
pub(super) mod timers;
