//! Ends waits from another thread.

use super::condvar::{CondVar, Sender, condvar};
use crate::error::Result;

/// Cancels every wait that was given a clone of it, from any thread, now and in future.
///
/// ```
/// use anyevent::{Canceller, ErrorKind, Wait};
///
/// let canceller = Canceller::new();
/// let wait = Wait::new().cancel_on(canceller.clone());
/// std::thread::spawn(move || canceller.cancel());
/// let ended = wait.await_value(std::future::pending::<()>());
/// assert_eq!(ended.unwrap_err().kind(), ErrorKind::Cancelled);
/// ```
///
/// # Cancel safety
///
/// Awaiting a clone is cancel safe, because a cancellation lasts.
#[derive(Clone, Debug)]
pub struct Canceller(Sender<()>, CondVar<()>);

impl Canceller {
    /// Makes one that has not been used.
    pub fn new() -> Self {
        let (sender, cancelled) = condvar();
        Self(sender, cancelled)
    }

    /// Cancels the waits. Dropping a canceller does not.
    pub fn cancel(&self) {
        self.0.send(());
    }

    /// Whether any clone has been told to [`cancel`](Self::cancel).
    pub fn is_cancelled(&self) -> bool {
        self.1.is_ready()
    }
}

impl Default for Canceller {
    fn default() -> Self {
        Self::new()
    }
}

/// Ends when it is cancelled.
impl IntoFuture for Canceller {
    type Output = Result<()>;
    type IntoFuture = std::pin::Pin<Box<dyn Future<Output = Result<()>> + Send + Sync>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let Self(_not_abandoned, cancelled) = self;
            cancelled.await
        })
    }
}
