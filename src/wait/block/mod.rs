//! What does a thread do while it is blocked in a wait?

mod call;
mod parker;
pub(super) mod serve;
pub(super) mod stall;
