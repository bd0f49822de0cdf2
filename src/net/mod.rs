//! Names, connections and listeners, on any host.

mod connect;
mod listen;
mod resolve;

pub use connect::{Connect, connect, connect_to, connect_unix};
pub use listen::{Incoming, Listener};
pub use resolve::resolve;
