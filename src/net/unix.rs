//! Unix sockets.

use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use socket2::SockAddr;

use super::connect::{Connect, Target};
use super::listen::Listener;
use super::unix_path::check_path;
use crate::error::{Error, Result};
use crate::sys::fd::OwnedFd;

/// Connects to a Unix socket. While the server's backlog is full, it keeps trying.
///
/// The path must not be empty or hold a NUL. On Linux, one that begins with a NUL is an abstract name.
///
/// ```
/// let error = anyevent::net::connect_unix("/no/such/socket").wait().unwrap_err();
/// assert!(error.to_string().contains("/no/such/socket"));
/// ```
#[track_caller]
pub fn connect_unix(path: impl AsRef<Path>) -> Connect<UnixStream> {
    Connect::new(Target::Path(path.as_ref().into()))
}

impl Listener<UnixStream> {
    /// Listens on a Unix socket. The path must not exist, and is not removed afterwards.
    ///
    /// ```
    /// let path = std::env::temp_dir().join(format!("anyevent-{}.socket", std::process::id()));
    /// let _listener = anyevent::net::Listener::bind_unix(&path)?;
    /// anyevent::net::connect_unix(&path).wait()?;
    /// std::fs::remove_file(path)?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn bind_unix(path: impl AsRef<Path>) -> Result<Self> {
        check_path(path.as_ref())?;
        Self::listen(SockAddr::unix(&path), &path.as_ref().display())
    }
}

/// Makes it non-blocking.
impl TryFrom<UnixListener> for Listener<UnixStream> {
    type Error = Error;

    #[track_caller]
    fn try_from(listener: UnixListener) -> Result<Self> {
        Self::adopt(OwnedFd::from(listener).into())
    }
}
