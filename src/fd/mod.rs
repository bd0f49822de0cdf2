//! Descriptors: reads and writes on any host, async or queued, and two helpers that std lacks.

mod flags;
mod handle;
mod queued;

pub use flags::{close_all_except, set_nonblocking};
pub use handle::Handle;
pub use queued::{Decoder, Queued};
