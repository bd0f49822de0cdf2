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

/// Has `runtime` keep `value` until it shuts down, or until the task is aborted.
pub(super) fn keep(runtime: &Handle, value: impl Send + 'static) -> JoinHandle<()> {
    let keeper = async move {
        let _value = value;
        std::future::pending().await
    };
    spawn(runtime, Box::pin(keeper))
}
