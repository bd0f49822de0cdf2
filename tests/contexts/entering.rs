//! Which tokio runtime is entered, by the program and by the crate.

use std::future::pending;

use anyevent::host::Tokio;
use tokio::runtime::{Handle, Id};

use crate::common::*;

tests!(
    a_future_may_hold_an_enter_guard_across_an_await,
    a_worker_is_handed_off_whatever_the_future_enters,
    a_frozen_loop_is_served_whatever_the_future_enters,
    a_callback_has_its_hosts_runtime_whoever_serves_it,
    a_wait_in_a_callback_of_an_undriven_runtime_has_the_helper,
);
lone_tests!(a_refused_hand_off_is_tried_once_a_thread,);

async fn holding(handle: Handle) -> Id {
    let _inside = handle.enter();
    Timer::after(ms(1)).await.unwrap();
    tokio::task::yield_now().await;
    Handle::current().id()
}

fn a_future_may_hold_an_enter_guard_across_an_await() -> Result<()> {
    let (others, wrapper) = ([multi_thread(1), current_thread()], Blocking::new(async || ())?);
    let handles = others.each_ref().map(|other| other.handle().clone());
    in_every_context(move || {
        // As the manual says, a fiber must not suspend while it holds such a guard.
        let handles = handles.iter().filter(|_| WaitMode::current() != WaitMode::Suspend);
        for handle in handles {
            assert_eq!(await_value(holding(handle.clone()))?, handle.id());
            assert_eq!(wrapper.call(async |()| holding(handle.clone()).await)?, handle.id());
            let cut_short = Wait::new().timeout(ms(2)).await_value(async {
                let _inside = handle.enter();
                pending::<()>().await;
            });
            fails(cut_short, ErrorKind::TimedOut, &[]);
        }
        Ok(())
    })
}

fn a_worker_is_handed_off_whatever_the_future_enters() -> Result<()> {
    let (runtime, ended) = (multi_thread(1), multi_thread(1).handle().clone());
    let undriven = current_thread();
    for handle in [runtime.handle().clone(), undriven.handle().clone(), ended] {
        let wait = async move {
            let sibling = tokio::spawn(async { 42 });
            await_value(async {
                let _inside = handle.enter();
                sibling.await.unwrap()
            })
        };
        assert_eq!(runtime.block_on(runtime.spawn(wait)).unwrap()?, 42);
    }
    Ok(())
}

fn a_frozen_loop_is_served_whatever_the_future_enters() -> Result<()> {
    let other = multi_thread(1);
    current_thread().block_on(async {
        let (sender, fired) = tokio::sync::oneshot::channel();
        let _timer = Timer::after(ms(5)).once(move |_| sender.send(()).unwrap())?;
        await_value(async {
            let _inside = other.enter();
            fired.await.unwrap();
        })
    })
}

fn a_callback_has_its_hosts_runtime_whoever_serves_it() -> Result<()> {
    type Server = fn(&Loop, &Watcher) -> Result<()>;
    let servers: [Server; 7] = [
        |hosted, _| Timer::after(ms(5)).on(hosted).wait().map(drop),
        |hosted, _| await_value(Timer::after(ms(5)).on(hosted))?.map(drop),
        |hosted, _| {
            futures::executor::block_on(Timer::after(ms(5)).on(hosted).into_future()).map(drop)
        },
        |hosted, _| current_thread().block_on(async { hosted.run_once().map(drop) }),
        |hosted, _| hosted.run_nowait().map(drop),
        |hosted, _| Embed::new(hosted).wait().map(drop),
        |_, ticker| ticker.invoke(),
    ];
    for (threads, serve) in
        [true, false].into_iter().flat_map(|it| servers.map(|serve| (it, serve)))
    {
        let runtime = if threads { multi_thread(1) } else { current_thread() };
        let hosted = Loop::with_host(Tokio::new(runtime.handle().clone()))?;
        let (sender, seen) = std::sync::mpsc::channel();
        let ticker = Timer::every(Duration::from_nanos(1)).on(&hosted).watch(move |_| {
            sender.send(Handle::try_current().map(|current| current.id()).ok()).unwrap();
        })?;
        // Many times, because a runtime with a worker takes some of the turns itself.
        (0..20).try_for_each(|_| serve(&hosted, &ticker))?;
        // `run_nowait` does nothing while the worker has the turn, which may outlast all of them.
        let first = loop {
            match seen.try_recv() {
                Ok(first) => break first,
                Err(_) => serve(&hosted, &ticker)?,
            }
        };
        drop(ticker);
        // `invoke` takes no turn, and a loop that never has one is reported.
        hosted.run_nowait()?;
        let seen: std::collections::HashSet<_> = seen.iter().chain([first]).collect();
        assert_eq!(seen, [Some(runtime.handle().id())].into());
        assert!(Handle::try_current().is_err());
    }
    Ok(())
}

fn a_wait_in_a_callback_of_an_undriven_runtime_has_the_helper() -> Result<()> {
    let undriven = current_thread();
    let _current = Loop::with_host(Tokio::new(undriven.handle().clone()))?.enter();
    let nap = || async { tokio::time::sleep(ms(1)).await };
    capture(|done| postpone(move || done.complete(await_value(nap()))))?;
    spawn(nap()).recv()?;
    // The thread of this scheduler is not blocked, but it is another runtime's.
    current_thread().block_on(spawn(nap()))
}

fn a_refused_hand_off_is_tried_once_a_thread() -> Result<()> {
    let (panics, others) = (count_panics(), [multi_thread(1), multi_thread(1)]);
    let waits = |handle: Handle| async move {
        let _inside = handle.enter();
        for _ in 0..5 {
            Timer::after(ms(1)).wait()?;
            await_value(async { tokio::time::sleep(ms(1)).await })?;
        }
        assert_eq!(WaitMode::current(), WaitMode::Freeze);
        Result::<()>::Ok(())
    };
    current_thread().block_on(waits(others[0].handle().clone()))?;
    assert_eq!(panics.get(), 0);
    for other in &others {
        let runtime = current_thread();
        runtime.block_on(runtime.spawn(waits(other.handle().clone()))).unwrap()?;
    }
    assert_eq!(panics.get(), 1);
    Ok(())
}
