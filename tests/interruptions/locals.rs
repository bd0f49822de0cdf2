//! Local watchers beside a hosted loop.

use std::cell::Cell;
use std::rc::Rc;

use crate::common::*;

on_every_host!(
    a_run_lasts_as_long_as_local_watchers,
    a_local_callback_can_break_a_run,
    a_callback_can_start_a_local_watcher,
    a_run_lasts_for_the_local_watchers_of_its_callbacks,
);
tests!(
    each_worker_serves_the_local_watchers_of_its_callbacks,
    a_runtime_can_end_under_a_callbacks_local_watcher,
    a_private_loops_run_leaves_the_threads_own_alone,
);

async fn a_run_lasts_as_long_as_local_watchers(_: Rig) -> Result<()> {
    let (current, fired, last) = (Loop::current()?, Rc::new(Cell::new(false)), Count::default());
    let (flag, counter, hosted) = (fired.clone(), last.clone(), current.clone());
    let _background = Timer::every(HOUR).keepalive(false).watch_local(drop)?;
    let _local = Timer::after(ms(5)).once_local(move |_| {
        flag.set(true);
        Timer::after(ms(5)).on(&hosted).once(move |_| _ = counter.bump()).unwrap().detach();
    })?;
    assert!(!current.run()? && fired.get() && last.get() == 1);

    let local = Timer::after(ms(2)).watch_local(drop)?;
    while current.run_once()? {}
    assert!(!local.is_active());
    local.reset(ms(2))?;
    while current.run_nowait()? {}
    assert!(!local.is_active());
    Ok(())
}

async fn a_local_callback_can_break_a_run(_: Rig) -> Result<()> {
    let current = Loop::current()?;
    for (which, is_kept_alive) in [(Break::All, false), (Break::Innermost, true)] {
        let _hosted = Timer::after(HOUR).keepalive(is_kept_alive).watch(drop)?;
        let ticker = Timer::every(ms(1));
        let by_its_own = ticker.watch_local(move |_| Loop::current().unwrap().break_run(which))?;
        assert!(current.run()?);
        drop(by_its_own);
        let named = current.clone();
        let _by_name = ticker.watch_local(move |_| named.break_run(which))?;
        assert!(current.run()?);
    }
    Ok(())
}

/// Sends whether the local callback has run on the thread that started it.
fn start_local(done: Sender<bool>) {
    let thread = Rc::new(thread_id());
    let fired = move |_| done.send(*thread == thread_id());
    Timer::after(ms(2)).once_local(fired).unwrap().detach();
}

async fn a_callback_can_start_a_local_watcher(rig: Rig) -> Result<()> {
    for _ in 0..3 {
        assert!(rig.get(capture_async(|done| postpone(|| start_local(done)))).await?);
        let task = rig.inside(|| Ok(spawn_local(Timer::after(ms(1))))).await?;
        rig.get(task).await??;
    }
    Ok(())
}

async fn a_run_lasts_for_the_local_watchers_of_its_callbacks(rig: Rig) -> Result<()> {
    let (done, fired) = condvar();
    rig.inside(|| {
        start_local(done);
        Ok(())
    })
    .await?;
    assert!(!Loop::current()?.run()? && fired.now_or_never().unwrap()?);

    let stop = |event: Event<Timer>| Loop::current().map(|it| (it.break_run(Break::All), event));
    let ticker = move || Timer::every(ms(1)).watch_local(move |event| drop(stop(event)));
    let _ticker = rig.inside(ticker).await?;
    assert!(Loop::current()?.run()?);
    Ok(())
}

fn each_worker_serves_the_local_watchers_of_its_callbacks() -> Result<()> {
    multi_thread(4).block_on(async {
        let started = (0..100).map(|number| {
            capture_async(|done| Timer::after(ms(number % 20)).once(|_| start_local(done)))
        });
        assert!(!futures::future::try_join_all(started).await?.contains(&false));
        Ok(())
    })
}

fn a_runtime_can_end_under_a_callbacks_local_watcher() -> Result<()> {
    for runtime in [multi_thread(2), current_thread()] {
        let ticked = |done: Sender<()>| {
            let ticker = Timer::every(ms(1));
            postpone(move || ticker.watch_local(move |_| done.send(())).unwrap().detach())
        };
        runtime.block_on(async { capture_async(ticked).await })?;
    }
    // With no tick to wake it, the shutdown itself must.
    let idle = |done: Sender<()>| {
        postpone(move || {
            Timer::after(ms(3_600_000)).watch_local(drop).unwrap().detach();
            Timer::after(ms(1)).watch_local(move |_| done.send(())).unwrap().detach();
        })
    };
    multi_thread(2).block_on(async { capture_async(idle).await })?;
    Ok(())
}

fn a_private_loops_run_leaves_the_threads_own_alone() -> Result<()> {
    let local = Timer::after(ZERO).watch_local(drop)?;
    let (private, hosted) = (Loop::new()?, Loop::with_host(host::AsyncIo::new())?);
    assert!(!(private.enter(), private.run()?).1 && !hosted.run()? && local.is_active());
    Loop::current()?.run().map(drop)
}
