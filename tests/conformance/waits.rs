//! What holds for every blocking call. In the awaiting style the host's driver makes the calls.

use std::future::pending;
use std::panic::catch_unwind;

use crate::common::*;

on_every_host!(
    a_ready_result_runs_no_callback,
    waits_nest_and_return_innermost_first,
    nesting_ends_at_the_limit,
    a_timeout_names_the_live_watchers,
    any_future_can_cancel_a_wait,
    a_wait_works_while_unwinding,
    a_panic_in_a_block_or_future_reaches_the_caller,
    a_panic_in_a_callback_goes_to_the_hook,
    an_isolated_wait_serves_only_its_own,
    a_busy_future_starves_no_watcher,
);

async fn a_ready_result_runs_no_callback(rig: Rig) -> Result<()> {
    rig.inside(|| {
        let (idle, current) = (Idle::new().watch(|_| unreachable!())?, Loop::current()?);
        idle.feed();
        let (sender, ready) = condvar();
        sender.send(3);
        let before = current.iteration();
        assert_eq!(
            (capture(|done| done.send(1))?, await_value(async { 2 })?, ready.recv()?),
            (1, 2, 3)
        );
        assert!(idle.is_pending() && current.iteration() == before);
        Ok(())
    })
    .await
}

async fn waits_nest_and_return_innermost_first(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let (outer, inner) = (log.writer(), log.writer());
    postpone(move || {
        let waited = capture(|done| {
            postpone(move || {
                done.send(());
                Timer::after(ms(2)).wait().unwrap();
                inner(("inner", Loop::current().unwrap().depth()));
            })
        });
        waited.unwrap();
        outer(("outer", Loop::current().unwrap().depth()));
    })?;
    assert_eq!(log.take(rig, 2).await, [("inner", 2), ("outer", 1)]);
    Ok(())
}

fn descend(levels: Count) -> Result<()> {
    capture(|done| {
        levels.bump();
        postpone(move || done.complete(descend(levels)))
    })
}

async fn nesting_ends_at_the_limit(rig: Rig) -> Result<()> {
    let (levels, few) = (Count::default(), Count::default());
    let counter = levels.clone();
    let error = fails(rig.inside(|| descend(counter)).await, ErrorKind::TooDeep, &[]).to_string();
    if cfg!(windows) && error.contains("the stack is nearly full") {
        assert!(levels.get() > 64);
    } else {
        assert!(error.contains("128") && error.contains("max_depth"), "{error}");
        // The blocking style's own wait is one level, unless another thread ran the callback.
        assert!(levels.get() == 128 || (rig.blocking && levels.get() == 127), "{levels:?}");
    }

    let limited = Wait::new().max_depth(5).await_value(async { descend(few.clone()) })?;
    fails(limited, ErrorKind::TooDeep, &["5"]);
    rig.settle().await
}

#[cfg(windows)]
tests!(nesting_ends_before_the_stack_does);

#[cfg(windows)]
fn nesting_ends_before_the_stack_does() -> Result<()> {
    let unlimited =
        || Wait::new().max_depth(usize::MAX).await_value(async { descend(Count::default()) });
    fails(unlimited()?, ErrorKind::TooDeep, &["the stack is nearly full"]);
    let in_a_fiber =
        fiber::spawn(move || Wait::new().isolated().await_value(async { unlimited() }));
    fails(in_a_fiber.join()???, ErrorKind::TooDeep, &["the stack is nearly full"]);
    Ok(())
}

async fn a_timeout_names_the_live_watchers(rig: Rig) -> Result<()> {
    let (_far, line) = (Timer::after(HOUR).watch(drop)?, line!());
    let start = Instant::now();
    let timed_out =
        rig.inside(|| Ok(Wait::new().timeout(ms(5)).await_value(pending::<()>()))).await?;
    fails(timed_out, ErrorKind::TimedOut, &["Timer (active, due in", &format!("waits.rs:{line}")]);
    assert!(start.elapsed() >= ms(5));

    let deadline = Instant::now() + ms(5);
    let wait = Wait::new().timeout(Duration::MAX).deadline(deadline);
    fails(wait.capture::<(), _>(|done| done), ErrorKind::TimedOut, &[]);
    assert!(Instant::now() >= deadline);
    assert_eq!(wait.capture(|done| done.send("there already"))?, "there already");
    Ok(())
}

async fn any_future_can_cancel_a_wait(rig: Rig) -> Result<()> {
    rig.inside(|| {
        let by_timer = Wait::new().cancel_on(Timer::after(ms(1)));
        fails(by_timer.capture::<(), _>(|done| done), ErrorKind::Cancelled, &[]);
        let canceller = Canceller::new();
        let wait = Wait::new().cancel_on(canceller.clone());
        let by_thread = wait
            .clone()
            .capture::<(), _>(|done| (done, std::thread::spawn(move || canceller.cancel())));
        fails(by_thread, ErrorKind::Cancelled, &[]);
        fails(wait.event(Timer::after(HOUR)), ErrorKind::Cancelled, &[]);
        // Dropping a canceller cancels nothing.
        Wait::new().cancel_on(Canceller::new()).event(Timer::after(ms(1))).map(drop)
    })
    .await
}

async fn a_wait_works_while_unwinding(rig: Rig) -> Result<()> {
    let (sender, waited) = condvar();
    let unwind = move || {
        let _waits = scopeguard::guard((), |()| {
            sender.send((std::thread::panicking(), Timer::after(ms(1)).wait()))
        });
        panic!("unwinding");
    };
    assert!(rig.inside(|| Ok(catch_unwind(std::panic::AssertUnwindSafe(unwind)).is_err())).await?);
    assert!(matches!(rig.get(waited).await?, (true, Ok(_))));
    Ok(())
}

async fn a_panic_in_a_block_or_future_reaches_the_caller(rig: Rig) -> Result<()> {
    let in_block = catch_unwind(|| capture::<(), ()>(|_| std::panic::panic_any(1_u8)));
    let in_future = catch_unwind(|| {
        await_value(async {
            Timer::after(ms(1)).await.unwrap();
            std::panic::panic_any(2_u8)
        })
    });
    assert_eq!(in_block.unwrap_err().downcast_ref(), Some(&1_u8));
    assert_eq!(in_future.map(drop).unwrap_err().downcast_ref(), Some(&2_u8));
    rig.settle().await
}

async fn a_panic_in_a_callback_goes_to_the_hook(rig: Rig) -> Result<()> {
    let (mut errors, mut log) = (hooked_errors(), Log::new());
    let (before, after) = (log.says("before"), log.says("after"));
    let watchers = rig.inside(|| {
        let soon = Timer::after(ZERO);
        Ok([soon.watch(before)?, soon.watch(|_| panic!("boom"))?, soon.watch(after)?])
    });
    let watchers = watchers.await?;
    assert_eq!(log.take(rig, 2).await, ["before", "after"]);
    fails::<()>(Err(errors.next(rig).await), ErrorKind::Panicked, &["Timer", "boom", "waits.rs"]);
    watchers[1].start()?;
    assert_eq!(errors.next(rig).await.kind(), ErrorKind::Panicked);
    Ok(())
}

async fn an_isolated_wait_serves_only_its_own(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let (other, survivor) = (log.says("other"), log.says("survivor"));
    let (write, wakeup) = (log.writer(), Wakeup::new());
    let source = wakeup.clone();
    rig.inside(move || {
        Timer::after(ZERO).once(other)?.detach();
        let mut outside = Timer::after(ZERO).into_future();
        Wait::new().isolated().try_capture(|done| {
            source.once(survivor)?.detach();
            // A wait inside is isolated too.
            Timer::after(ms(1)).wait()?;
            fails(await_value(&mut outside)?, ErrorKind::Refused, &["isolated"]);
            Timer::after(ms(2)).once_local(move |_| done.send(()))
        })?;
        write("returned");
        Ok(())
    })
    .await?;
    assert_eq!(log.take(rig, 2).await, ["returned", "other"]);
    wakeup.wake();
    assert_eq!(log.next(rig).await, "survivor");
    rig.settle().await?;
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}

async fn a_busy_future_starves_no_watcher(rig: Rig) -> Result<()> {
    let (_ticker, ticks) = ticker()?;
    let busy = async move {
        while ticks.get() < 3 {
            smol::future::yield_now().await;
        }
    };
    rig.inside(|| await_value(busy)).await
}
