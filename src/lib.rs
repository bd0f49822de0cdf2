#![doc = include_str!("../README.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(not(any(unix, windows)))]
compile_error!("anyevent runs on Unix systems and on Windows only");

pub mod background;
mod bridge;
mod engine;
pub mod env;
mod error;
pub mod fd;
#[cfg(feature = "fiber")]
pub mod fiber;
mod fork;
pub mod host;
#[cfg(feature = "idn")]
pub mod idn;
#[cfg(feature = "net")]
pub mod net;
pub mod process;
mod report;
mod source;
mod sync;
mod sys;
#[cfg(feature = "test-util")]
pub mod test_util;
mod threads;
mod wait;

#[cfg(feature = "tokio")]
pub use bridge::TokioIo;
pub use bridge::{
    Blocking, BlockingBuilder, BlockingIo, BlockingIter, Canceller, Captured, CondVar, Emitted,
    Emitter, Group, Guard, Local, Sender, Ticket, Trampoline, WhenFull, blocking_io, blocking_iter,
    capture, capture_async, capture_fallible, capture_stream, condvar, spawn, spawn_guarded,
    spawn_local, try_capture,
};
pub use engine::{Break, EnterGuard, Loop, Watcher, WatcherInfo, WatcherKind, WatcherRef};
pub use error::{Error, ErrorKind, Result};
#[cfg(unix)]
pub use source::Fork;
pub use source::{
    Check, Child, Embed, Event, EventFuture, EventStream, Idle, Io, IoWith, Periodic, Prepare,
    Setup, Signal, Source, Stat, Timer, Wakeup, now, postpone, postpone_local, time, timeout,
    update_now,
};
pub use wait::{Uncancellable, Wait, WaitMode, await_value, with_local};

/// Has the manual's code doctested.
#[cfg(all(doctest, feature = "full"))]
#[doc = include_str!("../docs/wrapping.md")]
#[doc = include_str!("../docs/blocking.md")]
#[doc = include_str!("../docs/watchers.md")]
#[doc = include_str!("../docs/toolbox.md")]
#[doc = include_str!("../docs/migrating.md")]
mod manual {}

/// The [`Source`] trait, whose methods every watcher kind has.
///
/// ```
/// use anyevent::prelude::*;
///
/// anyevent::Idle::new().wait()?;
/// # anyevent::Result::<()>::Ok(())
/// ```
pub mod prelude {
    pub use crate::Source;
}
