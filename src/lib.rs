//! Callbacks, `async` and blocking code over one set of event watchers. This is the API by task, and an
//! [introduction with examples](#anyevent) follows it.
//!
//! # The ten that most programs need
//!
//! | To | Use |
//! |---|---|
//! | give an async client a synchronous API | [`Blocking`] |
//! | block on a future | [`await_value`] |
//! | block on a callback API | [`capture`] |
//! | give a blocking call a timeout, or let Ctrl-C end it | [`Wait`] |
//! | pass one result to whoever awaits it, blocks for it or is called back | [`condvar`] |
//! | run a future in the background | [`spawn`] |
//! | do something later, once or again and again | [`Timer`] |
//! | take any event as a callback, a future, a stream or a blocking call | [`Source`] |
//! | keep, stop or reset a callback | [`Watcher`] |
//! | run callbacks until none is left | [`Loop`] |
//!
//! # The rest, by task
//!
//! | To | Use |
//! |---|---|
//! | handle a failure | [`Error`], [`ErrorKind`], [`Result`] |
//! | configure a wrapper or a wait | [`BlockingBuilder`], [`Canceller`], [`Uncancellable`], [`WaitMode`] |
//! | read a stream as an iterator | [`blocking_iter`], [`BlockingIter`] |
//! | give async I/O `Read` and `Write` | [`blocking_io`], [`BlockingIo`], and `TokioIo` for tokio's traits |
//! | capture a callback whose start can fail | [`try_capture`], [`capture_fallible`] |
//! | await a callback | [`capture_async`], [`Captured`] |
//! | read a callback that fires many times | [`capture_stream`], [`Emitter`], [`Emitted`], [`WhenFull`] |
//! | hold the ends of one result, or gather many | [`Sender`], [`CondVar`], [`Group`], [`Ticket`] |
//! | hand a closure to C | [`Trampoline`] |
//! | limit or cancel a future | [`timeout`], [`spawn_guarded`], [`Guard`] |
//! | watch descriptors, signals, children and paths | [`Io`], [`IoWith`], [`Signal`], [`Child`], [`Stat`] |
//! | follow the wall clock | [`Periodic`], [`time`], [`now`], [`update_now`] |
//! | be woken from a thread or a signal handler | [`Wakeup`] |
//! | hook into a loop's turn | [`postpone`], [`Idle`], [`Prepare`], [`Check`], [`Embed`], and on Unix `Fork` |
//! | name what a source gives | [`Event`], [`EventFuture`], [`EventStream`], [`Setup`], [`WatcherRef`] |
//! | use state that is not `Send` | [`Local`], [`spawn_local`], [`postpone_local`], [`with_local`] |
//! | control or inspect a loop | [`Break`], [`EnterGuard`], [`WatcherInfo`], [`WatcherKind`] |
//! | run commands, blocking work and protocols | [`process`], [`background`], [`fd`], and with their features `net` and `idn` |
//! | choose a runtime, or see the variables that are read | [`host`], [`mod@env`] |
//! | suspend blocking code, or test with virtual time | `fiber` and `test_util`, with their features |
//! | import [`Source`]'s methods | [`prelude`] |
//!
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
