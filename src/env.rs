//! The environment variables that the crate reads, and how to ignore them.
//!
//! Each is read once, when it is first needed.
//!
//! | Variable | Effect |
//! |---|---|
//! | `ANYEVENT_MODEL` | `native`, `tokio`, `async-io` or `smol`, in any letter case: the default host |
//! | `ANYEVENT_STRICT` | `1` refuses waits that nest or that freeze a runtime |
//! | `ANYEVENT_VERBOSE` | `1` prints the chosen host and warnings to standard error |
//! | `ANYEVENT_MAX_FORKS` | how many `fork_call` jobs run at once (default 10) |
//! | `BLOCKING_MAX_THREADS` | how many background jobs and look-ups run at once (default 500, at most 10,000) |
//! | `ANYEVENT_PROTOCOLS` | `ipv4`, `ipv6` or both, comma-separated: address families and their order |

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::sys::fork::get_or_init;

static IGNORED: AtomicBool = AtomicBool::new(false);

/// Makes the crate act as if none of its variables were set.
///
/// Call it first in a program that cannot trust its environment, such as a set-user-ID one.
///
/// ```
/// anyevent::env::ignore();
/// assert_eq!(anyevent::env::var("PATH"), None);
/// ```
pub fn ignore() {
    IGNORED.store(true, Ordering::Relaxed);
}

/// Reads a variable as the crate does: trimmed, and `None` if it is empty or [`ignore`]d.
///
/// ```
/// assert!(anyevent::env::var("PATH").is_some());
/// ```
pub fn var(name: &str) -> Option<String> {
    let value = std::env::var_os(name).filter(|_| !is_ignored())?;
    Some(value.to_string_lossy().trim().to_owned()).filter(|value| !value.is_empty())
}

pub(crate) fn is_ignored() -> bool {
    IGNORED.load(Ordering::Relaxed)
}

/// A variable that is on or off.
pub(crate) struct Switch(&'static str, OnceLock<bool>);

pub(crate) static STRICT: Switch = Switch("ANYEVENT_STRICT", OnceLock::new());
pub(crate) static VERBOSE: Switch = Switch("ANYEVENT_VERBOSE", OnceLock::new());

impl Switch {
    pub(crate) fn is_on(&self) -> bool {
        let means_on = |value: String| {
            !["0", "false", "no", "off"].iter().any(|off| value.eq_ignore_ascii_case(off))
        };
        !is_ignored() && *get_or_init(&self.1, || var(self.0).is_some_and(means_on))
    }
}
