//! The watcher semantics, written once for every host.
//!
//! A [`Core`] is one loop: a poller, and a `State` behind one mutex. Each file adds one job to them.
//!
//! Invariants:
//! - No user code runs under the mutex. Whatever must be woken or dropped becomes a `Deferred`, which
//!   the thread that made it carries out after unlocking.
//! - Only the thread that owns the loop polls and runs callbacks.
//! - Whatever makes work due earlier calls `wake_for`, which wakes anyone who would sleep past it.

mod access;
mod callback;
mod clock;
mod compound;
mod core;
mod counters;
mod dispatch;
mod embedding;
mod event_loop;
mod fds;
mod heap;
mod inspect;
mod lifecycle;
mod owner;
mod queue;
mod recover;
mod runs;
mod slot;
mod state;
pub(crate) mod thread;
mod timers;
mod turn;
mod watcher;

pub(crate) use self::core::Core;
pub(crate) use access::{Handler, WeakWatcher};
pub(crate) use callback::{After, Callback, Fired};
pub(crate) use compound::{Armed, Part, Parts, Recipe};
pub(crate) use embedding::Embedding;
pub use event_loop::{EnterGuard, Loop};
pub use inspect::WatcherInfo;
pub(crate) use inspect::summarize;
pub(crate) use lifecycle::{Options, Role, Trigger};
pub(crate) use owner::Owner;
pub use runs::Break;
pub(crate) use runs::{Run, RunMode};
pub use slot::WatcherKind;
pub(crate) use slot::ready;
pub(crate) use timers::First;
pub(crate) use turn::{Outcome, Step};
pub use watcher::{Watcher, WatcherRef};
