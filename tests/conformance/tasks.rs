//! The tasks that a turn wakes run in that turn, and starve nobody.

use std::task::Poll;

use futures::channel::mpsc;

use crate::common::*;

on_every_host!(
    two_tasks_that_wake_each_other_starve_nobody,
    a_task_that_yields_lets_the_loop_poll,
    slow_tasks_let_the_loop_poll,
    a_woken_task_overtakes_no_event
);
tests!(
    quick_tasks_share_a_poll,
    a_break_leaves_woken_tasks_for_later,
    the_helper_is_entered_for_futures_alone,
    a_task_in_a_batch_can_wait
);
lone_tests!(a_supplied_helper_serves_the_next_poll);

/// Two tasks call `step` in turn, until it returns false.
fn rally(step: impl Fn() -> bool + Clone + Send + 'static) -> CondVar<()> {
    let ((to_first, first), (to_second, second)) = (mpsc::unbounded(), mpsc::unbounded());
    to_first.unbounded_send(()).unwrap();
    let play = |mut inbox: mpsc::UnboundedReceiver<()>, other: mpsc::UnboundedSender<()>| {
        let step = step.clone();
        spawn(async move {
            while inbox.next().await.is_some() && step() && other.unbounded_send(()).is_ok() {}
        })
    };
    drop(play(second, to_first));
    play(first, to_second)
}

/// The polls that had begun at each of `count` steps.
fn polls_at_steps(count: usize, pause: Duration) -> Result<CondVar<Vec<u64>>> {
    let (current, polls) = (Loop::current()?, Arc::new(Mutex::new(Vec::new())));
    let noted = polls.clone();
    let over = rally(move || {
        std::thread::sleep(pause);
        let mut noted = noted.lock().unwrap();
        noted.push(current.iteration());
        noted.len() < count
    });
    Ok(spawn(over.map(move |_| polls.lock().unwrap().clone())))
}

fn quick_tasks_share_a_poll() -> Result<()> {
    let polls = polls_at_steps(2000, ZERO)?.recv()?;
    let most = polls.chunk_by(u64::eq).map(<[_]>::len).max();
    // A turn's own batch has two at most.
    assert!(most.is_some_and(|most| (3..=61 + 2).contains(&most)), "{most:?}");
    Ok(())
}

async fn slow_tasks_let_the_loop_poll(rig: Rig) -> Result<()> {
    let polls = rig.get(rig.inside(|| polls_at_steps(12, ms(2))).await?).await?;
    assert!(polls.chunk_by(u64::eq).all(|turn| turn.len() <= 3), "{polls:?}");
    Ok(())
}

async fn two_tasks_that_wake_each_other_starve_nobody(rig: Rig) -> Result<()> {
    let (steps, (ours, _theirs)) = (Count::default(), socket_pair());
    let is_over = Arc::new(AtomicBool::new(false));
    let (counter, flag) = (steps.clone(), is_over.clone());
    let over = rally(move || (counter.bump(), !flag.load(SeqCst)).1);
    while steps.get() < 200 {
        rig.event(Timer::after(ms(1))).await?;
        rig.event(Io::writable(ours.clone())).await?;
    }
    is_over.store(true, SeqCst);
    rig.get(over).await
}

async fn a_task_that_yields_lets_the_loop_poll(rig: Rig) -> Result<()> {
    let (current, mut polls) = (Loop::current()?, Vec::new());
    let yields = std::future::poll_fn(move |cx| {
        polls.push(current.iteration());
        cx.waker().wake_by_ref();
        if polls.len() < 50 { Poll::Pending } else { Poll::Ready(polls.clone()) }
    });
    assert!(rig.get(spawn(yields)).await?.is_sorted_by(|a, b| a < b));
    Ok(())
}

async fn a_woken_task_overtakes_no_event(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let (fed, task) = (Timer::after(HOUR).watch(log.says("fed"))?, log.says("task"));
    let event = WatcherRef::clone(&fed);
    postpone(move || (event.feed(), drop(spawn(async move { task(()) }))).0)?;
    assert_eq!(log.take(rig, 2).await, ["fed", "task"]);
    Ok(())
}

fn a_break_leaves_woken_tasks_for_later() -> Result<()> {
    let (current, ran) = (Loop::current()?, Count::default());
    let (inner, counter) = (current.clone(), ran.clone());
    postpone(move || (spawn(async move { counter.bump() }), inner.break_run(Break::All)).1)?;
    assert!(current.run()? && ran.get() == 0);
    assert!(!current.run()? && ran.get() == 1);
    Ok(())
}

fn has_runtime() -> bool {
    tokio::runtime::Handle::try_current().is_ok()
}

fn the_helper_is_entered_for_futures_alone() -> Result<()> {
    let ((link, _peer), steps, drains) = (link_and_peer(), Count::default(), Count::default());
    let counter = drains.clone();
    link.on_drain(move |_| {
        assert!(!has_runtime());
        counter.bump();
    });
    let counter = steps.clone();
    let over = rally(move || {
        assert!(has_runtime());
        counter.bump();
        if counter.get() % 7 == 0 {
            link.push_write("");
        }
        counter.get() < 500
    });
    over.recv()?;
    assert!(steps.get() == 500 && drains.get() >= 500 / 7 && !has_runtime());
    Ok(())
}

fn a_task_in_a_batch_can_wait() -> Result<()> {
    let steps = Count::default();
    let counter = steps.clone();
    let over = rally(move || {
        counter.bump();
        if counter.get() % 10 == 0 {
            let inner = Count::default();
            rally(move || (inner.bump(), has_runtime() && inner.get() < 20).1).recv().unwrap();
            await_value(async { tokio::time::sleep(ZERO).await }).unwrap();
        }
        has_runtime() && counter.get() < 100
    });
    over.recv()?;
    assert!(steps.get() == 100 && !has_runtime());
    Ok(())
}

fn a_supplied_helper_serves_the_next_poll() -> Result<()> {
    let (runtime, steps) = (multi_thread(1), Count::default());
    let (supplied, counter) = (runtime.handle().clone(), steps.clone());
    let over = rally(move || {
        counter.bump();
        assert_eq!(tokio::runtime::Handle::current().id() == supplied.id(), counter.get() > 20);
        if counter.get() == 20 {
            host::set_helper_runtime(supplied.clone()).unwrap();
        }
        counter.get() < 40
    });
    over.recv().map(|()| assert_eq!(steps.get(), 40))
}
