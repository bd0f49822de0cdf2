//! Starting, stopping and dropping, from callbacks too.

use std::io::Write;
use std::sync::mpsc;

use crate::common::*;

on_some_hosts!(
    a_callback_can_stop_drop_and_start_any_watcher,
    a_callback_can_drop_its_own_watcher,
    a_spent_callback_is_dropped_before_the_next_starts,
    a_callback_is_not_reentered_and_does_not_spin,
    no_callback_starts_after_a_drop_on_another_thread,
    a_detached_watcher_lives_until_it_stops,
    a_local_callback_is_dropped_on_its_own_thread,
    a_stream_buffers_one_event,
    a_dropped_future_leaves_nothing,
);

async fn a_callback_can_stop_drop_and_start_any_watcher(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let [stopped, dropped, started] = ["stopped", "dropped", "started"].map(|name| log.says(name));
    let _first = rig
        .inside(|| {
            let soon = Timer::after(ZERO);
            let (stopped, dropped) = (soon.watch(stopped)?, soon.watch(dropped)?);
            let started = soon.stopped().watch(started)?;
            soon.priority(1).once(move |_| {
                assert!(stopped.is_pending() && dropped.is_pending());
                stopped.stop();
                drop(dropped);
                started.start().unwrap();
                started.detach();
                stopped.detach();
            })
        })
        .await?;
    assert_eq!(log.next(rig).await, "started");
    assert!(log.rest(rig).await.is_empty());
    Ok(())
}

async fn a_callback_can_drop_its_own_watcher(rig: Rig) -> Result<()> {
    let (mut log, drops) = (Log::new(), Count::default());
    let (write, seen, guard) = (log.writer(), drops.clone(), drops.on_drop());
    let (give, own) = mpsc::channel::<Watcher>();
    let watcher = Idle::new().stopped().watch(move |event| {
        drop((own.try_recv().unwrap(), &guard));
        write((seen.get(), event.watcher().kind(), event.watcher().start().is_err()));
    })?;
    let control = WatcherRef::clone(&watcher);
    give.send(watcher).unwrap();
    control.start()?;
    assert_eq!(log.next(rig).await, (0, None, true));
    assert!(log.rest(rig).await.is_empty() && drops.get() == 1);
    Ok(())
}

async fn a_spent_callback_is_dropped_before_the_next_starts(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let (first, second) = (log.writer(), log.says("second"));
    rig.inside(|| {
        let owned = Timer::after(ZERO).watch(second)?;
        let owner = Timer::after(ZERO).priority(1).watch(move |_| (first("first"), &owned).0);
        owner.map(Watcher::detach)
    })
    .await?;
    assert_eq!((log.next(rig).await, log.rest(rig).await), ("first", vec![]));
    Ok(())
}

async fn a_callback_is_not_reentered_and_does_not_spin(rig: Rig) -> Result<()> {
    let (mut log, calls) = (Log::new(), Count::default());
    let (ours, mut theirs) = socket_pair();
    theirs.write_all(b"never read")?;
    let write = log.writer();
    let _watcher = Io::readable(ours).watch(move |event| {
        let (current, call) = (event.watcher().event_loop(), calls.bump());
        let before = current.iteration();
        Timer::after(ms(30)).wait().unwrap();
        write((call, calls.get(), current.iteration() - before));
        if call == 2 {
            event.watcher().stop();
        }
    })?;
    for (call, calls, turns) in log.take(rig, 2).await {
        // A wait that runs an executor takes turns unasked.
        let polls_unasked = rig.on == On::Smol;
        assert!(
            call == calls && turns < if polls_unasked { 3000 } else { 20 },
            "{call} {calls} {turns}"
        );
    }
    Ok(())
}

async fn no_callback_starts_after_a_drop_on_another_thread(rig: Rig) -> Result<()> {
    let current = Loop::current()?;
    let dropper = background::run(move || {
        (0..200).try_for_each(|_| {
            let (gone, (firing, fired)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
            let flag = gone.clone();
            let watcher =
                Idle::new().on(&current).watch(move |_| _ = firing.send(flag.load(SeqCst)))?;
            fired.recv().unwrap();
            let start = Instant::now();
            drop(watcher);
            // Only a drop that has waited for its full time leaves a call behind, which had begun.
            gone.store(start.elapsed() < ms(20), SeqCst);
            assert!(fired.iter().all(|is_late| !is_late));
            Result::<()>::Ok(())
        })
    });
    rig.get(dropper).await?
}

async fn a_detached_watcher_lives_until_it_stops(rig: Rig) -> Result<()> {
    let (done, stopped) = condvar::<()>();
    let calls = Count::default();
    let counter = calls.clone();
    let ticker = Timer::every(ms(1)).watch(move |event| {
        let _dropped_with_the_callback = &done;
        (counter.bump() == 3).then(|| event.watcher().stop());
    });
    ticker?.detach();
    fails(rig.get(stopped).await, ErrorKind::Abandoned, &[]);
    assert!(calls.get() == 3 && Loop::current()?.watchers().is_empty());
    Ok(())
}

async fn a_local_callback_is_dropped_on_its_own_thread(rig: Rig) -> Result<()> {
    let (sender, dropped_on) = condvar();
    let guard =
        std::rc::Rc::new(scopeguard::guard((), move |()| sender.send(std::thread::current().id())));
    let watcher = Timer::after(HOUR).watch_local(move |_| drop(guard.clone()))?;
    let own = watcher.event_loop();
    let refused = std::thread::spawn(move || {
        let refused = (Idle::new().on(&own).watch_local(drop), watcher.invoke());
        drop(watcher);
        refused
    });
    let (local, invoked) = refused.join().unwrap();
    fails(local, ErrorKind::InvalidInput, &["another thread"]);
    fails(invoked, ErrorKind::Refused, &["another thread"]);
    assert_eq!(rig.get(dropped_on).await?, std::thread::current().id());
    Ok(())
}

async fn a_stream_buffers_one_event(rig: Rig) -> Result<()> {
    let wakeup = Wakeup::new();
    let mut wakes = wakeup.clone().stream()?;
    for _ in 0..10 {
        wakeup.wake();
        rig.settle().await?;
    }
    assert_eq!(rig.get((&mut wakes).take(2).count()).await, 2);
    assert!(wakes.next().now_or_never().is_none());
    rig.settle().await?;
    assert!(wakes.next().now_or_never().is_none());
    assert_eq!(rig.get(Timer::after(ms(1)).stream()?.count()).await, 1);
    Ok(())
}

async fn a_dropped_future_leaves_nothing(rig: Rig) -> Result<()> {
    let (ours, _theirs) = socket_pair();
    let race = futures::future::select(
        Io::readable(ours.clone()).into_future(),
        Timer::after(ms(1)).into_future(),
    );
    assert!(matches!(rig.get(race).await, futures::future::Either::Right(_)));
    assert!(Arc::strong_count(&ours) == 1 && Loop::current()?.watchers().is_empty());
    Ok(())
}
