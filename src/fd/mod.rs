//! Descriptors: reads and writes on any host, async or queued, and two functions that std lacks.

mod flags;
mod handle;
mod polled;
mod queued;

#[cfg(unix)]
pub use flags::close_all_except;
pub use flags::set_nonblocking;
pub use handle::Handle;
pub(crate) use polled::Polled;
pub use queued::{Decoder, Queued};
