//! The watcher semantics, written once for every host.
//!
//! A [`Core`] is one loop: a poller, and a `State` behind one mutex. `state/` has those types,
//! and each file outside it adds one job to them.
//!
//! Invariants:
//! - No user code runs under the mutex. Whatever must be woken or dropped becomes a `Deferred`, which
//!   the thread that made it carries out after unlocking.
//! - Only the thread that owns the loop polls and runs callbacks.
//! - Whatever makes work due earlier calls `wake_for`, which wakes anyone who would sleep past it.

mod attach;
mod enter;
mod event_loop;
mod fork;
pub(crate) mod locals;
mod recover;
mod state;
pub(crate) mod thread;
mod trigger;
mod turn;
mod unserved;
mod watcher;

pub(crate) use attach::Attachment;
pub use enter::EnterGuard;
pub use event_loop::Loop;
pub(crate) use state::{
    After, Armed, BatchGuard, Callback, Core, Fired, HostRuntime, Key, Mail, Part, Parts, Recipe,
    RunMode, ThreadKey, ready,
};
pub use state::{Break, WatcherKind, WatcherRef};
pub(crate) use trigger::embedding::Embedding;
pub(crate) use trigger::nested::NestedPoller;
pub(crate) use trigger::timers::First;
pub(crate) use turn::dispatch::STOP_GRACE;
pub(crate) use turn::owner::{Owner, UNSERVED_AFTER};
pub(crate) use turn::poll::{Outcome, Step};
pub(crate) use turn::runs::Run;
pub(crate) use watcher::access::{Handler, WeakWatcher};
pub use watcher::handle::Watcher;
pub use watcher::inspect::WatcherInfo;
pub(crate) use watcher::inspect::summarize;
pub(crate) use watcher::lifecycle::{Options, Role, Trigger};
pub(crate) use watcher::pull::PullWatcher;
