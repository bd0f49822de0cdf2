//! Names, connections and listeners, on any host.

mod accept;
mod connect;
mod listen;
mod resolve;
#[cfg(unix)]
mod unix;
#[cfg(unix)]
mod unix_path;

pub use connect::{Connect, connect, connect_endpoint, connect_to};
pub use listen::{Incoming, Listener};
pub use resolve::{resolve, resolve_endpoint};
#[cfg(unix)]
pub use unix::connect_unix;
