//! Between callbacks, futures and blocking code, in every direction.

mod blocking;
mod cancel;
mod capture;
mod condvar;
mod emitter;
mod group;
mod oneshot;
mod task;

pub use blocking::{BlockingIo, BlockingIter, blocking_io, blocking_iter};
pub use cancel::Canceller;
pub use capture::{Captured, capture, capture_async, try_capture};
pub use condvar::{CondVar, Sender, condvar};
pub use emitter::{Emitted, Emitter, WhenFull, capture_stream};
pub use group::{Group, Ticket};
#[cfg(feature = "fiber")]
pub(crate) use task::start_local;
pub use task::{spawn, spawn_local};
