//! Timers, mostly on virtual time.

use anyevent::test_util::VirtualClock;

use crate::common::*;

on_every_host!(
    an_interval_can_be_read_back,
    a_timer_is_never_early,
    equal_deadlines_fire_in_start_order,
    timers_brought_forward_fire_in_order,
    zero_is_the_next_turn_and_max_is_never,
    a_repeating_timer_neither_drifts_nor_bursts,
    a_timer_can_be_reset_and_repeated_again,
    touches_from_a_callback_are_neither_early_nor_lost,
    the_last_change_after_a_touch_holds,
    a_touch_takes_back_an_event_of_the_same_turn,
    a_touch_restarts_a_timer_that_has_fired,
    a_touch_of_anything_but_a_timer_does_nothing,
    a_touch_from_another_thread_wakes_the_loop,
    a_reset_counts_from_its_call_however_long_the_delay,
    a_day_passes_in_no_time,
    a_zero_interval_is_an_error,
    now_is_the_start_of_the_batch,
);

async fn a_timer_is_never_early(rig: Rig) -> Result<()> {
    for micros in [1, 200, 1500, 5000] {
        let delay = Duration::from_micros(micros);
        let timer = rig.inside(move || {
            // The loop's cached time falls behind, and must not be used.
            std::thread::sleep(ms(2));
            Ok((
                Instant::now(),
                capture_async(|done| Timer::after(delay).once(move |_| done.send(Instant::now()))),
            ))
        });
        let (start, fired) = timer.await?;
        assert!(rig.get(fired).await? >= start + delay);
        let deadline = Instant::now() + delay;
        rig.event(Timer::at(deadline)).await?;
        assert!(Instant::now() >= deadline);
    }
    Ok(())
}

async fn equal_deadlines_fire_in_start_order(rig: Rig) -> Result<()> {
    let (clock, mut log) = (VirtualClock::pause(&Loop::current()?), Log::new());
    let start = |n: u64| Timer::after(secs(1 + n % 2)).watch(log.says(n));
    let timers = (0..100).map(start).collect::<Result<Vec<_>>>()?;
    timers[0].reset(secs(1))?;
    clock.advance(secs(2));
    let expected: Vec<_> = (2..100).step_by(2).chain([0]).chain((1..100).step_by(2)).collect();
    assert_eq!(log.take(rig, 100).await, expected);
    Ok(())
}

async fn timers_brought_forward_fire_in_order(rig: Rig) -> Result<()> {
    let (clock, mut log) = (VirtualClock::pause(&Loop::current()?), Log::new());
    let start = |n: u64| Timer::after(HOUR).watch(log.says(n));
    let mut timers = (0..300).map(start).collect::<Result<Vec<_>>>()?;
    for (n, timer) in (0..).zip(&mut timers) {
        timer.reset(secs(300 - n))?;
        // The move that is still to be made must not affect a slot's next watcher.
        match n % 10 {
            0 => *timer = timer.reset(HOUR).and_then(|()| start(n))?,
            5 => timer.stop(),
            _ => {}
        }
    }
    clock.advance(secs(300));
    let expected: Vec<_> = (0..300).rev().filter(|n| n % 5 != 0).collect();
    assert_eq!(log.rest(rig).await, expected);
    Ok(())
}

async fn zero_is_the_next_turn_and_max_is_never(rig: Rig) -> Result<()> {
    let (mut log, current) = (Log::new(), Loop::current()?);
    let never = Timer::every(Duration::MAX).watch(|_| unreachable!())?;
    let write = log.writer();
    rig.inside(move || {
        let started = current.iteration();
        (0..3).try_for_each(|n| {
            let (write, current) = (write.clone(), current.clone());
            postpone(move || write((n, current.iteration() - started)))
        })
    })
    .await?;
    assert_eq!(log.take(rig, 3).await, [(0, 1), (1, 1), (2, 1)]);
    let clock = VirtualClock::pause(&Loop::current()?);
    clock.advance(Duration::MAX);
    rig.settle().await?;
    assert_eq!(never.remaining(), Some(Duration::MAX));
    Ok(())
}

async fn a_repeating_timer_neither_drifts_nor_bursts(rig: Rig) -> Result<()> {
    let (clock, mut log) = (VirtualClock::pause(&Loop::current()?), Log::new());
    let timer = Timer::after(secs(5)).then_every(secs(10)).watch(log.says(()))?;
    for (step, ticks, left) in [(4, 0, 1), (4, 1, 7), (1000, 1, 7), (7, 1, 10)] {
        clock.advance(secs(step));
        assert_eq!((log.rest(rig).await.len(), timer.remaining()), (ticks, Some(secs(left))));
    }
    Ok(())
}

async fn a_timer_can_be_reset_and_repeated_again(rig: Rig) -> Result<()> {
    let (clock, mut log) = (VirtualClock::pause(&Loop::current()?), Log::new());
    let timeout = Timer::every(secs(10)).stopped().watch(log.says("timeout"))?;
    assert_eq!(timeout.remaining(), None);
    for _ in 0..5 {
        timeout.again()?;
        clock.advance(secs(9));
        assert!(log.rest(rig).await.is_empty());
    }
    timeout.reset(ms(1))?;
    clock.advance(ms(1));
    assert_eq!((log.rest(rig).await, timeout.remaining()), (vec!["timeout"], Some(secs(10))));

    let single = Timer::after(secs(1)).watch(log.says("single"))?;
    single.again()?;
    assert!(!single.is_active());
    Ok(())
}

async fn a_day_passes_in_no_time(rig: Rig) -> Result<()> {
    let (clock, mut log) = (VirtualClock::pause(&Loop::current()?), Log::new());
    let (start, write) = (time(), log.writer());
    let _each_minute = Timer::every(secs(60)).watch(move |event| {
        write(time());
        (time() == start + 24 * HOUR).then(|| event.watcher().stop());
    })?;
    clock.set_auto_advance(true);
    let expected: Vec<_> = (1..=1440).map(|minute| start + secs(60 * minute)).collect();
    assert_eq!(log.take(rig, 1440).await, expected);
    for hours in 25..=27 {
        rig.event(Timer::after(HOUR)).await?;
        assert_eq!(time(), start + hours * HOUR);
    }
    drop(clock);
    rig.event(Timer::after(ms(1))).await?;
    assert!(time() > start + 27 * HOUR);
    Ok(())
}

async fn a_zero_interval_is_an_error(rig: Rig) -> Result<()> {
    fails(rig.event(Timer::every(ZERO)).await, ErrorKind::InvalidInput, &["zero"]);
    fails(Timer::after(HOUR).then_every(ZERO).stream(), ErrorKind::InvalidInput, &["zero"]);
    fails(Periodic::every(ZERO, ZERO).watch(drop), ErrorKind::InvalidInput, &["zero"]);
    fails(Stat::path("/").interval(ZERO).watch(drop), ErrorKind::InvalidInput, &["zero"]);
    Ok(())
}

async fn now_is_the_start_of_the_batch(rig: Rig) -> Result<()> {
    rig.inside(|| {
        let cached = now();
        std::thread::sleep(ms(2));
        assert!(now() == cached && time() >= cached + ms(2));
        update_now();
        assert!(now() >= cached + ms(1));
        Ok(())
    })
    .await
}

async fn an_interval_can_be_read_back(_: Rig) -> Result<()> {
    let timer = Timer::after(HOUR).stopped().watch(drop)?;
    assert_eq!((timer.interval(), Idle::new().stopped().watch(drop)?.interval()), (None, None));
    for interval in [Duration::from_nanos(1), HOUR, Duration::MAX] {
        for source in [Timer::every(interval), Timer::after(secs(9)).then_every(interval)] {
            timer.set(source)?;
            assert_eq!(timer.interval(), Some(interval));
        }
    }
    timer.reset(HOUR)?;
    assert_eq!(timer.interval(), Some(Duration::MAX));
    Ok(())
}

/// The earliest and the latest that a timer's deadline can be.
fn deadline(timer: &WatcherRef) -> (Instant, Instant) {
    let (before, left) = (Instant::now(), timer.remaining().unwrap());
    (before + left, Instant::now() + left)
}

async fn touches_from_a_callback_are_neither_early_nor_lost(rig: Rig) -> Result<()> {
    // More than one batch of them, half brought forward and half put off.
    let start = |n: u32| Timer::after(HOUR * (1 + n % 2 * 2)).watch(drop);
    let timers = (0..150).map(start).collect::<Result<Vec<_>>>()?;
    let resets = rig.inside(move || {
        let reset = |timer: Watcher| {
            let called = Instant::now();
            timer.touch(2 * HOUR);
            (timer, called)
        };
        std::thread::sleep(ms(2));
        Ok(timers.into_iter().map(reset).collect::<Vec<_>>())
    });
    let resets = resets.await?;
    rig.settle().await?;
    let ended = Instant::now();
    std::thread::sleep(ms(2));
    for (timer, called) in &resets {
        let (earliest, latest) = deadline(timer);
        assert!(latest >= *called + 2 * HOUR && earliest <= ended + 2 * HOUR);
    }

    let (mut log, clock) = (Log::new(), VirtualClock::pause(&Loop::current()?));
    for (n, (timer, _)) in resets.iter().enumerate() {
        timer.set_callback::<Timer>(log.says(n))?;
    }
    clock.advance(2 * HOUR);
    assert_eq!(log.take(rig, 150).await, Vec::from_iter(0..150));
    Ok(())
}

async fn the_last_change_after_a_touch_holds(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let [stopped, near, first, twice] = ["stopped", "near", "first", "twice"]
        .map(|name| Timer::after(9 * HOUR).watch(log.says(name)).unwrap());
    let (second, current) = (log.says("second"), Loop::current()?);
    let changes = rig.inside(move || {
        [&stopped, &near, &twice].into_iter().for_each(|timer| timer.touch(HOUR));
        stopped.stop();
        twice.touch(3 * HOUR);
        assert!(twice.remaining() > Some(2 * HOUR) && twice.remaining() <= Some(3 * HOUR));
        near.touch(HOUR);
        near.reset(ms(1))?;
        first.touch(2 * HOUR);
        let second = Timer::after(2 * HOUR).watch(second)?;
        twice.touch(4 * HOUR);
        Ok((VirtualClock::pause(&current), [stopped, near, first, second, twice]))
    });
    let (clock, _timers) = changes.await?;
    clock.advance(3 * HOUR + secs(60));
    assert_eq!(log.take(rig, 3).await, ["near", "first", "second"]);
    assert!(log.rest(rig).await.is_empty());
    clock.advance(HOUR);
    assert_eq!(log.next(rig).await, "twice");
    Ok(())
}

async fn a_touch_takes_back_an_event_of_the_same_turn(rig: Rig) -> Result<()> {
    let (clock, mut log) = (VirtualClock::pause(&Loop::current()?), Log::new());
    let start = |name| Timer::after(secs(1)).priority(-1).watch(log.says(name));
    let (timeout, _other) = (start("timeout")?, start("other")?);
    let mut ticks = Timer::after(secs(1)).priority(-1).stream()?;
    let both = [WatcherRef::clone(&timeout), ticks.watcher().clone()];
    // It is no timer, so nothing but the touched timers' own events makes the loop look at them.
    let _sign_of_life = Check::new().watch(move |event| {
        if both[0].is_pending() {
            event.watcher().stop();
            both.iter().for_each(|timer| timer.touch(secs(5)));
        }
    })?;
    clock.advance(secs(1));
    assert_eq!(log.rest(rig).await, ["other"]);
    assert!(ticks.next().now_or_never().is_none());
    clock.advance(secs(5));
    assert_eq!(log.rest(rig).await, ["timeout"]);
    assert!(!rig.get(ticks.next_event()).await?.is_fed());
    Ok(())
}

async fn a_touch_restarts_a_timer_that_has_fired(rig: Rig) -> Result<()> {
    let (mut log, mut count) = (Log::new(), 0);
    let write = log.writer();
    let again = Timer::after(ZERO).watch(move |event| {
        count += 1;
        write(count);
        (count < 3).then(|| event.watcher().touch(ms(1)));
    });
    again?.detach();
    assert_eq!(log.take(rig, 3).await, [1, 2, 3]);
    Ok(())
}

async fn a_touch_of_anything_but_a_timer_does_nothing(rig: Rig) -> Result<()> {
    let gone = WatcherRef::clone(&*Timer::after(HOUR).watch(drop)?);
    let successor = Timer::after(HOUR).stopped().watch(drop)?;
    let idle = Idle::new().stopped().watch(drop)?;
    let (sender, fired) = condvar();
    let spent = Timer::after(ZERO).once(move |_| sender.send(()))?;
    rig.get(fired).await?;
    let touched = rig.inside(move || {
        [&gone, &idle, &spent].into_iter().for_each(|it| it.touch(HOUR));
        Ok([successor, idle, spent])
    });
    assert!(touched.await?.iter().all(|watcher| !watcher.is_active()));
    Ok(())
}

async fn a_touch_from_another_thread_wakes_the_loop(rig: Rig) -> Result<()> {
    let mut timeout = Timer::after(HOUR).stream()?;
    rig.settle().await?;
    let (remote, start) = (timeout.watcher().clone(), Instant::now());
    std::thread::spawn(move || remote.touch(ms(5)));
    rig.get(timeout.next_event()).await?;
    assert!(start.elapsed() >= ms(5));
    Ok(())
}

async fn a_reset_counts_from_its_call_however_long_the_delay(rig: Rig) -> Result<()> {
    let timer = Timer::after(HOUR).watch(drop)?;
    let reset = rig.inside(move || {
        timer.reset(HOUR)?;
        let returned = Instant::now();
        std::thread::sleep(ms(2));
        Ok((timer, returned))
    });
    let (timer, returned) = reset.await?;
    assert!(deadline(&timer).0 <= returned + HOUR);
    Ok(())
}
