//! For tests: virtual time, and a check for hosts of your own.

mod check;
mod clock;

pub use check::check_host;
pub use clock::VirtualClock;
