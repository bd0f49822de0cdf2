//! Between callbacks, futures and blocking code, in every direction.

mod adapters;
mod back_pressure;
mod blocking;
mod blocking_builder;
mod cancel;
mod capture;
mod completion;
mod condvar;
mod counted;
mod emitter;
mod group;
mod guard;
mod local;
mod movable;
mod oneshot;
#[cfg_attr(not(feature = "tokio"), path = "no_placement.rs")]
mod placement;
mod posted;
#[cfg(feature = "tokio")]
mod remote;
mod runtime_box;
mod task;
#[cfg(feature = "tokio")]
mod tokio_io;
mod trampoline;

pub use adapters::{BlockingIo, BlockingIter, blocking_io, blocking_iter};
pub use blocking::Blocking;
pub use blocking_builder::BlockingBuilder;
pub use cancel::Canceller;
pub use capture::{Captured, capture, capture_async, capture_fallible, try_capture};
pub(crate) use completion::{finished_job, job_condvar};
pub use condvar::{CondVar, Sender, condvar};
pub use emitter::{Emitted, Emitter, WhenFull, capture_stream};
pub use group::{Group, Ticket};
pub use guard::{Guard, spawn_guarded};
pub use local::Local;
pub(crate) use movable::{MovableTasks, next_event};
pub(crate) use posted::{call_as_owner, post};
pub(crate) use task::start_boxed;
#[cfg(feature = "fiber")]
pub(crate) use task::start_local;
pub use task::{spawn, spawn_local};
#[cfg(feature = "tokio")]
pub use tokio_io::TokioIo;
pub use trampoline::Trampoline;
