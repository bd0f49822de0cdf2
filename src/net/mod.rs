//! Names, connections and listeners, on any host.

mod accept;
mod connect;
mod listen;
mod resolve;
mod unix;

pub use connect::{Connect, connect, connect_endpoint, connect_to, connect_unix};
pub use listen::{Incoming, Listener};
pub use resolve::{resolve, resolve_endpoint};
