//! Futures that go from one executor to another inside a combinator, which polls only what is woken.

use futures::executor::block_on;
use futures::stream::FuturesUnordered;

use crate::common::*;

tests!(
    a_set_works_in_tokio_and_then_under_an_executor_that_blocks_it,
    a_set_that_tokio_has_begun_ends_under_an_executor_that_blocks_it,
    a_set_that_tokio_has_begun_ends_while_nobody_drives_it,
    a_set_that_a_wait_has_begun_ends_under_any_executor,
    a_set_that_a_wait_has_begun_ends_under_an_executor_inside_it,
    a_condvar_may_be_polled_before_its_watcher_starts,
);
lone_tests!(
    #[cfg(unix)]
    one_watchdog_serves_every_loop_and_sleeps_while_they_are_idle,
    #[cfg(unix)]
    tokios_own_wakers_are_recognized_and_need_no_watchdog,
);

type Set = FuturesUnordered<futures::future::BoxFuture<'static, Result<()>>>;

/// Futures that know their loop, or that do not, and that stay pending until `gate` is woken.
fn gated(gate: &Wakeup, count: usize, as_condvars: bool) -> Set {
    let one = |_| match as_condvars {
        true => capture_async(|done| gate.clone().once(move |_| done.send(()))).boxed(),
        false => gate.clone().into_future().map(|event| event.map(drop)).boxed(),
    };
    (0..count).map(one).collect()
}

fn shapes() -> impl Iterator<Item = (usize, bool)> {
    [(1, false), (2, false), (100, false), (1, true), (100, true)].into_iter()
}

async fn drain(set: Set) -> usize {
    set.map(Result::unwrap).count().await
}

/// Runs `test` wherever it has the only thread of a runtime.
fn on_each_scheduler<F: Future<Output = ()> + Send + 'static>(test: impl Fn() -> F) {
    current_thread().block_on(test());
    for runtime in [current_thread(), multi_thread(1)] {
        runtime.block_on(runtime.spawn(test())).unwrap();
    }
}

fn a_set_works_in_tokio_and_then_under_an_executor_that_blocks_it() -> Result<()> {
    let two = || [1, 20].map(|n| Timer::after(ms(n)).into_future().map(|it| it.map(drop)).boxed());
    on_each_scheduler(|| async move {
        assert_eq!(drain(two().into_iter().collect()).await, 2);
        assert_eq!(block_on(drain(two().into_iter().collect())), 2);
    });
    Ok(())
}

fn a_set_that_tokio_has_begun_ends_under_an_executor_that_blocks_it() -> Result<()> {
    for (count, as_condvars) in shapes() {
        on_each_scheduler(|| async move {
            let gate = Wakeup::new();
            let mut set = gated(&gate, count, as_condvars);
            assert!(tokio::time::timeout(ms(5), set.next()).await.is_err());
            gate.wake();
            assert_eq!(block_on(drain(set)), count);
        });
    }
    Ok(())
}

fn a_set_that_tokio_has_begun_ends_while_nobody_drives_it() -> Result<()> {
    let ends: [fn(Set) -> usize; 3] = [
        |set| multi_thread(1).block_on(drain(set)),
        |set| block_on(drain(set)),
        |set| await_value(drain(set)).unwrap(),
    ];
    for ((count, as_condvars), end) in shapes().flat_map(|shape| ends.map(|end| (shape, end))) {
        let (runtime, gate) = (current_thread(), Wakeup::new());
        let begun = runtime.block_on(async {
            let mut set = gated(&gate, count, as_condvars);
            assert!(tokio::time::timeout(ms(5), set.next()).await.is_err());
            set
        });
        gate.wake();
        assert_eq!(end(begun), count);
    }
    Ok(())
}

fn a_set_that_a_wait_has_begun_ends_under_an_executor_inside_it() -> Result<()> {
    let test = |(count, as_condvars)| {
        let gate = Wakeup::new();
        let mut set = gated(&gate, count, as_condvars);
        set.push(Timer::after(ms(5)).into_future().map(|it| it.map(drop)).boxed());
        await_value(async {
            set.next().await.unwrap().unwrap();
            gate.wake();
            assert_eq!(block_on(drain(set)), count);
        })
    };
    shapes().try_for_each(test)?;
    current_thread().block_on(async { shapes().try_for_each(test) })
}

fn a_set_that_a_wait_has_begun_ends_under_any_executor() -> Result<()> {
    let test = |count, as_condvars| {
        let gate = Wakeup::new();
        let mut set = gated(&gate, count, as_condvars);
        fails(Wait::new().timeout(ms(5)).await_value(set.next()), ErrorKind::TimedOut, &[]);
        gate.wake();
        assert_eq!(block_on(drain(set)), count);
    };
    for (count, as_condvars) in shapes() {
        test(count, as_condvars);
        current_thread().block_on(async { test(count, as_condvars) });
    }
    Ok(())
}

fn a_condvar_may_be_polled_before_its_watcher_starts() -> Result<()> {
    on_each_scheduler(|| async {
        Timer::after(ms(1)).await.unwrap();
        let (sender, result) = condvar();
        let start = async { Timer::after(ms(1)).once(move |_| sender.send(())).unwrap() };
        block_on(futures::future::join(result, start)).0.unwrap();
    });
    Ok(())
}

/// How often each of the crate's watchdog threads has gone to sleep.
#[cfg(unix)]
fn watchdog_sleeps() -> Vec<String> {
    let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    let states = threads.flat_map(|thread| std::fs::read_to_string(thread.path().join("status")));
    let sleeps = |state: String| state.split_once("voluntary_ctxt").unwrap().1.to_owned();
    states.filter(|state| state.contains("anyevent-watch")).map(sleeps).collect()
}

#[cfg(unix)]
fn one_watchdog_serves_every_loop_and_sleeps_while_they_are_idle() -> Result<()> {
    let (gate, polled) = (Wakeup::new(), Count::default());
    let start = |number: usize| {
        let (gate, polled) = (gate.clone(), polled.clone());
        let work = async move {
            let (_far, mut set) = (Timer::after(HOUR).watch(drop), gated(&gate, 2, false));
            Timer::after(ms(1)).await.unwrap();
            assert!(futures::poll!(set.next()).is_pending());
            polled.bump();
            drain(set).await
        };
        std::thread::spawn(move || match number % 2 {
            0 => block_on(work),
            _ => current_thread().block_on(work),
        })
    };
    let threads: Vec<_> = (0..6).map(start).collect();
    // A loop that has become empty, and one that another thread serves, leave their futures asleep too.
    let ((sender, later), shared) = (condvar(), Loop::new()?);
    let (served, last) = (shared.clone(), gate.clone().on(&shared).into_future());
    let others = [
        std::thread::spawn(|| block_on(async { Timer::after(ms(5)).await.and(later.await) })),
        std::thread::spawn(|| block_on(last).map(drop)),
        std::thread::spawn(move || served.run().map(drop)),
    ];
    eventually(|| polled.get() == 6 && !watchdog_sleeps().is_empty());
    eventually(|| {
        let before = watchdog_sleeps();
        std::thread::sleep(ms(300));
        watchdog_sleeps() == before
    });
    assert_eq!(watchdog_sleeps().len(), 1);
    gate.wake();
    sender.send(());
    others.into_iter().try_for_each(|thread| thread.join().unwrap())?;
    threads.into_iter().for_each(|thread| assert_eq!(thread.join().unwrap(), 2));
    eventually(|| watchdog_sleeps().is_empty());
    Ok(())
}

/// This fails if tokio starts to hand out wakers of a sort that the crate does not observe.
#[cfg(unix)]
fn tokios_own_wakers_are_recognized_and_need_no_watchdog() -> Result<()> {
    async fn starts_a_thread(future: impl Future) -> bool {
        let threads =
            || std::fs::read_dir("/proc/self/task").unwrap().flatten().map(|it| it.path());
        let (before, mut future) = (threads().collect::<Vec<_>>(), std::pin::pin!(future));
        assert!(futures::poll!(&mut future).is_pending());
        threads().any(|it| !before.contains(&it))
    }
    let timer = || Timer::after(HOUR).into_future();
    // The first future has the watchdog until that has observed them, though it goes on waiting.
    let first = current_thread();
    let before = threads();
    let _waiting = first.spawn(first.block_on(async { [timer()] }).into_iter().next().unwrap());
    first.block_on(async {
        tokio::task::yield_now().await;
        while threads() > before {
            tokio::time::sleep(ms(5)).await;
        }
    });

    let direct = move || async move { assert!(!starts_a_thread(timer()).await) };
    on_each_scheduler(direct);
    let local = tokio::task::LocalSet::new();
    local.block_on(&current_thread(), local.spawn_local(direct())).unwrap();
    let runtime = multi_thread(2);
    runtime.block_on(direct());

    // The check can fail: a combinator's waker does need one.
    let mut set: FuturesUnordered<_> = [timer()].into_iter().collect();
    assert!(
        runtime.block_on(runtime.spawn(async move { starts_a_thread(set.next()).await })).unwrap()
    );
    Ok(())
}
