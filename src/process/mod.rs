//! Running commands, with any descriptor fed or read while other watchers keep firing.
//!
//! ```
//! # #[cfg(unix)] {
//! use anyevent::process::run_cmd;
//!
//! let output = run_cmd(std::process::Command::new("sort")).stdin("b\na\n").wait()?;
//! assert!(output.status.success());
//! assert_eq!(output.stdout, b"a\nb\n");
//! # }
//! # anyevent::Result::<()>::Ok(())
//! ```

mod builder;
mod job;
mod launch;
#[cfg(unix)]
mod orphans;
mod output;
mod pumps;
mod redirect;
mod relay;
mod running;

pub use builder::{RunCmd, run_cmd, shell};
#[cfg(unix)]
pub(crate) use orphans::reap_later;
pub use output::{Output, PartialOutput};
pub use redirect::{Chunks, Input, Sink};
pub use running::Process;
