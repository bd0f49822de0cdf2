//! The order within a turn, and fairness between turns.

use crate::common::*;

on_every_host!(
    a_turn_runs_in_the_stated_order,
    idle_watchers_yield_to_their_priority_and_above,
    a_prepare_watcher_counts_for_the_coming_poll,
    nothing_starves_anything,
    an_idle_loop_makes_no_wake_ups,
);
lone_tests!(
    #[cfg(unix)]
    a_native_loop_starts_no_thread
);

async fn a_turn_runs_in_the_stated_order(rig: Rig) -> Result<()> {
    let (log, (ours, _theirs)) = (Log::new(), socket_pair());
    let (mut log, _watchers) = rig
        .inside(move || {
            let watchers = [
                Idle::new().priority(-2).once(log.says("idle"))?,
                Timer::after(ZERO).priority(-1).once(log.says("timer -1"))?,
                Io::writable(ours.clone()).once(log.says("io 0"))?,
                Check::new().priority(-1).once(log.says("check -1"))?,
                Check::new().once(log.says("check 0"))?,
                Io::writable(ours).priority(9).once(log.says("io 2"))?,
                Prepare::new().priority(-2).once(log.says("prepare -2"))?,
                Prepare::new().once(log.says("prepare 0"))?,
                #[cfg(unix)]
                Fork::new().priority(-2).once(log.says("fork"))?,
            ];
            #[cfg(unix)]
            watchers[8].feed();
            Ok((log, watchers))
        })
        .await?;
    let order = [
        #[cfg(unix)]
        "fork",
        "prepare 0",
        "prepare -2",
        "io 2",
        "check 0",
        "io 0",
        "check -1",
        "timer -1",
        "idle",
    ];
    assert_eq!(log.take(rig, order.len()).await, order);
    Ok(())
}

async fn idle_watchers_yield_to_their_priority_and_above(rig: Rig) -> Result<()> {
    let (log, (ours, _theirs), calls) = (Log::new(), socket_pair(), Count::default());
    let (mut log, _watchers) = rig
        .inside(move || {
            let write = log.writer();
            let busy = Io::writable(ours).watch(move |event| {
                write("io");
                (calls.bump() == 3).then(|| event.watcher().stop());
            })?;
            let idlers = [(-1, "below"), (0, "equal"), (1, "above")];
            let idlers =
                idlers.map(|(priority, name)| Idle::new().priority(priority).once(log.says(name)));
            Ok((log, (busy, idlers)))
        })
        .await?;
    assert_eq!(log.take(rig, 6).await, ["above", "io", "io", "io", "equal", "below"]);
    Ok(())
}

async fn a_prepare_watcher_counts_for_the_coming_poll(rig: Rig) -> Result<()> {
    let turns = capture_async(|done| {
        Prepare::new().once(move |event| {
            let current = event.watcher().event_loop();
            let before = current.iteration();
            postpone(move || done.send(current.iteration() - before)).unwrap();
        })
    });
    assert_eq!(rig.get(turns).await?, 1);
    Ok(())
}

async fn nothing_starves_anything(rig: Rig) -> Result<()> {
    let (ours, _theirs) = socket_pair();
    let _busy = [
        Io::writable(ours).priority(2).watch(|event| event.watcher().feed())?,
        Timer::after(ZERO).priority(2).watch(|event| _ = event.watcher().reset(ZERO))?,
        Timer::every(Duration::from_nanos(1)).priority(2).watch(drop)?,
    ];
    rig.event(Timer::after(ms(2)).priority(-2)).await?;
    match rig.on {
        On::TokioMulti | On::TokioCurrent | On::TokioLocalSet => {
            rig.get(async { tokio::spawn(tokio::time::sleep(ms(1))).await }).await.unwrap();
        }
        _ => _ = rig.get(async_io::Timer::after(ms(1))).await,
    }
    Ok(())
}

async fn an_idle_loop_makes_no_wake_ups(rig: Rig) -> Result<()> {
    let (scratch, (ours, _theirs), current) = (Scratch::new(), socket_pair(), Loop::current()?);
    std::fs::write(scratch.join("file"), "")?;
    let _waiting = [
        Timer::after(HOUR).watch(drop)?,
        Io::readable(ours).watch(drop)?,
        Periodic::at(SystemTime::now() + HOUR).watch(drop)?,
        Stat::path(scratch.join("file")).watch(drop)?,
        Wakeup::new().watch(drop)?,
        Prepare::new().watch(drop)?,
        Check::new().watch(drop)?,
        Embed::new(&Loop::new()?).watch(drop)?,
    ];
    // A wait that runs an executor polls unasked; the loop itself does not.
    let rig = Rig { blocking: rig.blocking && rig.on != On::Smol, ..rig };
    let quiet = background::run(move || {
        eventually(|| {
            let before = current.iteration();
            std::thread::sleep(ms(50));
            current.iteration() == before && before > 0
        });
    });
    rig.get(quiet).await
}

#[cfg(unix)]
fn a_native_loop_starts_no_thread() -> Result<()> {
    let (before, (_ticker, ticks)) = (threads(), ticker()?);
    let _signal = Signal::named("USR1").watch(drop)?;
    Child::from(sh("exit").spawn()?).wait()?;
    process::shell("cat").stdin("text").wait()?;
    capture(|done| Timer::after(ms(5)).once(move |_| done.send(())))?;
    assert!(ticks.get() > 0 && threads() == before);
    Ok(())
}
