//! The crate's one call of tokio's `spawn`.

use std::pin::Pin;

use tokio::runtime::Handle;
use tokio::task::JoinHandle;

/// Takes a box, because tokio's whole task is compiled four times for each type of future.
pub(super) fn spawn(
    runtime: &Handle,
    future: Pin<Box<dyn Future<Output = ()> + Send>>,
) -> JoinHandle<()> {
    runtime.spawn(future)
}
