//! Takes the place of `placement.rs` without the `tokio` feature: any thread can poll any future.

use std::pin::{Pin, pin};

use crate::error::Result;
use crate::wait::{Helper, drop_in_runtime};

type WaitFn<'a> = &'a mut dyn FnMut(Pin<&mut dyn Future<Output = ()>>) -> Result<()>;

pub(super) fn poll_here<F: Future>(
    _: Option<&Helper>,
    future: Pin<&mut F>,
    wait: WaitFn<'_>,
) -> Result<F::Output> {
    let mut output = None;
    wait(pin!(async { output = Some(future.await) }))?;
    Ok(output.expect("the future has ended"))
}

pub(super) fn poll_anywhere<F: Future>(
    helper: Option<&Helper>,
    future: Pin<&mut F>,
    _: bool,
    wait: WaitFn<'_>,
) -> Result<F::Output> {
    poll_here(helper, future, wait)
}

pub(super) fn drop_value<T>(helper: Option<&Helper>, value: Box<T>) {
    drop_in_runtime(helper, || drop(value));
}
