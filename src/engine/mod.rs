//! The watcher semantics, written once for every host.
//!
//! A [`Core`] is one loop: a poller, and a `State` behind one mutex. Each file adds one job to them.
//!
//! Invariants:
//! - No user code runs under the mutex. Whatever must be woken or dropped becomes a *chore*, which
//!   the thread that made it carries out after unlocking.
//! - Only the thread that holds the *seat* polls and runs callbacks.
//! - Whatever makes work due earlier calls `nudge`, which wakes anyone who would sleep past it.

mod access;
mod beacons;
mod callback;
mod clock;
mod compound;
mod core;
mod dispatch;
mod embedding;
mod fds;
mod handle;
mod heap;
mod inspect;
mod life;
mod queue;
mod recover;
mod runs;
mod seat;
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
pub use handle::{EnterGuard, Loop};
pub use inspect::WatcherInfo;
pub(crate) use inspect::summarize;
pub(crate) use life::{Options, Role, Trigger};
pub use runs::Break;
pub(crate) use runs::{Run, RunMode};
pub(crate) use seat::Seat;
pub use slot::WatcherKind;
pub(crate) use slot::ready;
pub(crate) use timers::First;
pub(crate) use turn::{Outcome, Step};
pub use watcher::{Watcher, WatcherRef};
