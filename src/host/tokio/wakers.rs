//! Whether a loop's driver is sure to run while a future of that loop is pending.
//!
//! It may not if nobody drives its runtime, or if the future's executor blocks the scheduler's thread,
//! as a `futures::executor::block_on` inside a task does. A combinator such as `FuturesUnordered` can be
//! given to such an executor at any time, without its futures being polled again. So on a scheduler's
//! thread only a future that tokio itself has given a waker is safe, and all others are in doubt.

use std::future::poll_fn;
use std::panic::Location;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};

use tokio::runtime::{Builder, Handle};

use super::ambient::{Entry, ambient, has_threads};
use super::hosting::Hosting;
use super::loops::existing_loop;
use super::spawn::spawn;
use super::worker::worker_index;
use crate::engine::{After, Core, Handler, Options, Watcher};
use crate::error::Result;
use crate::fork::{Global, get_or_init};
use crate::threads::watchdog;

/// The addresses of the vtables that tokio's wakers were seen to have. If it has more sorts than
/// these, more futures are in doubt, which costs only time.
static SORTS: OnceLock<[usize; 4]> = OnceLock::new();
/// The futures that are in doubt only because `SORTS` is not known yet.
static UNDECIDED: Global<Option<Vec<Waker>>> = Global::per_process();

/// Whether the driver of `core` can be relied on by a future that is polled here with `waker`.
#[inline]
pub(crate) fn driver_will_run(core: &Core, waker: &Waker) -> bool {
    let Some(hosting) = Hosting::of(core) else { return true };
    if worker_index().is_none() {
        return hosting.has_threads;
    } else if is_tokios(waker) {
        return hosting.has_threads || ambient().is_some_and(|it| it.id() == hosting.id);
    }
    hosting.has_threads && is_entered_over_another(hosting)
}

/// Whether the crate has entered this runtime, as a wrapper's call does, on a thread of another one.
fn is_entered_over_another(hosting: &Hosting) -> bool {
    let current = Handle::try_current().ok().filter(|current| current.id() == hosting.id);
    current.and_then(|it| Entry::of(&it)).is_some_and(|entry| !entry.is_over(hosting.id))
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

/// Until the sorts are known this says no, and has the future woken once they are.
#[inline]
fn is_tokios(waker: &Waker) -> bool {
    let Some(sorts) = SORTS.get() else {
        learn_sorts(waker);
        return false;
    };
    sorts.contains(&sort_of(waker))
}

fn sort_of(waker: &Waker) -> usize {
    std::ptr::from_ref(waker.vtable()).addr()
}

/// Has the watchdog fill in `SORTS`, and then wake `waker`, so that its future asks again. This thread
/// cannot, because it is in a runtime already.
#[cold]
fn learn_sorts(waker: &Waker) {
    let waker = waker.clone();
    let mut undecided = UNDECIDED.lock();
    let wakers = undecided.get_or_insert_default();
    wakers.push(waker);
    let is_first = wakers.len() == 1;
    drop(undecided);
    if is_first && start_observing().is_err() {
        // The futures stay in doubt, and the next one tries again.
        let wakers = UNDECIDED.lock().take();
        drop(wakers);
    }
}

fn start_observing() -> Result<()> {
    let handler = Handler::new(|_| {
        get_or_init(&SORTS, || observe().unwrap_or_default());
        let wakers = UNDECIDED.lock().take();
        for waker in wakers.unwrap_or_default() {
            waker.wake();
        }
        After::Spent
    });
    let event_loop = watchdog::event_loop()?;
    let core = event_loop.core().clone();
    Watcher::task(core, handler, Options::JOB, Location::caller())?.into_detached().recheck();
    Ok(())
}

/// Asks a runtime for a task's waker and for that of `block_on`, and for a clone of each.
fn observe() -> Option<[usize; 4]> {
    let sorts = |waker: &Waker| [sort_of(waker), sort_of(&waker.clone())];
    let runtime = Builder::new_current_thread().build().ok()?;
    let of_a_task = Arc::new(OnceLock::new());
    let its_own = of_a_task.clone();
    let ask = poll_fn(move |cx| Poll::Ready(_ = its_own.set(sorts(cx.waker()))));
    let mut task = spawn(runtime.handle(), Box::pin(ask));
    let of_block_on = runtime
        .block_on(poll_fn(|cx| std::pin::Pin::new(&mut task).poll(cx).map(|_| sorts(cx.waker()))));
    let of_a_task = of_a_task.get()?;
    Some([of_block_on[0], of_block_on[1], of_a_task[0], of_a_task[1]])
}
