//! Runs the same code from each place that a synchronous API may be called from.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, mpsc};

use anyevent::host::Smol;
use anyevent::{Blocking, Loop, Result, Wait, await_value, capture_async, postpone, spawn};
use tokio::runtime::Runtime;

use super::{current_thread, fiber, multi_thread};

type Job = Box<dyn FnOnce() + Send>;
type Context = fn(Job);

/// Every runtime here ends as soon as the job has.
const CONTEXTS: &[(&str, Context)] = &[
    ("a plain thread", |job| job()),
    ("a multi-thread block_on", |job| multi_thread(1).block_on(async { job() })),
    ("a multi-thread task", |job| as_a_task(multi_thread(1), job)),
    ("a current-thread block_on", |job| current_thread().block_on(async { job() })),
    ("a current-thread task", |job| as_a_task(current_thread(), job)),
    ("spawn_blocking", |job| {
        current_thread().block_on(async { tokio::task::spawn_blocking(job).await.unwrap() });
    }),
    ("a LocalSet", |job| {
        let local = tokio::task::LocalSet::new();
        local.block_on(&multi_thread(1), local.spawn_local(async { job() })).unwrap();
    }),
    ("the handle of a runtime that nobody drives", |job| {
        let runtime = current_thread();
        let _inside = runtime.enter();
        job();
    }),
    ("the handle of a runtime that has ended", |job| {
        let handle = multi_thread(1).handle().clone();
        let _inside = handle.enter();
        job();
    }),
    ("smol's block_on", |job| smol::block_on(async { job() })),
    ("a task of smol's global executor", |job| smol::block_on(smol::spawn(async { job() }))),
    ("a task of a smol host", |job| {
        let executor = Arc::new(smol::Executor::new());
        let _entered = Loop::with_host(Smol::executor(&executor)).unwrap().enter();
        smol::block_on(executor.run(executor.spawn(async { job() })));
    }),
    ("the futures executor", |job| futures::executor::block_on(async { job() })),
    ("a native callback", |job| futures::executor::block_on(as_a_callback(job))),
    ("a multi-thread callback", |job| multi_thread(1).block_on(as_a_callback(job))),
    ("a current-thread callback", |job| current_thread().block_on(as_a_callback(job))),
    ("a spawned future", |job| spawn(async { job() }).recv().unwrap()),
    ("a spawned fiber", |job| fiber::spawn(job).join().unwrap()),
    ("a multi-thread fiber", |job| multi_thread(1).block_on(fiber::run(job)).unwrap()),
    ("a current-thread fiber", |job| current_thread().block_on(fiber::run(job)).unwrap()),
    ("a fiber on smol", |job| smol::block_on(fiber::run(job)).unwrap()),
    ("another wait", |job| await_value(async { job() }).unwrap()),
    ("an isolated wait", |job| Wait::new().isolated().await_value(async { job() }).unwrap()),
    ("a wait on the helper", |job| Wait::new().on_helper().await_value(async { job() }).unwrap()),
    ("a task of the helper", |job| {
        let task = async { tokio::spawn(async { job() }).await.unwrap() };
        Wait::new().on_helper().await_value(task).unwrap();
    }),
    ("a callback of the helper", |job| {
        Wait::new().on_helper().await_value(as_a_callback(job)).unwrap();
    }),
    ("a dedicated call", |job| dedicated().call(async |()| job()).unwrap()),
    ("a dedicated task", |job| {
        dedicated().call(|_| tokio::spawn(async { job() })).unwrap().unwrap();
    }),
    ("a dedicated callback", |job| dedicated().call(|_| as_a_callback(job)).unwrap()),
    ("a destructor during a panic", |job| {
        let unwinding = || {
            let _runs = scopeguard::guard(job, |job| job());
            resume_unwind(Box::new(()))
        };
        catch_unwind(AssertUnwindSafe(unwinding)).unwrap_err();
    }),
];

/// A wrapper with a runtime of its own.
pub fn dedicated() -> Blocking<()> {
    Blocking::builder().dedicated().build(async || ()).unwrap()
}

fn as_a_task(runtime: Runtime, job: Job) {
    runtime.block_on(runtime.spawn(async { job() })).unwrap();
}

async fn as_a_callback(job: Job) {
    let ran = capture_async(|done| {
        postpone(move || {
            job();
            done.send(());
        })
    });
    ran.await.unwrap();
}

/// Calls `test` in each context in turn, each time on a new thread.
pub fn in_every_context(test: impl Fn() -> Result<()> + Send + Sync + 'static) -> Result<()> {
    let test = Arc::new(test);
    CONTEXTS.iter().try_for_each(|&(name, context)| {
        println!("in {name}");
        let (test, (sender, outcome)) = (test.clone(), mpsc::channel());
        let job = move || sender.send(catch_unwind(AssertUnwindSafe(&*test))).unwrap();
        std::thread::spawn(move || context(Box::new(job))).join().unwrap();
        outcome.recv().unwrap().unwrap_or_else(|payload| resume_unwind(payload))
    })
}
