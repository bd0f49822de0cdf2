//! The kinds of event, and the ways to take them.

mod child;
mod embed;
mod event;
pub(crate) mod following;
mod future;
mod io;
mod io_with;
mod periodic;
mod phase;
mod reader;
mod schedule;
mod setup;
mod shared_fd;
mod signal;
mod stat;
mod stat_path;
mod stat_watches;
mod stream;
mod time;
mod timeout;
mod timer;
mod wakeup;

pub use child::Child;
pub use embed::Embed;
pub use event::Event;
pub use future::EventFuture;
pub use io::Io;
pub use io_with::IoWith;
pub use periodic::Periodic;
#[cfg(feature = "test-util")]
pub(crate) use periodic::wall_clock_jumped;
#[cfg(unix)]
pub use phase::Fork;
pub use phase::{Check, Idle, Prepare};
pub use setup::{Setup, Source};
pub use signal::Signal;
pub use stat::Stat;
pub use stream::EventStream;
pub use time::{now, postpone, postpone_local, time, update_now};
pub use timeout::timeout;
pub use timer::Timer;
pub use wakeup::Wakeup;
