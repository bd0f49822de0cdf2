//! The runtimes that can drive a loop, and the choice between them.
//!
//! A host contributes only the sleep. It waits, in its own reactor, for the loop's one descriptor or
//! next deadline, and polls a [`Driver`] that takes one bounded turn. Everything else is the same
//! code on every host.
//!
//! tokio is detected. smol and async-io cannot be, so a program on them starts with one call:
//!
//! ```
//! # #[cfg(feature = "smol")] {
//! use anyevent::host::{self, Model};
//!
//! host::set_model(Model::Smol)?;
//! assert_eq!(anyevent::Loop::current()?.host_name(), "smol");
//! # }
//! # anyevent::Result::<()>::Ok(())
//! ```

#[cfg(feature = "async-io")]
mod async_io;
mod detect;
mod driver;
#[cfg_attr(not(all(unix, feature = "glib")), path = "no_glib.rs")]
mod glib;
mod interface;
#[cfg(feature = "smol")]
mod smol;
#[cfg_attr(not(feature = "tokio"), path = "no_tokio.rs")]
mod tokio;
mod turns;

#[cfg(feature = "async-io")]
pub use self::async_io::AsyncIo;
#[cfg(all(unix, feature = "glib"))]
pub use self::glib::Glib;
pub(crate) use self::glib::serve_locals;
#[cfg(feature = "smol")]
pub use self::smol::Smol;
#[cfg(feature = "tokio")]
pub(crate) use self::tokio::{
    Dedicated, Hold, Released, is_thread_ending, may_block_on, with_budget,
};
pub(crate) use self::tokio::{
    EnteredRuntime, HelperRuntime, Scheduler, doubtful_loop, driver_will_run, explain_panic,
    has_yielded, unconstrained,
};
#[cfg(feature = "tokio")]
pub use self::tokio::{Tokio, set_helper_runtime};
pub use detect::{Model, post_detect, set_default, set_model};
pub(crate) use detect::{
    current, current_if_used, guarded, has_host, hosted, hosted_if_used, report,
};
pub use driver::Driver;
pub(crate) use driver::host_of;
pub use interface::{Host, Sleeper, Tasks};
pub(crate) use turns::HostedTurns;

#[cfg(windows)]
pub use crate::sys::poller::Shared as Readiness;
