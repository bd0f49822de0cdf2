//! The controls that every watcher has.

use std::io::Write;

use crate::common::*;

on_some_hosts!(
    a_watcher_can_be_made_stopped_and_restarted,
    a_watcher_can_be_reconfigured,
    a_callback_can_replace_itself,
    events_can_be_fed_cleared_and_invoked,
    every_kind_can_be_fed,
    a_loop_lists_its_watchers,
    misuse_is_an_error,
);

async fn a_watcher_can_be_made_stopped_and_restarted(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let timer = Timer::after(ZERO).stopped().watch(log.says(()))?;
    assert!(log.rest(rig).await.is_empty() && !timer.is_active());
    for _ in 0..2 {
        timer.start()?;
        assert_eq!(log.rest(rig).await.len(), 1);
        assert!(!timer.is_active());
    }
    Ok(())
}

async fn a_watcher_can_be_reconfigured(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let ((old, mut old_peer), (new, mut new_peer)) = (socket_pair(), socket_pair());
    let watcher = Io::readable(old.clone()).priority(1).once(log.says(()))?;
    watcher.set(Io::readable(new))?;
    old_peer.write_all(b"x")?;
    assert!(log.rest(rig).await.is_empty() && Arc::strong_count(&old) == 1);
    assert!(watcher.is_active() && watcher.priority() == 1);
    new_peer.write_all(b"x")?;
    log.next(rig).await;

    let stopped = Timer::after(HOUR).stopped().watch(log.says(()))?;
    stopped.set(Timer::after(ZERO))?;
    assert!(log.rest(rig).await.is_empty());
    Ok(())
}

async fn a_callback_can_replace_itself(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let write = log.writer();
    let _watcher = Idle::new().watch(move |event| {
        let second = write.clone();
        let replaced = event.watcher().set_callback::<Idle>(move |event| {
            event.watcher().stop();
            second("second");
        });
        replaced.unwrap();
        write("first");
    })?;
    assert_eq!(log.take(rig, 2).await, ["first", "second"]);
    assert!(log.rest(rig).await.is_empty());
    Ok(())
}

async fn events_can_be_fed_cleared_and_invoked(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let (write, note) = (log.writer(), log.writer());
    let watcher = Timer::after(HOUR).watch(move |event| {
        fails(event.watcher().invoke(), ErrorKind::Refused, &["running"]);
        write(if event.is_fed() { "fed" } else { "real" });
    })?;
    watcher.invoke()?;
    let control = WatcherRef::clone(&watcher);
    rig.inside(move || {
        control.feed();
        assert!(control.is_pending() && control.clear_pending() && !control.is_pending());
        control.feed();
        control.stop();
        assert!(!control.is_pending());
        control.feed();
        control.feed();
        control.invoke()?;
        note("invoked");
        assert!(control.is_pending());
        Ok(())
    })
    .await?;
    assert_eq!(log.rest(rig).await, ["fed", "fed", "invoked", "fed"]);
    Ok(())
}

async fn every_kind_can_be_fed(rig: Rig) -> Result<()> {
    fn stopped(source: impl Source, log: &Log<WatcherKind>) -> Result<Watcher> {
        let write = log.writer();
        source.stopped().watch(move |event| {
            event.watcher().kind().filter(|_| event.is_fed()).into_iter().for_each(&write)
        })
    }
    let (mut log, (ours, _theirs)) = (Log::new(), socket_pair());
    let watchers = [
        stopped(Timer::after(HOUR), &log)?,
        stopped(Io::readable(ours.clone()), &log)?,
        stopped(Io::readable(ours).timeout(HOUR), &log)?,
        stopped(Signal::named("INT"), &log)?,
        #[cfg(unix)]
        stopped(Child::any(), &log)?,
        stopped(Periodic::every(HOUR, ZERO), &log)?,
        stopped(Stat::path("/"), &log)?,
        stopped(Idle::new(), &log)?,
        stopped(Prepare::new(), &log)?,
        stopped(Check::new(), &log)?,
        #[cfg(unix)]
        stopped(Fork::new(), &log)?,
        stopped(Wakeup::new(), &log)?,
        stopped(Embed::new(&Loop::new()?), &log)?,
    ];
    for watcher in &watchers {
        watcher.feed();
        assert_eq!(Some(log.next(rig).await), watcher.kind());
        watcher.invoke()?;
        assert_eq!(Some(log.next(rig).await), watcher.kind());
        assert!(!watcher.is_active());
    }
    Ok(())
}

async fn a_loop_lists_its_watchers(rig: Rig) -> Result<()> {
    let (_timer, line) = (Timer::after(HOUR).priority(-7).watch(drop)?, line!());
    let _periodic = Periodic::every(HOUR, ZERO).keepalive(false).stream()?;
    let _idle = Idle::new().stopped().watch(drop)?;
    let listed = rig.inside(|| Ok(Loop::current()?.watchers())).await?;
    let of = |kind| listed.iter().find(|info| info.kind() == kind && !info.is_running()).unwrap();
    let (timer, periodic) = (of(WatcherKind::Timer), of(WatcherKind::Periodic));
    assert_eq!(
        (timer.location().file(), timer.location().line(), timer.priority()),
        (file!(), line, -2)
    );
    assert!(
        timer.is_active() && timer.remaining().is_some_and(|left| left > HOUR / 2 && left <= HOUR)
    );
    assert!(!periodic.is_keepalive() && periodic.remaining().is_some());
    assert!(of(WatcherKind::Idle).to_string().starts_with("Idle (stopped) from tests/"));
    assert_eq!((listed.len(), listed.iter().filter(|info| info.is_running()).count()), (4, 1));
    Ok(())
}

async fn misuse_is_an_error(rig: Rig) -> Result<()> {
    let idle = Idle::new().stopped().watch(drop)?;
    fails(idle.reset(ZERO), ErrorKind::InvalidInput, &["Timer", "Idle"]);
    fails(idle.set(Check::new()), ErrorKind::InvalidInput, &["Check", "Idle"]);
    fails(idle.set_callback::<Timer>(drop), ErrorKind::InvalidInput, &["Timer", "Idle"]);
    let gone = WatcherRef::clone(&idle);
    drop(idle);
    let _reuses_the_slot = Timer::after(HOUR).watch(|_| unreachable!())?;
    fails(gone.start(), ErrorKind::InvalidInput, &["gone"]);
    gone.feed();
    assert!(!gone.is_pending() && !gone.is_active());
    rig.settle().await
}
