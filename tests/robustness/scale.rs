//! Cost grows no faster than the work. At these sizes a quadratic cost would outlast the time limit.

use crate::common::*;

tests!(
    a_wake_ignores_idle_wakeups,
    wakes_from_many_threads_all_arrive,
    a_wake_survives_its_neighbours
);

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
        let ask = move |_| (wakeup.wake(), answers.recv()).1.ok();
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
