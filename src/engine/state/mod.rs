//! What does a loop store?
//!
//! The other folders add their operations to these types. `core`, `fields`, `slot`, `callback`, `event`
//! and `mailbox` refer to each other, because a loop holds callbacks that are each given a handle to it.

mod callback;
mod clock;
mod core;
mod event;
mod fields;
mod key;
mod mailbox;
mod ownership;
mod queue;
mod runs;
mod sites;
mod slot;
mod slots;
mod triggers;

pub(super) use self::core::Locked;
pub(crate) use self::core::{Core, HostRuntime};
pub(crate) use callback::Callback;
pub(super) use event::Compound;
pub use event::WatcherRef;
pub(crate) use event::{After, Armed, BatchGuard, Fired, Part, Parts, Recipe};
pub(super) use fields::{Deferred, State};
pub(super) use key::List;
pub(crate) use key::{Key, ThreadKey};
pub(crate) use mailbox::{Firing, Mail};
pub(super) use ownership::{Listener, Ownership, When};
pub(super) use queue::{LEVELS, Queue};
pub use runs::Break;
pub(crate) use runs::RunMode;
pub(super) use runs::RunState;
pub use slot::WatcherKind;
pub(crate) use slot::ready;
pub(super) use slot::{Data, INDEX_BITS, NONE, Slot, flag};
pub(super) use slots::Slots;
pub(super) use triggers::{CounterEntry, Counters, FdEntry, Heap, HeapEntry, Repeat, Timers};
