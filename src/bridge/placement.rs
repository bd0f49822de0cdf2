//! Decides which thread polls the future of a wrapper's call, or drops its value.

use std::future::poll_fn;
use std::iter::FusedIterator;
use std::marker::PhantomData;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use super::remote::Remote;
use crate::engine::thread::{self, Scope};
use crate::error::Result;
use crate::host;
use crate::wait::{Helper, PollFn, Wait, drop_in_runtime};

/// The wait of one call, with its options. It is given the future to wait for.
pub(super) type WaitFn<'a> = &'a mut dyn FnMut(Pin<&mut dyn Future<Output = ()>>) -> Result<()>;

/// Polls `future` on this thread, unless tokio has ended here and the future may go elsewhere.
pub(super) fn poll_here<F: Future>(
    helper: Option<&Helper>,
    mut future: Pin<&mut F>,
    wait: WaitFn<'_>,
) -> Result<F::Output> {
    let mut output = None;
    let mut job = |cx: &mut Context<'_>| future.as_mut().poll(cx).map(|it| output = Some(it));
    match helper.filter(|_| host::is_thread_ending() && is_send::<(F, F::Output)>()) {
        // SAFETY: the job uses only the future and its output, which are `Send`.
        Some(helper) => unsafe { run_anywhere(helper, &mut job, false, wait) }?,
        None => run_here(&mut job, wait)?,
    }
    Ok(output.expect("the job has ended"))
}

/// Polls `future` with tokio's budget, on a thread where no runtime stands still for it.
/// `can_stall` says that the wait must hear of each of its wakes.
pub(super) fn poll_anywhere<F: Future<Output: Send> + Send>(
    helper: Option<&Helper>,
    mut future: Pin<&mut F>,
    can_stall: bool,
    wait: WaitFn<'_>,
) -> Result<F::Output> {
    let mut output = None;
    let mut job = |cx: &mut Context<'_>| future.as_mut().poll(cx).map(|it| output = Some(it));
    match helper {
        // SAFETY: the job uses only the future and its output, which are `Send`.
        Some(helper) => unsafe { run_anywhere(helper, &mut job, can_stall, wait) }?,
        None => run_here(&mut job, wait)?,
    }
    Ok(output.expect("the job has ended"))
}

/// Drops `value` inside the runtime of `helper`, on the thread that [`poll_here`] would choose.
pub(super) fn drop_value<T>(helper: Option<&Helper>, value: Box<T>) {
    let mut value = Some(value);
    if let Some(helper) = helper.filter(|_| host::is_thread_ending() && is_send::<T>()) {
        // SAFETY: the closure uses only the value, which is `Send`.
        unsafe { try_anywhere(helper, &mut || value = None) };
    }
    if value.is_some() {
        drop_in_runtime(helper, || drop(value));
    }
}

/// Calls `action`, unless the runtime of `helper` is out of reach.
///
/// # Safety
///
/// As for [`run_anywhere`].
#[cold]
unsafe fn try_anywhere(helper: &Helper, action: &mut dyn FnMut()) {
    let wait: WaitFn<'_> =
        &mut |future| Wait::new().begin(Some(helper), Location::caller()).finish(pin!(future));
    let mut job = |_: &mut Context<'_>| {
        action();
        Poll::Ready(())
    };
    // SAFETY: the caller's promise.
    let _ = unsafe { run_anywhere(helper, &mut job, false, wait) };
}

#[inline]
fn run_here(job: PollFn<'_>, wait: WaitFn<'_>) -> Result<()> {
    wait(pin!(poll_fn(job)))
}

/// Returns `Ok` if the job has ended. Nobody uses the job once this has returned.
///
/// # Safety
///
/// It must be sound to call `job` on another thread.
unsafe fn run_anywhere(
    helper: &Helper,
    job: PollFn<'_>,
    can_stall: bool,
    wait: WaitFn<'_>,
) -> Result<()> {
    let (mut job, mut remote) = (Some(job), None);
    let waited = wait(pin!(poll_fn(|cx| {
        if let Some(job) = &mut job {
            // A fiber must not be suspended inside the `block_on` that lends the budget.
            let _blocking = thread::scoped(|_, scope| Scope { in_fiber: false, ..scope });
            let mut polled = Poll::Pending;
            if host::with_budget(&mut || polled = job(cx)) {
                return polled;
            }
        }
        if let Some(job) = job.take() {
            // SAFETY: the caller's promise. `remote` is dropped before this function returns.
            remote = Some(unsafe { Remote::start(helper, job, can_stall) });
        }
        match &remote {
            Some(Ok(remote)) => remote.poll(cx),
            _ => Poll::Ready(()),
        }
    })));
    match remote {
        Some(remote) => remote?.finish(helper, waited),
        None => waited,
    }
}

/// Whether `T` is `Send`, for code that may not demand it.
///
/// `Iterator::fuse` is documented to do nothing to a `FusedIterator`, and must keep any other from being
/// asked again after its end. If it ever treated both alike, this would always say no.
fn is_send<T>() -> bool {
    struct Probe<'a, T>(&'a mut u8, PhantomData<T>);
    impl<T> Iterator for Probe<'_, T> {
        type Item = ();

        fn next(&mut self) -> Option<()> {
            *self.0 += 1;
            None
        }
    }
    impl<T: Send> FusedIterator for Probe<'_, T> {}

    let mut calls = 0;
    let mut probe = Probe::<T>(&mut calls, PhantomData).fuse();
    probe.next();
    probe.next();
    calls == 2
}
