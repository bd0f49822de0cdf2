//! The kinds of event, and the ways to take them.

mod child;
mod embed;
mod event;
pub(crate) mod following;
mod io;
mod io_with;
mod mailbox;
mod periodic;
mod phase;
mod schedule;
mod setup;
mod shared_fd;
mod signal;
mod stat;
mod stat_path;
mod stat_watches;
mod time;
mod timer;
mod wakeup;

pub use child::Child;
pub use embed::Embed;
pub use event::Event;
pub use io::Io;
pub use io_with::IoWith;
pub use mailbox::{EventFuture, EventStream};
pub use periodic::Periodic;
#[cfg(feature = "test-util")]
pub(crate) use periodic::wall_clock_jumped;
#[cfg(unix)]
pub use phase::Fork;
pub use phase::{Check, Idle, Prepare};
pub use setup::{Setup, Source};
pub use signal::Signal;
pub use stat::Stat;
pub use time::{now, postpone, postpone_local, time, update_now};
pub use timer::Timer;
pub use wakeup::Wakeup;
