//! Running, breaking and embedding loops.

use std::io::Write;

use crate::common::*;

on_every_host!(
    run_ends_with_the_last_keepalive_watcher,
    a_break_lets_the_batch_finish,
    a_break_ends_the_innermost_run_or_all,
    an_embedded_loop_gets_its_timers_and_descriptors,
    a_future_on_another_loop_is_served,
    collect_intervals_space_the_polls,
);
tests!(
    run_once_and_nowait_take_one_turn,
    a_foreign_loop_can_drive_one,
    dropping_a_native_loop_drops_its_callbacks
);

lone_tests!(a_dropped_loop_keeps_no_descriptor_and_no_thread);

async fn run_ends_with_the_last_keepalive_watcher(rig: Rig) -> Result<()> {
    let (current, mut log) = (Loop::current()?, Log::new());
    let _background = Timer::every(HOUR).keepalive(false).watch(drop)?;
    assert!(!current.run()?);
    let _short = Timer::after(ms(3)).watch(log.says(()))?;
    let long = Timer::after(HOUR).watch(drop)?;
    let _release =
        Timer::after(ms(4)).keepalive(false).watch(move |_| long.set_keepalive(false))?;
    assert!(!current.run()?);
    assert_eq!(log.rest(rig).await.len(), 1);
    Ok(())
}

async fn a_break_lets_the_batch_finish(rig: Rig) -> Result<()> {
    rig.inside(|| {
        let (current, later) = (Loop::current()?, Count::default());
        let (_forever, counter) = (Idle::new().watch(drop)?, later.clone());
        postpone(|| Loop::current().unwrap().break_run(Break::Innermost))?;
        postpone(move || _ = counter.bump())?;
        let before = current.iteration();
        assert!(current.run()?);
        assert_eq!((later.get(), current.iteration() - before), (1, 1));
        // A break with no run to end is not remembered.
        current.break_run(Break::All);
        drop(_forever);
        let timer = Timer::after(ms(2)).watch(drop)?;
        assert!(!current.run()? && !timer.is_active());
        Ok(())
    })
    .await
}

async fn a_break_ends_the_innermost_run_or_all(rig: Rig) -> Result<()> {
    for (which, expected) in
        [(Break::Innermost, &["inner", "between", "outer"][..]), (Break::All, &["inner", "outer"])]
    {
        let mut log = Log::new();
        let (outer, inner, between) = (log.writer(), log.writer(), log.writer());
        rig.inside(move || {
            let _forever = Timer::after(HOUR).watch(drop)?;
            let (later, kept) = condvar();
            postpone(move || {
                postpone(move || Loop::current().unwrap().break_run(which)).unwrap();
                Loop::current().unwrap().run().unwrap();
                inner("inner");
                later.send(Timer::after(ZERO).once(move |event| {
                    between("between");
                    event.watcher().event_loop().break_run(Break::Innermost);
                }));
            })?;
            Loop::current()?.run()?;
            drop(kept);
            outer("outer");
            Ok(())
        })
        .await?;
        assert_eq!(log.rest(rig).await, expected);
    }
    Ok(())
}

async fn an_embedded_loop_gets_its_timers_and_descriptors(rig: Rig) -> Result<()> {
    let (middle, inner, mut log) = (Loop::new()?, Loop::new()?, Log::new());
    let _chain = [Embed::new(&middle).watch(drop)?, Embed::new(&inner).on(&middle).watch(drop)?];
    let (ours, mut theirs) = socket_pair();
    let _io = Io::readable(ours).on(&inner).once(log.says("io"))?;
    let _far = Timer::after(HOUR).on(&inner).watch(drop)?;
    assert!(log.rest(rig).await.is_empty());
    let start = Instant::now();
    let _timer = Timer::after(ms(3)).on(&inner).watch(log.says("timer"))?;
    assert!(log.next(rig).await == "timer" && start.elapsed() >= ms(3));
    theirs.write_all(b"x")?;
    assert_eq!(log.next(rig).await, "io");
    fails(Embed::new(&inner).on(&inner).watch(drop), ErrorKind::InvalidInput, &["itself"]);
    fails(Embed::new(&middle).on(&inner).watch(drop), ErrorKind::Io, &["cannot watch"]);
    Ok(())
}

async fn a_future_on_another_loop_is_served(rig: Rig) -> Result<()> {
    let (other, (_ticker, ticks)) = (Loop::new()?, ticker()?);
    let timers = (0..40).map(|n| Timer::after(ms(n % 4)).on(&other).into_future());
    rig.get(futures::future::try_join_all(timers)).await?;
    assert_eq!(rig.get(other.spawn(async { 42 })).await?, 42);
    while ticks.get() == 0 {
        rig.event(Timer::after(ms(1)).on(&other)).await?;
    }
    Ok(())
}

async fn collect_intervals_space_the_polls(rig: Rig) -> Result<()> {
    let (current, mut log, (ours, _theirs)) = (Loop::current()?, Log::new(), socket_pair());
    current.set_io_collect_interval(ms(10));
    let (write, start) = (log.writer(), Instant::now());
    let busy = Io::writable(ours).watch(move |_| write(()))?;
    // A wait that polls unasked takes extra turns.
    let rig = Rig { blocking: rig.blocking && rig.on != On::Smol, ..rig };
    let (done, counted) = condvar();
    let count = Count::default();
    let _counter = Check::new().watch(move |_| _ = (count.bump() == 8).then(|| done.send(())))?;
    rig.get(counted).await?;
    assert!(start.elapsed() >= ms(30) && !log.rest(rig).await.is_empty());
    drop(busy);

    current.set_io_collect_interval(ZERO);
    current.set_timeout_collect_interval(ms(10));
    let (count, start) = (Count::default(), Instant::now());
    rig.get(capture_async(|done| {
        Timer::every(ms(1)).watch(move |_| _ = (count.bump() == 8).then(|| done.send(())))
    }))
    .await?;
    assert!(start.elapsed() >= ms(30));
    Ok(())
}

fn run_once_and_nowait_take_one_turn() -> Result<()> {
    let (current, start) = (Loop::current()?, Instant::now());
    let far = Timer::after(HOUR).watch(drop)?;
    assert!(current.run_nowait()? && current.iteration() == 1);
    let near = Timer::after(ms(3)).watch(drop)?;
    assert!(current.run_once()? && current.iteration() == 2);
    assert!(!near.is_active() && start.elapsed() >= ms(3));
    drop(far);
    assert!(!current.run_once()? && !current.run_nowait()?);
    assert_eq!(
        current.poller_name(),
        if cfg!(any(anyevent_portable, windows)) { "polling" } else { "epoll" }
    );
    Ok(())
}

fn a_foreign_loop_can_drive_one() -> Result<()> {
    let (inner, (done, fired), mut sleeps) = (Loop::new()?, condvar(), 0);
    let remote = inner.clone();
    let _far = Timer::after(HOUR).on(&inner).watch(drop)?;
    let mut starter = Some(move || {
        Timer::after(ms(5)).on(&remote).once(move |_| done.send(())).map(Watcher::detach)
    });
    while !fired.is_ready() {
        let left = inner.next_deadline().unwrap().saturating_duration_since(Instant::now());
        // Another thread starts an earlier timer after the deadline has been fetched.
        starter.take().map(std::thread::spawn);
        sleep_on(&inner, left);
        inner.run_nowait()?;
        sleeps += 1;
    }
    let (ours, mut theirs) = socket_pair();
    let reader = Io::readable(ours).on(&inner).once(drop)?;
    let mut writer = Some(move || (std::thread::sleep(ms(5)), theirs.write_all(b"x"), theirs));
    while reader.is_active() {
        let left = inner.next_deadline().unwrap().saturating_duration_since(Instant::now());
        writer.take().map(std::thread::spawn);
        sleep_on(&inner, left);
        inner.run_nowait()?;
        sleeps += 1;
    }
    assert!(sleeps < 15, "{sleeps}");
    Ok(())
}

fn dropping_a_native_loop_drops_its_callbacks() -> Result<()> {
    let (private, (sender, never)) = (Loop::new()?, condvar::<()>());
    Timer::after(HOUR).on(&private).once(move |_| sender.send(()))?.detach();
    let (task, future) = (
        private.spawn(std::future::pending::<()>()),
        Timer::after(ms(1)).on(&private).into_future(),
    );
    private.run_nowait()?;
    drop(private);
    fails(never.recv(), ErrorKind::Abandoned, &[]);
    fails(task.recv(), ErrorKind::Closed, &["dropped"]);
    await_value(future)?.map(drop)
}

fn a_dropped_loop_keeps_no_descriptor_and_no_thread() -> Result<()> {
    let (quiet, _peer) = socket_pair();
    let round = |number: usize| {
        let is_hosted = number.is_multiple_of(2);
        let made = if is_hosted { Loop::with_host(host::AsyncIo::new()) } else { Loop::new() }?;
        let _reader = Io::readable(quiet.clone()).on(&made).watch(drop)?;
        futures::executor::block_on(Timer::after(ms(1)).on(&made).into_future()).map(drop)
    };
    (0..2).try_for_each(round)?;
    let before = (descriptors(), threads());
    (0..100).try_for_each(round)?;
    eventually(|| descriptors() <= before.0 + SYSTEMS_OWN && threads() <= before.1);
    Ok(())
}
