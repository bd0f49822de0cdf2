//! How is a watcher made, changed and ended?

pub(super) mod access;
pub(super) mod handle;
pub(super) mod inspect;
pub(super) mod lifecycle;
pub(super) mod pull;
