//! Mistakes and races in the code that starts watchers.

use anyevent::host::{AsyncIo, Smol};

use crate::common::*;

on_some_hosts!(
    a_blocks_error_is_named,
    an_error_that_was_handled_is_not_blamed,
    another_crates_error_is_returned,
    a_hold_keeps_callbacks_back,
    a_break_during_a_hold_ends_the_run,
    a_panic_ends_a_hold,
);
tests!(
    a_loop_that_was_never_served_says_so,
    a_loop_with_nothing_due_says_nothing,
    a_host_that_never_ran_says_so,
    a_hold_waits_for_the_running_callback,
    a_fiber_can_wait_during_a_hold,
    both_work_in_every_context,
);
lone_tests!(smol_without_its_host_is_told prints "set_model");

fn bad_signal<T>(held: impl Send + 'static) -> Result<T> {
    Signal::named("NOPE").watch(move |_| _ = &held).map(|_| unreachable!())
}

async fn a_blocks_error_is_named(rig: Rig) -> Result<()> {
    let names = |result: Result<()>, cause| {
        let error = fails(result, ErrorKind::Abandoned, &[cause]);
        assert!(error.get_ref().unwrap().is::<Error>());
    };
    names(capture(|done| Signal::named("NOPE").watch(done.callback())).map(drop), "NOPE");
    names(capture(|done| Timer::every(ZERO).watch(done.callback())).map(drop), "of zero");
    names(capture(|done| (1, vec![bad_signal::<()>(done)], bad_signal::<()>(()).is_ok())), "NOPE");
    names(capture(|done| bad_signal::<()>(done).map_err(std::io::Error::from)), "NOPE");
    #[cfg(unix)]
    names(capture(|done| net::Listener::bind_unix("")?.watch(move |_| done.send(()))), "NUL");
    names(try_capture(|done| Ok(bad_signal::<()>(done))), "NOPE");
    names(rig.get(capture_async(bad_signal::<()>)).await, "NOPE");

    let mut stream = capture_stream::<(), _>(1, WhenFull::Fail, bad_signal::<()>);
    names(rig.get(stream.next()).await.unwrap(), "NOPE");
    assert!(rig.get(stream.next()).await.is_none());
    Ok(())
}

async fn an_error_that_was_handled_is_not_blamed(rig: Rig) -> Result<()> {
    let (earlier, mut kept) = (bad_signal::<()>(()), None);
    let results: [Result<()>; 3] = [
        capture(|done| bad_signal::<()>(done).is_ok()),
        capture(|done| kept = Some(bad_signal::<()>(done))),
        capture(|_| earlier),
    ];
    assert!(results.into_iter().all(|it| !format!("{it:?}").contains("NOPE")));
    assert_eq!(capture(|done| (done.send(7), bad_signal::<()>(())))?, 7);

    let empty = capture_stream::<(), _>(1, WhenFull::Fail, |it| kept = Some(bad_signal(it)));
    assert_eq!(rig.get(empty.count()).await, 0);
    Ok(())
}

async fn another_crates_error_is_returned(_: Rig) -> Result<()> {
    let parse = |text: &str| capture_fallible(|done| text.parse::<u8>().map(|n| done.send(n)));
    assert_eq!((parse("7")?, parse("x")?), (Ok(7), "x".parse()));
    let never = Wait::new().timeout(ms(1)).capture_fallible::<(), _, ()>(Ok);
    fails(never, ErrorKind::TimedOut, &[]);
    Ok(())
}

async fn a_hold_keeps_callbacks_back(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    Loop::current()?.hold(|| {
        let (first, second) = (log.says("postponed"), log.says("job"));
        postpone(move || first(()))?;
        background::run(|| ()).on_ready(second);
        std::thread::sleep(ms(50));
        log.writer()("set up");
        Result::<()>::Ok(())
    })??;
    let mut order = log.take(rig, 3).await;
    order[1..].sort_unstable();
    assert_eq!(order, ["set up", "job", "postponed"]);
    Ok(())
}

async fn a_break_during_a_hold_ends_the_run(_: Rig) -> Result<()> {
    let event_loop = Loop::current()?;
    let _endless = Timer::after(HOUR).watch(drop)?;
    let watchers_are_left = event_loop.hold(|| {
        postpone(|| Loop::current().unwrap().break_run(Break::All))?;
        std::thread::sleep(ms(5));
        event_loop.run()
    })??;
    assert!(watchers_are_left);
    Ok(())
}

async fn a_panic_ends_a_hold(rig: Rig) -> Result<()> {
    let hold = || Loop::current()?.hold(|| std::panic::resume_unwind(Box::new(())));
    std::panic::catch_unwind::<_, Result<()>>(hold).unwrap_err();
    let event_loop = Loop::current()?;
    std::thread::spawn(move || event_loop.hold(|| ())).join().unwrap()?;
    rig.settle().await
}

fn a_hold_waits_for_the_running_callback() -> Result<()> {
    let (hosted, (began, has_begun), count) =
        (Loop::with_host(AsyncIo::new())?, condvar(), Count::default());
    let calls = count.clone();
    let _busy = Idle::new().on(&hosted).watch(move |_| {
        calls.bump();
        began.send(());
        std::thread::sleep(ms(1));
        calls.bump();
    })?;
    has_begun.recv()?;
    hosted.hold(|| {
        let before = count.get();
        std::thread::sleep(ms(10));
        assert!(before % 2 == 0 && count.get() == before);
        assert_eq!(Loop::current().unwrap(), hosted);
    })
}

fn a_fiber_can_wait_during_a_hold() -> Result<()> {
    let wait = || Loop::current()?.hold(|| Timer::after(ms(1)).wait().map(drop))?;
    multi_thread(1).block_on(crate::common::fiber::run(wait))?
}

fn both_work_in_every_context() -> Result<()> {
    in_every_context(|| {
        let stranger = capture(|done| Child::pid(1).watch(done.callback()));
        fails(stranger, ErrorKind::Abandoned, &["the block returned an error", "process 1"]);
        let current = Loop::current()?;
        current.hold(|| current.hold(|| capture(|done| postpone(move || done.send(())))))??
    })
}

/// What a new thread's own loop reports as the thread ends, after `start` and a pause.
fn reports<T: 'static>(start: fn() -> Result<T>) -> Vec<Error> {
    let mut log = Log::new();
    let hook = log.writer();
    let thread = std::thread::spawn(move || {
        Loop::current().unwrap().set_error_hook(hook);
        let _started = start().unwrap();
        std::thread::sleep(ms(60));
    });
    thread.join().unwrap();
    log.unread()
}

fn left_by_an_isolated_wait(delay: Duration) -> Result<()> {
    let start = async { Timer::after(delay).watch(drop).map(Watcher::detach) };
    Wait::new().isolated().await_value(start)?
}

fn a_loop_that_was_never_served_says_so() -> Result<()> {
    let cases = [
        ("Timer", reports(|| Timer::after(ms(1)).watch(drop))),
        ("Timer", reports(|| Timer::after(ms(1)).watch_local(drop).map(Watcher::detach))),
        ("Timer", reports(|| postpone(|| ()))),
        ("Io", reports(|| Io::writable(socket_pair().0).watch(drop))),
        ("Io", reports(|| Io::writable(socket_pair().0).timeout(HOUR).watch(drop))),
        ("Idle", reports(|| Idle::new().watch(drop))),
        ("Timer", reports(|| left_by_an_isolated_wait(ms(1)))),
        ("Task", reports(|| Ok(spawn(async {})))),
        (
            "Wakeup",
            reports(|| {
                let wakeup = Wakeup::new();
                wakeup.clone().watch(drop).inspect(|_| wakeup.wake())
            }),
        ),
    ];
    for (kind, mut errors) in cases {
        assert_eq!(errors.len(), 1, "{kind}: {errors:?}");
        let words = [kind, "nobody ever served", "set_model", "Loop::run"];
        fails::<()>(Err(errors.remove(0)), ErrorKind::Closed, &words);
    }
    Ok(())
}

fn a_loop_with_nothing_due_says_nothing() -> Result<()> {
    let cases = [
        reports(|| Timer::after(HOUR).watch(drop)),
        reports(|| Timer::after(HOUR).watch(drop).map(Watcher::detach)),
        reports(|| Timer::after(ms(1)).watch(drop).inspect(|watcher| watcher.stop())),
        reports(|| Timer::after(ms(1)).keepalive(false).watch(drop)),
        reports(|| Timer::after(ms(1)).stream()),
        reports(|| left_by_an_isolated_wait(HOUR)),
        reports(|| Wait::new().isolated().await_value(async { link_and_peer() })),
        reports(|| Embed::new(&Loop::new()?).watch(drop)),
        reports(|| {
            process::shell("exit").stdin(process::Input::stream(futures::stream::empty())).spawn()
        }),
        reports(|| Ok((Timer::every(ms(1)).watch(drop)?, Timer::after(ms(2)).wait()?))),
        reports(|| {
            let (quiet, peer) = socket_pair();
            Io::readable(quiet).watch(move |_| _ = &peer)
        }),
        reports(|| {
            background::run(|| ()).on_ready(drop);
            Ok(())
        }),
    ];
    assert!(cases.iter().all(Vec::is_empty), "{cases:?}");
    Ok(())
}

fn a_host_that_never_ran_says_so() -> Result<()> {
    let (executor, (sender, reported)) = (Arc::new(smol::Executor::new()), condvar());
    let hosted = Loop::with_host(Smol::executor(&executor))?;
    hosted.set_error_hook(sender.callback());
    let _timer = Timer::after(ms(1)).on(&hosted).watch(drop)?;
    std::thread::sleep(ms(60));
    drop(executor);
    fails::<()>(Err(reported.recv()?), ErrorKind::Closed, &["nobody ever served", "smol"]);
    Ok(())
}

fn smol_without_its_host_is_told() -> Result<()> {
    smol::block_on(async {
        let _ticker = Timer::every(ms(1)).watch(|_| unreachable!())?;
        smol::Timer::after(ms(60)).await;
        Ok(())
    })
}
