//! The addresses of Unix sockets.

use std::path::Path;

use crate::error::{Error, ErrorKind, Result};
use crate::sys::fd::HAS_ABSTRACT_NAMES;

/// Refuses a path that the system would cut short, or replace with a name of its own choice.
#[track_caller]
pub(super) fn check_path(path: &Path) -> Result<()> {
    let bytes = path.as_os_str().as_encoded_bytes();
    let is_abstract = HAS_ABSTRACT_NAMES && bytes.starts_with(&[0]);
    if bytes.is_empty() || (bytes.contains(&0) && !is_abstract) {
        let cause = format!("{path:?} cannot be a socket's path: it is empty or holds a NUL");
        return Err(Error::new(ErrorKind::InvalidInput, cause));
    }
    Ok(())
}
