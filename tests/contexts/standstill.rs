//! tokio runtimes that cannot run their tasks: undriven, blocked by another executor, or out of threads.

use futures::executor::block_on;
use futures::stream::FuturesUnordered;

use crate::common::*;

tests!(
    futures_of_an_undriven_runtime_serve_themselves,
    futures_serve_themselves_under_an_executor_that_blocks_tokio,
    a_bare_condvar_is_not_woken_to_find_out,
    a_runtime_out_of_threads_stalls,
    a_healthy_runtime_does_not_stall,
);
lone_tests!(more_tasks_may_block_than_tokio_has_threads, futures_that_tokio_polls_leave_no_thread);

/// A future that knows its loop, and one that does not.
async fn both() -> Result<()> {
    Timer::after(ms(1)).await?;
    capture_async(|done| Timer::after(ms(1)).once(move |_| done.send(()))).await
}

fn futures_of_an_undriven_runtime_serve_themselves() -> Result<()> {
    let undriven = current_thread();
    let timer = || undriven.block_on(async { [Timer::after(ms(5)).into_future()] });
    timer().into_iter().try_for_each(|timer| block_on(timer).map(drop))?;
    timer().into_iter().try_for_each(|timer| multi_thread(1).block_on(timer).map(drop))?;
    timer().into_iter().try_for_each(|timer| current_thread().block_on(timer).map(drop))?;
    undriven.handle().block_on(both())?;
    let _entered = undriven.enter();
    block_on(both())
}

fn futures_serve_themselves_under_an_executor_that_blocks_tokio() -> Result<()> {
    let nested = || async {
        both().await?;
        block_on(both())?;
        await_value(async { block_on(both()) })?
    };
    [current_thread(), multi_thread(1)].into_iter().try_for_each(|runtime| {
        runtime.block_on(nested())?;
        runtime.block_on(runtime.spawn(nested())).unwrap()
    })
}

fn futures_that_tokio_polls_leave_no_thread() -> Result<()> {
    let work = || async {
        let before = threads();
        both().await?;
        futures::future::try_join_all((0..20).map(|_| both())).await?;
        let mut many: FuturesUnordered<_> = (0..500).map(|_| both()).collect();
        while let Some(result) = many.next().await {
            result?;
        }
        fiber::run(|| Timer::after(ms(1)).wait()).await??;
        tokio::task::coop::unconstrained(both()).await?;
        // The combinators had the watchdog, which ends when it is next given the processor.
        eventually(|| threads() == before);
        Result::<()>::Ok(())
    };
    [current_thread(), multi_thread(2)].iter().try_for_each(|runtime| {
        runtime.block_on(work())?;
        runtime.block_on(runtime.spawn(both())).unwrap()
    })
}

fn a_bare_condvar_is_not_woken_to_find_out() -> Result<()> {
    struct Wakes(Count);
    impl std::task::Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.bump();
        }
    }
    let ((_sender, mut result), wakes) = (condvar::<()>(), Count::default());
    let waker = Arc::new(Wakes(wakes.clone())).into();
    let poll = async { result.poll_unpin(&mut std::task::Context::from_waker(&waker)) };
    assert!(current_thread().block_on(poll).is_pending());
    assert_eq!(wakes.get(), 0);
    Ok(())
}

fn more_tasks_may_block_than_tokio_has_threads() -> Result<()> {
    // Nobody's sleep can end before the runtime has no thread left.
    let (open, gate) = condvar();
    let (runtime, blocked) = (multi_thread(1), Count::default());
    let start = |_| {
        let (open, gate, blocked) = (open.clone(), gate.clone(), blocked.clone());
        runtime.spawn(async move {
            await_value(async {
                if blocked.bump() > 512 {
                    open.send(());
                }
                gate.await?;
                tokio::time::sleep(ms(1)).await;
                Ok(())
            })?
        })
    };
    let tasks: Vec<_> = (0..700).map(start).collect();
    tasks.into_iter().try_for_each(|task| runtime.block_on(task).unwrap())
}

fn a_runtime_out_of_threads_stalls() -> Result<()> {
    let (runtime, _hog) = without_spare_threads();
    let wait = Wait::new().stall_after(ms(1));
    let task = runtime.spawn(async move { wait.await_value(tokio::spawn(async {})) });
    fails(runtime.block_on(task).unwrap(), ErrorKind::Stalled, &["max_blocking_threads"]);
    Ok(())
}

fn a_healthy_runtime_does_not_stall() -> Result<()> {
    let (runtime, wait) = (multi_thread(1), Wait::new().stall_after(ZERO));
    let task = runtime.spawn(async move { wait.event(Timer::after(ms(2500))) });
    runtime.block_on(task).unwrap().map(drop)
}
