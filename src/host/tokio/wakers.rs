//! Whether a loop's driver is sure to run while a future of that loop is pending.
//!
//! It may not if nobody drives its runtime, or if the future's executor blocks the scheduler's thread,
//! as a `futures::executor::block_on` inside a task does. A combinator such as `FuturesUnordered` can be
//! given to such an executor at any time, without its futures being polled again. So on a scheduler's
//! thread only a future that tokio itself has given a waker is safe, and all others are in doubt.

use std::future::poll_fn;
use std::sync::{Arc, LazyLock, mpsc};
use std::task::{Poll, Waker};
use std::time::Duration;

use tokio::runtime::{Builder, worker_index};

use super::ambient::{ambient, has_threads};
use super::hosting::Hosting;
use super::loops::existing_loop;
use crate::engine::Core;
use crate::sys;

/// Whether the driver of `core` can be relied on by a future that is polled here with `waker`.
#[inline]
pub(crate) fn driver_will_run(core: &Core, waker: &Waker) -> bool {
    let Some(hosting) = Hosting::of(core) else { return true };
    if worker_index().is_none() {
        return hosting.has_threads;
    }
    is_tokios(waker) && (hosting.has_threads || ambient().is_some_and(|it| it.id() == hosting.id))
}

/// For a future that does not know its loop: that of the runtime around it, if its driver is in doubt.
#[inline]
pub(crate) fn doubtful_loop(waker: &Waker) -> Option<Arc<Core>> {
    match worker_index() {
        Some(_) if is_tokios(waker) => None,
        Some(_) => existing_loop(&ambient()?),
        None => existing_loop(&ambient().filter(|runtime| !has_threads(runtime))?),
    }
}

/// Compares `waker` with those that tokio was seen to hand out. If tokio has more sorts than these, or
/// none could be seen, more futures are in doubt, which costs only time.
#[inline]
fn is_tokios(waker: &Waker) -> bool {
    static SORTS: LazyLock<Vec<usize>> = LazyLock::new(|| observe().unwrap_or_default());
    SORTS.contains(&sort_of(waker))
}

fn sort_of(waker: &Waker) -> usize {
    std::ptr::from_ref(waker.vtable()).addr()
}

/// Asks a runtime for a task's waker and for that of `block_on`. It takes a thread for a moment,
/// because this one is in a runtime already.
#[cold]
fn observe() -> Option<Vec<usize>> {
    let sorts = || poll_fn(|cx| Poll::Ready([sort_of(cx.waker()), sort_of(&cx.waker().clone())]));
    let ask = move || {
        let runtime = Builder::new_current_thread().build().ok()?;
        Some([runtime.block_on(sorts()), runtime.block_on(runtime.spawn(sorts())).ok()?].concat())
    };
    let (sender, answer) = mpsc::channel();
    let thread =
        sys::thread::spawn_joinable("anyevent-probe", move || _ = sender.send(ask())).ok()?;
    // No thread gets going while a shared library's constructor holds the loader's lock.
    let sorts = answer.recv_timeout(Duration::from_secs(5)).ok()?;
    thread.join().ok().and(sorts)
}
