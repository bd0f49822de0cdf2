//! What does a thread do while it is blocked in a wait?

mod call;
#[cfg_attr(not(feature = "tokio"), path = "no_drive.rs")]
pub(super) mod drive;
mod parker;
pub(super) mod serve;
pub(super) mod stall;
