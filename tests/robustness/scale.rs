//! Cost grows no faster than the work. At these sizes a quadratic cost would outlast the time limit.

use crate::common::*;

tests!(
    futures_of_an_unserved_loop_end_one_by_one,
    a_turn_ignores_unread_streams,
    a_read_wakes_one_blocked_producer,
    callbacks_of_one_condvar_are_given_up_one_by_one,
    watchers_and_stale_handles_outlast_the_shrinking_of_their_loop,
    a_wake_ignores_idle_wakeups,
    wakes_from_many_threads_all_arrive,
    a_wake_survives_its_neighbours
);
lone_tests!(a_trickle_of_jobs_keeps_few_threads_after_a_burst);

fn many<T>(count: usize, make: impl Fn() -> Result<T>) -> Result<Vec<T>> {
    (0..count).map(|_| make()).collect()
}

fn a_wake_ignores_idle_wakeups() -> Result<()> {
    let _idle = many(50_000, || Wakeup::new().watch(|_| unreachable!()))?;
    let (wakeup, current) = (Wakeup::new(), Loop::current()?);
    let (_watcher, wakes) = counted(wakeup.clone())?;
    for _ in 0..50_000 {
        wakeup.wake();
        current.run_once()?;
    }
    assert_eq!(wakes.get(), 50_000);
    Ok(())
}

fn wakes_from_many_threads_all_arrive() -> Result<()> {
    const ROUNDS: usize = 2000;
    let (wakeups, mut threads) = (many(8, || Ok(Wakeup::new()))?, Vec::new());
    for wakeup in wakeups {
        let ((answer, answers), mut count) = (std::sync::mpsc::channel(), 0);
        let watcher = wakeup.clone().watch(move |event| {
            count += 1;
            (count == ROUNDS).then(|| event.watcher().stop());
            answer.send(()).unwrap();
        });
        watcher?.detach();
        let ask = move |_| {
            wakeup.wake();
            answers.recv().ok()
        };
        threads.push(std::thread::spawn(move || (0..ROUNDS).filter_map(ask).count()));
    }
    Loop::current()?.run()?;
    threads.into_iter().for_each(|thread| assert_eq!(thread.join().unwrap(), ROUNDS));
    Ok(())
}

fn a_wake_survives_its_neighbours() -> Result<()> {
    let (wakeups, mut log) = (many(6, || Ok(Wakeup::new()))?, Log::new());
    let start = |(n, wakeup): (usize, &Wakeup)| wakeup.clone().watch(log.says(n));
    let watchers = wakeups.iter().enumerate().map(start).collect::<Result<Vec<_>>>()?;
    wakeups.iter().for_each(Wakeup::wake);
    watchers.iter().step_by(2).for_each(|watcher| watcher.stop());
    watchers[0].start()?;
    Loop::current()?.run_nowait()?;
    assert_eq!(log.unread(), [1, 3, 5, 0]);
    Ok(())
}

fn watchers_and_stale_handles_outlast_the_shrinking_of_their_loop() -> Result<()> {
    const COUNT: usize = 40_000;
    let (current, fired) = (Loop::current()?, Count::default());
    let timer = || {
        let fired = fired.clone();
        Timer::after(HOUR).watch(move |_| _ = fired.bump())
    };
    let (mut kept, mut stale) = (Vec::new(), Vec::new());
    for round in 1..=3 {
        let mut burst = many(COUNT, timer)?;
        assert!(stale.iter().all(|gone: &WatcherRef| gone.kind().is_none()));
        kept.extend((1..=100).map(|n| burst.swap_remove(COUNT - 397 * n)));
        stale.extend(burst.iter().map(|watcher| WatcherRef::clone(watcher)));
        // They go in a callback, each with an event in the queue.
        postpone(move || burst.iter().for_each(|watcher| watcher.feed()))?;
        current.run_nowait()?;
        for gone in &stale {
            gone.touch(ZERO);
            gone.feed();
            gone.stop();
        }
        assert_eq!(current.watchers().len(), 100 * round);

        let before = fired.get();
        kept.iter().try_for_each(|watcher| watcher.reset(Duration::from_nanos(1)))?;
        current.run()?;
        assert_eq!(fired.get() - before, 100 * round);
    }
    assert_eq!(fired.get(), 600);
    Ok(())
}

fn callbacks_of_one_condvar_are_given_up_one_by_one() -> Result<()> {
    const COUNT: usize = 600_000;
    let ((sender, result), mut log) = (condvar(), Log::new());
    let start = |n| result.clone().on_ready_guarded(log.says(n));
    let mut guards: Vec<_> = (0..COUNT).map(|n| (n, start(n))).collect();
    guards.retain(|(n, _)| n % 10_000 == 0);
    sender.send(());
    assert!(log.unread().into_iter().eq((0..COUNT).step_by(10_000)));
    Ok(())
}

fn futures_of_an_unserved_loop_end_one_by_one() -> Result<()> {
    struct Woken(Count);
    impl std::task::Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.bump();
        }
    }
    const COUNT: usize = 100_000;
    let woken = Count::default();
    let waker = Arc::new(Woken(woken.clone())).into();
    let mut cx = std::task::Context::from_waker(&waker);
    let mut pending = many(COUNT, || Ok(Timer::after(HOUR).into_future()))?;
    assert!(pending.iter_mut().all(|timer| timer.poll_unpin(&mut cx).is_pending()));
    postpone(|| {})?;
    eventually(|| woken.get() >= COUNT);
    while pending.pop().is_some() {}
    assert!(!Loop::current()?.run()?);
    Ok(())
}

fn a_turn_ignores_unread_streams() -> Result<()> {
    const COUNT: usize = 30_000;
    let current = Loop::current()?;
    let mut idle = many(COUNT, || Idle::new().stream())?;
    let mut checks = many(COUNT, || Check::new().stream())?;
    (0..COUNT).try_for_each(|_| current.run_nowait().map(drop))?;
    // Each is heard again once it has been read.
    let _turning = Idle::new().watch(drop)?;
    idle.truncate(3);
    checks.truncate(3);
    for _ in 0..3 {
        idle.iter_mut().try_for_each(|it| await_value(it.next_event())?.map(drop))?;
        checks.iter_mut().try_for_each(|it| await_value(it.next_event())?.map(drop))?;
    }
    Ok(())
}

fn a_read_wakes_one_blocked_producer() -> Result<()> {
    const THREADS: usize = 1000;
    const EACH: usize = 50;
    let items = capture_stream(1, WhenFull::Block, |emitter| {
        for (thread, emit) in vec![emitter.callback(); THREADS].into_iter().enumerate() {
            std::thread::spawn(move || (0..EACH).for_each(|n| emit((thread, n))));
        }
    });
    let mut next = [0; THREADS];
    for item in blocking_iter(items) {
        let (thread, n) = item??;
        assert_eq!(std::mem::replace(&mut next[thread], n + 1), n);
    }
    assert_eq!(next, [EACH; THREADS]);
    Ok(())
}

fn a_trickle_of_jobs_keeps_few_threads_after_a_burst() -> Result<()> {
    const BURST: usize = 400;
    let (before, all_running) = (threads(), Arc::new(std::sync::Barrier::new(BURST)));
    let start = |barrier: Arc<std::sync::Barrier>| background::run(move || _ = barrier.wait());
    let burst: Vec<_> = vec![all_running; BURST].into_iter().map(start).collect();
    burst.into_iter().try_for_each(CondVar::recv)?;
    while threads() > before + 10 {
        background::run(|| {}).recv()?;
        Timer::after(ms(1)).wait()?;
    }
    Ok(())
}
