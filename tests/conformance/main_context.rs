//! How a loop shares a GLib main context with the application's other sources.

use std::io::Write;

use anyevent::host::Glib;
use glib::{ControlFlow, MainContext, MainLoop, Priority};

use crate::common::*;

lone_tests! {
    an_idle_watcher_lets_glibs_idle_sources_run,
    an_idle_watcher_waits_for_redraws_and_events_do_not,
    a_busy_loop_lets_glibs_idle_sources_run,
    block_on_returns_while_loops_have_work_without_end,
    an_idle_watcher_keeps_a_blocking_main_loop_awake,
    glib_futures_run_in_a_callbacks_nested_main_loop,
    watchers_fire_in_a_callbacks_nested_main_loop,
    local_watchers_fire_in_a_local_callbacks_nested_main_loop,
    a_callback_that_with_local_serves_may_run_a_nested_main_loop,
    an_idle_watcher_that_with_local_serves_lets_block_on_return,
    a_nested_main_loop_sleeps,
    callbacks_have_the_context_as_their_default,
    the_sources_go_with_the_loop,
}

/// What GTK redraws at.
const REDRAW: i32 = 120;

fn hosted() -> Result<(MainContext, Loop)> {
    let context = MainContext::new();
    Ok((context.clone(), Loop::with_host(Glib::new(context))?))
}

/// Adds a GLib source that is always ready, and counts its calls.
fn always_ready(context: &MainContext, priority: Priority) -> (glib::Source, Count) {
    let calls = Count::default();
    let counter = calls.clone();
    let source = glib::idle_source_new(None, priority, move || {
        counter.bump();
        ControlFlow::Continue
    });
    source.attach(Some(context));
    (source, calls)
}

fn iterate(context: &MainContext, times: usize) {
    (0..times).for_each(|_| _ = context.iteration(false));
}

fn iterate_until(context: &MainContext, is_done: impl Fn() -> bool) {
    while !is_done() {
        context.iteration(true);
    }
}

/// Starts some work, which lasts as long as the result.
type Start = fn() -> Result<Box<dyn Send>>;

/// Each way in which a loop has work without end.
fn endless_work() -> [Start; 5] {
    [
        || Ok(Box::new(Idle::new().watch(drop)?)),
        || {
            let inner = Loop::new()?;
            Ok(Box::new((
                Idle::new().on(&inner).watch(drop)?,
                Embed::new(&inner).watch(drop)?,
                inner,
            )))
        },
        || Ok(Box::new(Timer::every(Duration::from_nanos(1)).watch(drop)?)),
        || {
            let (ours, mut theirs) = socket_pair();
            theirs.write_all(b"never read")?;
            Ok(Box::new((Io::readable(ours).watch(drop)?, theirs)))
        },
        || {
            let yields = std::future::poll_fn(|cx| {
                cx.waker().wake_by_ref();
                std::task::Poll::<()>::Pending
            });
            Ok(Box::new(spawn(yields).on_ready_guarded(drop)))
        },
    ]
}

fn an_idle_watcher_lets_glibs_idle_sources_run() -> Result<()> {
    let (context, hosted) = hosted()?;
    let (_idle, ours) = counted(Idle::new().on(&hosted))?;
    let (_source, theirs) = always_ready(&context, Priority::DEFAULT_IDLE);
    iterate(&context, 200);
    assert!(ours.get() >= 20 && theirs.get() >= 20, "{ours:?} and {theirs:?}");
    Ok(())
}

fn an_idle_watcher_waits_for_redraws_and_events_do_not() -> Result<()> {
    let (context, hosted) = hosted()?;
    let (_idle, idled) = counted(Idle::new().on(&hosted))?;
    iterate(&context, 10);
    let (redraw, redrawn) = always_ready(&context, REDRAW.into());
    // A turn may be under way.
    iterate(&context, 10);
    let before = (idled.get(), redrawn.get());
    iterate(&context, 100);
    assert_eq!((idled.get(), redrawn.get()), (before.0, before.1 + 100));

    let (ours, mut theirs) = socket_pair();
    let (io, readable) = counted(Io::readable(ours).on(&hosted))?;
    let (_timer, due) = counted(Timer::after(ms(5)).on(&hosted))?;
    iterate_until(&context, || due.get() == 1);
    iterate(&context, 10);
    theirs.write_all(b"x")?;
    iterate_until(&context, || readable.get() > 0);

    drop(io);
    redraw.destroy();
    let before = idled.get();
    iterate_until(&context, || idled.get() > before + 10);
    Ok(())
}

fn a_busy_loop_lets_glibs_idle_sources_run() -> Result<()> {
    for start in endless_work() {
        let (context, hosted) = hosted()?;
        let _entered = hosted.enter();
        let (_work, (_source, theirs)) = (start()?, always_ready(&context, Priority::DEFAULT_IDLE));
        iterate(&context, 200);
        assert!(hosted.iteration() >= 20 && theirs.get() >= 20, "{hosted:?} and {theirs:?}");
    }
    Ok(())
}

/// `block_on` ends by dispatching sources until none is ready.
fn block_on_returns_while_loops_have_work_without_end() -> Result<()> {
    for start in endless_work() {
        let (context, mut work) = (MainContext::new(), Vec::new());
        for _ in 0..3 {
            let hosted = Loop::with_host(Glib::new(context.clone()))?;
            let _entered = hosted.enter();
            work.push(start()?);
            context.block_on(Timer::after(ms(1)).into_future())?;
            // So that the next loop starts out of step.
            iterate(&context, 1);
        }
    }
    Ok(())
}

fn an_idle_watcher_keeps_a_blocking_main_loop_awake() -> Result<()> {
    let (context, hosted) = hosted()?;
    let (_idle, idled) = counted(Idle::new().on(&hosted))?;
    iterate_until(&context, || idled.get() == 1000);
    Ok(())
}

/// Runs `dialog` in a callback. It is given a main loop, which then runs until it is quit.
fn in_a_dialog<T>(
    context: &MainContext,
    dialog: impl FnOnce(MainLoop) -> T + Send + 'static,
) -> Result<CondVar<()>> {
    let (nested, (done, closed)) = (MainLoop::new(Some(context), false), condvar());
    postpone(move || {
        let _kept = dialog(nested.clone());
        nested.run();
        done.send(());
    })?;
    Ok(closed)
}

fn glib_futures_run_in_a_callbacks_nested_main_loop() -> Result<()> {
    let (context, hosted) = hosted()?;
    let (_entered, same) = (hosted.enter(), context.clone());
    let closed = in_a_dialog(&context, move |dialog| same.spawn(async move { dialog.quit() }))?;
    context.block_on(closed)
}

fn watchers_fire_in_a_callbacks_nested_main_loop() -> Result<()> {
    let (context, hosted) = hosted()?;
    let (_entered, same) = (hosted.enter(), context.clone());
    let closed = in_a_dialog(&context, move |outer| {
        // This one is closed by a timer, a byte and an idle watcher, each of which starts the next.
        let inner = in_a_dialog(&same, |inner| {
            spawn(async move {
                let (ours, mut theirs) = socket_pair();
                Timer::after(ms(2)).await.unwrap();
                theirs.write_all(b"x").unwrap();
                Io::readable(ours).await.unwrap();
                Idle::new().await.unwrap();
                inner.quit();
            })
        });
        inner.unwrap().on_ready(move |_| outer.quit());
    })?;
    context.block_on(closed)?;
    context.block_on(Timer::after(ms(1)).into_future()).map(drop)
}

fn local_watchers_fire_in_a_local_callbacks_nested_main_loop() -> Result<()> {
    let (context, hosted) = hosted()?;
    let (_entered, (done, closed)) = (hosted.enter(), condvar());
    let (dialog, same) = (MainLoop::new(Some(&context), false), hosted.clone());
    postpone(move || {
        let open = move |_| {
            let closes = dialog.clone();
            let hosted_timer = move |_| {
                let local_timer = move |_| closes.quit();
                Timer::after(ms(1)).once_local(local_timer).unwrap().detach();
            };
            let _timer = Timer::after(ms(1)).on(&same).once(hosted_timer).unwrap();
            dialog.run();
            // The driver must learn of this one too.
            Timer::after(ms(1)).on(&same).once(move |_| done.send(())).unwrap().detach();
        };
        Timer::after(ms(1)).once_local(open).unwrap().detach();
    })?;
    context.block_on(closed)
}

fn a_callback_that_with_local_serves_may_run_a_nested_main_loop() -> Result<()> {
    let (context, hosted) = hosted()?;
    let (_entered, (done, closed)) = (hosted.enter(), condvar());
    let (dialog, same) = (MainLoop::new(Some(&context), false), context.clone());
    let _open = Timer::after(ms(1)).once_local(move |_| {
        let closes = dialog.clone();
        let in_a_future = move |_| drop(same.spawn(async move { closes.quit() }));
        let _timer = Timer::after(ms(1)).once_local(in_a_future).unwrap();
        dialog.run();
        done.send(());
    })?;
    context.block_on(with_local(closed))?
}

fn an_idle_watcher_that_with_local_serves_lets_block_on_return() -> Result<()> {
    let (context, hosted) = hosted()?;
    let (_entered, idled) = (hosted.enter(), Count::default());
    let counter = idled.clone();
    let _idle = Idle::new().watch_local(move |_| _ = counter.bump())?;
    let _owner = context.acquire().unwrap();
    let serving = context.spawn_local(with_local(std::future::pending::<()>()));
    iterate_until(&context, || idled.get() > 10);
    context.block_on(async {});
    serving.abort();
    drop(serving);
    iterate(&context, 10);
    let before = idled.get();
    iterate(&context, 10);
    assert_eq!(idled.get(), before);
    Ok(())
}

fn a_nested_main_loop_sleeps() -> Result<()> {
    let (context, hosted) = hosted()?;
    let ((ours, mut theirs), (done, closed)) = (socket_pair(), condvar());
    theirs.write_all(b"unread while the dialog is open")?;
    let dialog = MainLoop::new(Some(&context), false);
    let _io = Io::readable(ours).on(&hosted).once(move |_| {
        let closes = dialog.clone();
        let _timer = Timer::after(ms(100)).once(move |_| closes.quit()).unwrap();
        dialog.run();
        done.send(());
    })?;
    context.block_on(closed)?;
    assert!(hosted.iteration() < 20, "{} turns", hosted.iteration());
    Ok(())
}

fn callbacks_have_the_context_as_their_default() -> Result<()> {
    let (context, hosted) = hosted()?;
    let (done, seen) = condvar();
    let _idle =
        Idle::new().on(&hosted).once(move |_| done.send(MainContext::ref_thread_default()))?;
    iterate_until(&context, || seen.is_ready());
    assert_eq!(seen.recv()?, context);
    Ok(())
}

fn the_sources_go_with_the_loop() -> Result<()> {
    let descriptors_after_a_round = || {
        for start in endless_work() {
            let (context, hosted) = hosted()?;
            let work = (hosted.enter(), start()?).1;
            iterate(&context, 7);
            drop((work, hosted));
            iterate(&context, 7);
        }
        // Each context has one, which it keeps for as long as any source keeps the context.
        Result::<_>::Ok(descriptors())
    };
    // The first round starts the helper runtime, which stays.
    assert_eq!(descriptors_after_a_round()?, descriptors_after_a_round()?);
    Ok(())
}
