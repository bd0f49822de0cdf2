//! Waits that would freeze a runtime, and waits inside other executors.

use std::future::pending;

use futures::stream::FuturesUnordered;

use crate::common::*;

tests!(
    a_wait_on_a_frozen_task_stalls_and_succeeds_in_a_fiber,
    #[cfg(anyevent_slow_tests)]
    the_default_patience_is_thirty_seconds,
    the_stall_limit_counts_from_the_last_wake,
    only_the_futures_own_wakes_put_off_a_stall,
    a_wait_can_refuse_to_freeze,
    many_yields_finish_on_a_frozen_runtime,
    a_frozen_wait_leaves_an_idle_future_alone,
    a_future_that_hoards_wakers_is_polled_only_now_and_then,
    another_executor_works_inside_a_wait_and_a_callback,
    a_current_thread_task_may_enter_another_runtime,
    a_future_can_move_between_threads,
    a_forgotten_future_does_not_hold_up_the_others,
);
lone_tests!(
    strict_refuses_nested_and_freezing_waits["ANYEVENT_STRICT" = "1"],
    a_wait_starts_no_thread_and_its_combinators_share_one,
);

fn a_wait_on_a_frozen_task_stalls_and_succeeds_in_a_fiber() -> Result<()> {
    current_thread().block_on(async {
        let (mut task, _timer) = (tokio::spawn(async { 42 }), Timer::after(HOUR).watch(drop)?);
        let (stalled, line) = (Wait::new().stall_after(ms(20)).await_value(&mut task), line!());
        let error =
            fails(stalled, ErrorKind::Stalled, &["current-thread", "fiber::run", "Timer (active"]);
        assert_eq!((error.location().file(), error.location().line()), (file!(), line));
        // With a timeout of its own, a wait never stalls.
        let patient = Wait::new().stall_after(ZERO).timeout(ms(20));
        fails(patient.await_value(&mut task), ErrorKind::TimedOut, &[]);
        assert_eq!(fiber::run(|| await_value(task)).await??.unwrap(), 42);
        Ok(())
    })
}

#[cfg(anyevent_slow_tests)]
fn the_default_patience_is_thirty_seconds() -> Result<()> {
    let start = Instant::now();
    let stalled = current_thread().block_on(async { await_value(tokio::spawn(async {})) });
    fails(stalled, ErrorKind::Stalled, &["30s"]);
    assert!(start.elapsed() >= secs(30));
    Ok(())
}

fn the_stall_limit_counts_from_the_last_wake() -> Result<()> {
    let wait = Wait::new().stall_after(secs(1));
    // Our own timer, so that a pause of the machine cannot end the limit and withhold the tick.
    let trickle = || async { Timer::every(ms(50)).stream().unwrap().take(30).count().await };
    let moves_and_then_stalls = move || {
        assert_eq!(wait.await_value(trickle())?, 30);
        let (start, frozen) = (Instant::now(), tokio::spawn(async {}));
        let stalled = wait.await_value(trickle().then(|_| frozen));
        assert!(start.elapsed() >= ms(2500));
        fails(stalled, ErrorKind::Stalled, &["1s"]);
        Ok(())
    };
    current_thread().block_on(async { moves_and_then_stalls() })?;
    let (starved, _hog) = without_spare_threads();
    starved.block_on(starved.spawn(async move { moves_and_then_stalls() })).unwrap()
}

fn only_the_futures_own_wakes_put_off_a_stall() -> Result<()> {
    let executor = Arc::new(smol::Executor::new());
    let _entered = Loop::with_host(host::Smol::executor(&executor))?.enter();
    let _busy = (ticker()?, executor.spawn(smol::Timer::interval(ms(1)).count()));
    current_thread().block_on(async {
        let (wait, task) = (Wait::new().stall_after(ms(200)), tokio::spawn(async {}));
        let yielding = async {
            while !task.is_finished() {
                tokio::task::yield_now().await;
            }
        };
        fails(wait.await_value(yielding), ErrorKind::Stalled, &[]);
        fails(wait.await_value(task), ErrorKind::Stalled, &[]);
        Ok(())
    })
}

fn a_wait_can_refuse_to_freeze() -> Result<()> {
    let wait = Wait::new().refuse_freezing();
    wait.event(Timer::after(ms(1)))?;
    current_thread().block_on(async {
        fails(wait.event(Timer::after(ms(1))), ErrorKind::Refused, &["freeze"]);
        wait.capture(|done| done.send(()))?;
        fiber::run(move || wait.event(Timer::after(ms(1))).map(drop)).await?
    })
}

fn many_yields_finish_on_a_frozen_runtime() -> Result<()> {
    let yields = || futures::stream::iter(0..20_000).for_each(|_| tokio::task::yield_now());
    current_thread().block_on(async {
        await_value(yields())?;
        spawn(yields()).recv()?;
        await_value(fiber::run(move || await_value(yields())))???;
        await_value(async { futures::executor::block_on(spawn(yields())) })??;
        // Only the frozen scheduler knows which of these to wake. That ends in an error, not a hang.
        let hidden = (0..2).map(|_| tokio::task::yield_now()).collect::<FuturesUnordered<_>>();
        fails(Wait::new().stall_after(ms(20)).await_value(hidden.count()), ErrorKind::Stalled, &[]);
        Ok(())
    })
}

/// How often `future` is polled in half a second on a frozen runtime, by a wait and as a task.
fn polls_while_frozen<F: Future + Send + 'static>(future: impl Fn() -> F) -> [usize; 2] {
    [false, true].map(|as_task| {
        let (polls, mut future) = (Count::default(), future().map(drop).boxed());
        let counter = polls.clone();
        let counted = std::future::poll_fn(move |cx| (counter.bump(), future.poll_unpin(cx)).1);
        let wait = Wait::new().timeout(ms(500));
        let frozen =
            async { if as_task { wait.recv(spawn(counted)) } else { wait.await_value(counted) } };
        fails(current_thread().block_on(frozen), ErrorKind::TimedOut, &[]);
        polls.get()
    })
}

fn a_frozen_wait_leaves_an_idle_future_alone() -> Result<()> {
    let (ours, _theirs) = socket_pair();
    // async-io wakes each waker that it replaces, and so does the timeout of a wait in a fiber.
    let socket = Arc::new(async_io::Async::new(ours)?);
    let readable = || {
        let socket = socket.clone();
        std::future::poll_fn(move |cx| socket.poll_readable(cx))
    };
    let timers = || async {
        (0..3)
            .map(|_| Timer::after(HOUR).into_future())
            .collect::<FuturesUnordered<_>>()
            .count()
            .await
    };
    let sleep = || async { tokio::time::sleep(HOUR).await };
    for polls in
        [polls_while_frozen(readable), polls_while_frozen(timers), polls_while_frozen(sleep)]
            .concat()
    {
        assert!(polls < 30, "{polls} polls");
    }
    current_thread().block_on(async {
        let fiber = fiber::run(|| Wait::new().timeout(HOUR).await_value(pending::<()>()));
        fails(Wait::new().stall_after(ms(100)).await_value(fiber), ErrorKind::Stalled, &[]);
        Ok(())
    })
}

fn a_future_that_hoards_wakers_is_polled_only_now_and_then() -> Result<()> {
    let hoarder = || {
        let mut wakers = Vec::new();
        std::future::poll_fn(move |cx| {
            wakers.push(cx.waker().clone());
            std::task::Poll::<()>::Pending
        })
    };
    assert!(polls_while_frozen(hoarder).iter().all(|&polls| polls < 2000));
    Ok(())
}

fn another_executor_works_inside_a_wait_and_a_callback() -> Result<()> {
    fn foreign() -> Result<()> {
        smol::future::block_on(async {
            Timer::after(ms(1)).await?;
            capture_async(|done| Timer::after(ms(1)).once(move |_| done.send(()))).await
        })
    }
    await_value(async { foreign() })??;
    capture(|done| postpone(move || done.complete(foreign())))?;
    let in_the_driver =
        async { capture_async(|done| postpone(move || done.complete(foreign()))).await };
    multi_thread(1).block_on(in_the_driver)
}

fn a_current_thread_task_may_enter_another_runtime() -> Result<()> {
    let other = multi_thread(1);
    current_thread().block_on(async {
        let _inside = other.enter();
        await_value(async { tokio::time::sleep(ms(1)).await })
    })
}

fn a_future_can_move_between_threads() -> Result<()> {
    let (awaited, blocked, task) =
        (Timer::after(ms(2)).into_future(), Timer::after(ms(2)).into_future(), spawn(async { 1 }));
    std::thread::spawn(|| futures::executor::block_on(awaited)).join().unwrap()?;
    std::thread::spawn(|| await_value(blocked)).join().unwrap()??;
    std::thread::spawn(|| task.recv()).join().unwrap().map(drop)
}

fn a_forgotten_future_does_not_hold_up_the_others() -> Result<()> {
    futures::executor::block_on(async {
        let (mut wanted, mut forgotten) =
            (Timer::after(ms(5)).into_future(), Timer::after(HOUR).into_future());
        let mut polled = false;
        std::future::poll_fn(|cx| {
            let poll = wanted.poll_unpin(cx);
            // Polled last, with a waker that leads nowhere.
            polled |= (&mut forgotten).now_or_never().is_none();
            poll.map_ok(|_| assert!(polled))
        })
        .await
    })
}

fn strict_refuses_nested_and_freezing_waits() -> Result<()> {
    let nap = || Timer::after(ms(1)).wait();
    let strict = ["ANYEVENT_STRICT"];
    fails(capture(|done| postpone(move || done.complete(nap()))), ErrorKind::Refused, &strict);
    fails(await_value(async { nap() })?, ErrorKind::Refused, &strict);
    fails(
        current_thread().block_on(async { await_value(pending::<()>()) }),
        ErrorKind::Refused,
        &strict,
    );
    // These neither nest nor freeze.
    await_value(async { capture(|done| done.send(())) })??;
    fiber::spawn(nap).join()??;
    env::ignore();
    await_value(async { nap() })?.map(drop)
}

fn a_wait_starts_no_thread_and_its_combinators_share_one() -> Result<()> {
    let runtime = multi_thread(1);
    host::set_helper_runtime(runtime.handle().clone())?;
    let before = threads();
    let timer = |n: u64| async move { Timer::after(ms(n % 5)).await.map(|_| threads()) };
    assert_eq!(await_value(futures::future::try_join(timer(1), timer(2)))??, (before, before));
    // So many get wakers of their own, and could be handed to an executor that serves no loop.
    let counts = await_value(futures::future::try_join_all((0..100).map(timer)))??;
    assert_eq!(counts.into_iter().max(), Some(before + 1));
    eventually(|| threads() == before);
    Ok(())
}
