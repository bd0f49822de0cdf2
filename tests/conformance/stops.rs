//! Stops, restarts and resets that come while an event is on its way.

use std::sync::{OnceLock, mpsc};

use anyevent::test_util::VirtualClock;

use crate::common::*;

on_every_host!(
    an_inner_callback_can_end_its_embed_watcher,
    a_schedule_can_end_its_own_watcher,
    a_schedule_can_restart_its_own_watcher,
    a_stream_forgets_its_tick_at_a_change,
    now_is_never_before_a_periodics_time,
);
tests!(
    a_stop_does_not_wait_for_other_callbacks,
    no_callback_starts_after_a_stop_that_gave_up_waiting
);

type Place = Arc<Mutex<Option<Watcher>>>;

const ENDINGS: [fn(&Place); 2] = [
    |place| drop(place.lock().unwrap().take()),
    |place| place.lock().unwrap().iter().for_each(|watcher| watcher.stop()),
];

async fn an_inner_callback_can_end_its_embed_watcher(rig: Rig) -> Result<()> {
    for end in ENDINGS {
        let (mut log, inner, place) = (Log::new(), Loop::new()?, Place::default());
        *place.lock().unwrap() = Some(Embed::new(&inner).watch(log.says("outer"))?);
        let (write, shared) = (log.writer(), place.clone());
        let _inner =
            Timer::after(ZERO).on(&inner).once(move |_| (end(&shared), write("inner")).0)?;
        assert_eq!((log.next(rig).await, log.rest(rig).await), ("inner", vec![]));
    }
    Ok(())
}

async fn a_schedule_can_end_its_own_watcher(rig: Rig) -> Result<()> {
    for end in ENDINGS {
        let (mut log, place, calls) = (Log::new(), Place::default(), Count::default());
        let (write, shared) = (log.writer(), place.clone());
        let schedule = move |now| {
            (calls.bump() == 2).then(|| (end(&shared), write("ended")));
            Some(now + ms(1))
        };
        let watcher = Periodic::by(schedule).stopped().watch(log.says("fired"))?;
        let control = WatcherRef::clone(&watcher);
        *place.lock().unwrap() = Some(watcher);
        control.start()?;
        assert_eq!((log.next(rig).await, log.rest(rig).await), ("ended", vec![]));
    }
    Ok(())
}

async fn a_schedule_can_restart_its_own_watcher(rig: Rig) -> Result<()> {
    let (mut log, own) = (Log::new(), Arc::new(OnceLock::<WatcherRef>::new()));
    let (write, control) = (log.writer(), own.clone());
    let schedule = move |now| {
        control.get()?.stop();
        control.get()?.start().unwrap();
        Some(now + ms(2))
    };
    let watcher = Periodic::by(schedule).stopped().watch(move |event| write(event.scheduled()))?;
    own.get_or_init(|| WatcherRef::clone(&watcher)).start()?;
    let times = log.take(rig, 4).await;
    assert!(times.windows(2).all(|pair| pair[1] >= pair[0] + ms(2)));
    Ok(())
}

async fn a_stream_forgets_its_tick_at_a_change(rig: Rig) -> Result<()> {
    let clock = VirtualClock::pause(&Loop::current()?);
    let changes: [fn(&WatcherRef) -> Result<()>; 4] = [
        |timer| timer.reset(secs(10)),
        |timer| timer.again(),
        |timer| timer.set(Timer::after(secs(10))),
        |timer| (timer.stop(), Ok(())).1,
    ];
    for change in changes {
        let mut ticks = Timer::every(secs(10)).stream()?;
        // The first waits in the stream, and the second behind it.
        for _ in 0..2 {
            clock.advance(secs(10));
            rig.settle().await?;
        }
        change(ticks.watcher())?;
        for _ in 0..2 {
            assert!(ticks.next().now_or_never().flatten().is_none());
            rig.settle().await?;
        }
        let goes_on = ticks.watcher().is_active();
        clock.advance(secs(10));
        assert_eq!(rig.get(ticks.next()).await.is_some(), goes_on);
    }
    Ok(())
}

async fn now_is_never_before_a_periodics_time(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let write = log.writer();
    let _watchers = rig
        .inside(|| {
            let due = time() + ms(5);
            let periodic = Periodic::at(due).watch(move |event| {
                (event.scheduled() == due).then(|| write(now() >= due));
            })?;
            // Both are in a turn that begins before that time, and ends after it.
            let slow = Timer::after(ZERO).priority(1).once(|_| std::thread::sleep(ms(10)))?;
            periodic.feed();
            Ok((periodic, slow))
        })
        .await?;
    assert!(log.next(rig).await);
    Ok(())
}

fn a_stop_does_not_wait_for_other_callbacks() -> Result<()> {
    [false, true].into_iter().try_for_each(stop_on_a_busy_loop)
}

fn stop_on_a_busy_loop(has_slow_drops: bool) -> Result<()> {
    let (mut busy, (stopped, over)) = (Vec::new(), condvar());
    let (begun, has_begun) = mpsc::channel();
    for _ in 0..50 {
        busy.push(Idle::new().watch(move |_| {
            let pause = Duration::from_micros(50 * u64::from(has_slow_drops));
            let slow = scopeguard::guard(pause, std::thread::sleep);
            postpone(move || _ = &slow).unwrap();
        })?);
    }
    let ended = over.clone();
    // The callback cannot end before the stop has.
    let waiting = Timer::after(ZERO).once(move |_| (begun.send(()), over.recv().unwrap()).1)?;
    std::thread::spawn(move || (has_begun.recv(), waiting.stop(), stopped.send(())));
    ended.recv()
}

fn no_callback_starts_after_a_stop_that_gave_up_waiting() -> Result<()> {
    let ((begun, has_begun), (stopped, has_stopped)) = (mpsc::channel(), mpsc::channel());
    let (calls, started) = (Count::default(), Count::default());
    let schedule = move |now| {
        (calls.bump() == 2).then(|| (begun.send(()), has_stopped.recv()));
        Some(now)
    };
    let counter = started.clone();
    let watcher = Periodic::by(schedule).watch(move |_| _ = counter.bump())?;
    std::thread::spawn(move || (has_begun.recv(), watcher.stop(), stopped.send(()), watcher));
    Loop::current()?.run()?;
    assert_eq!(started.get(), 0);
    Ok(())
}
