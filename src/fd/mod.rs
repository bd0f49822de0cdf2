//! Descriptors: async reads and writes on any host, and two helpers that std lacks.

mod flags;
mod handle;

pub use flags::{close_all_except, set_nonblocking};
pub use handle::Handle;
