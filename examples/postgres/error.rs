//! The client's one error type.

use std::io;

use tokio_postgres::error::SqlState;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server has refused, or the connection has failed.
    #[error(transparent)]
    Postgres(#[from] tokio_postgres::Error),
    /// The call has timed out, has been cancelled, or could not be made here.
    #[error(transparent)]
    Wait(#[from] anyevent::Error),
    /// The connection has ended, so no notification will come.
    #[error("the connection is closed")]
    Closed,
}

impl Error {
    /// The server's code, if the error is the server's.
    pub fn code(&self) -> Option<&SqlState> {
        if let Self::Postgres(error) = self { error.code() } else { None }
    }

    /// Whether the caller has given up, by a timeout or a cancellation.
    pub fn is_interrupted(&self) -> bool {
        use anyevent::ErrorKind::{Cancelled, TimedOut};
        matches!(self, Self::Wait(error) if matches!(error.kind(), TimedOut | Cancelled))
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Wait(error) => error.into(),
            other => Self::other(other),
        }
    }
}
