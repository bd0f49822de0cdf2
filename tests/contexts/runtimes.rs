//! Runtimes that come and go, and the helper.

use anyevent::host::{AsyncIo, Driver, Host, Sleeper, Smol, Tokio};
use anyevent::test_util::check_host;
use tokio::runtime::{Builder, Handle};

use crate::common::*;

tests!(
    a_watcher_fires_while_tokio_awaits_only_its_own,
    runtimes_come_and_go,
    a_runtime_without_a_driver_cannot_host,
    every_host_passes_the_shipped_check,
    the_shipped_check_fails_a_broken_host,
    a_hosted_loop_ends_with_its_last_watcher,
);
lone_tests!(
    detection_passes_over_a_runtime_without_drivers prints "using the helper runtime instead",
    the_helper_starts_on_first_need_and_never_holds_up_exit,
    a_program_can_supply_the_helper,
);

fn a_watcher_fires_while_tokio_awaits_only_its_own() -> Result<()> {
    [multi_thread(2), current_thread()].into_iter().try_for_each(|runtime| {
        let task = runtime.spawn(async {
            let (sender, mut ticks) = tokio::sync::mpsc::unbounded_channel();
            let _ticker =
                Timer::every(ms(1)).watch(move |_| _ = sender.send(Handle::current().id()))?;
            assert_eq!(ticks.recv().await, Some(Handle::current().id()));
            Ok(())
        });
        runtime.block_on(task).unwrap()
    })
}

fn runtimes_come_and_go() -> Result<()> {
    let work = || {
        await_value(async { tokio::time::sleep(ms(1)).await })?;
        Timer::after(ms(1)).wait().and_then(|_| Loop::current())
    };
    let first = multi_thread(1).block_on(async { work() })?;
    let second = current_thread().block_on(async { work() })?;
    assert!(first != second && work()?.host_name() == "native");
    fails(Idle::new().on(&first).wait(), ErrorKind::Closed, &["tokio", "shut down"]);

    // A handle outlives its runtime.
    let dead = multi_thread(1).handle().clone();
    let _inside = dead.enter();
    assert_eq!(work()?.host_name(), "native");
    Ok(())
}

fn a_runtime_without_a_driver_cannot_host() -> Result<()> {
    let without_time = Builder::new_current_thread().enable_io().build()?;
    let without_io = Builder::new_current_thread().enable_time().build()?;
    for (runtime, words) in
        [(without_time, ["time driver", "enable_time"]), (without_io, ["I/O driver", "enable_io"])]
    {
        fails(
            Loop::with_host(Tokio::new(runtime.handle().clone())),
            ErrorKind::Unsupported,
            &words,
        );
    }
    Ok(())
}

fn detection_passes_over_a_runtime_without_drivers() -> Result<()> {
    for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        builder.build()?.block_on(async {
            Timer::after(ms(1)).await?;
            await_value(async { tokio::time::sleep(ms(1)).await })
        })?;
    }
    Ok(())
}

fn every_host_passes_the_shipped_check() -> Result<()> {
    let runtime = multi_thread(1);
    check_host(&Loop::with_host(Tokio::new(runtime.handle().clone()))?)?;
    check_host(&Loop::with_host(AsyncIo::new())?)?;
    check_host(&Loop::with_host(Smol::new())?)?;
    #[cfg(feature = "glib")]
    {
        let (context, (_running, ended)) =
            (glib::MainContext::new(), futures::channel::oneshot::channel::<()>());
        let hosted = Loop::with_host(host::Glib::new(context.clone()))?;
        std::thread::spawn(move || context.block_on(ended));
        check_host(&hosted)?;
    }
    Ok(())
}

fn the_shipped_check_fails_a_broken_host() -> Result<()> {
    /// Always says that the descriptor is readable.
    struct Restless;

    impl Host for Restless {
        fn name(&self) -> &'static str {
            "restless"
        }
        fn sleeper(&self, _: HostsPoller) -> Result<Box<dyn Sleeper>> {
            Ok(Box::new(Self))
        }
        fn spawn(&self, driver: Driver) -> Result<()> {
            AsyncIo::new().spawn(driver)
        }
    }

    impl Sleeper for Restless {
        fn poll_readable(
            &mut self,
            _: &mut std::task::Context<'_>,
        ) -> std::task::Poll<std::io::Result<()>> {
            std::thread::sleep(ms(1));
            Ok(()).into()
        }
        fn set_deadline(&mut self, _: Option<Instant>) {}
        fn poll_deadline(&mut self, _: &mut std::task::Context<'_>) -> std::task::Poll<()> {
            std::task::Poll::Pending
        }
    }

    fails(
        check_host(&Loop::with_host(Restless)?),
        ErrorKind::Unsupported,
        &["restless", "no wake-ups"],
    );
    Ok(())
}

fn a_hosted_loop_ends_with_its_last_watcher() -> Result<()> {
    let (executor, fired) = (Arc::new(smol::Executor::new()), Count::default());
    let (hosted, counter) = (Loop::with_host(Smol::executor(&executor))?, fired.clone());
    Timer::after(ms(2)).on(&hosted).once(move |_| _ = counter.bump())?.detach();
    drop(hosted);
    while !executor.is_empty() {
        smol::block_on(executor.tick());
    }
    assert_eq!(fired.get(), 1);
    Ok(())
}

fn the_helper_starts_on_first_need_and_never_holds_up_exit() -> Result<()> {
    let before = threads();
    capture(|done| postpone(move || done.send(())))?;
    assert_eq!(threads(), before);
    await_value(async {
        tokio::task::spawn_blocking(|| std::thread::sleep(HOUR));
        tokio::spawn(async { std::thread::sleep(HOUR) });
    })?;
    assert!(threads() > before);
    Ok(())
}

fn a_program_can_supply_the_helper() -> Result<()> {
    let used =
        || await_value(async { tokio::spawn(async { Handle::current().id() }).await.unwrap() });
    let supplied = multi_thread(1);
    let id = supplied.handle().id();
    host::set_helper_runtime(supplied.handle().clone())?;
    assert_eq!((used()?, current_thread().block_on(async { used() })?), (id, id));
    drop(supplied);
    assert_ne!(used()?, id);
    Ok(())
}
