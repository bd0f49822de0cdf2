//! Timers on the wall clock.

use std::time::UNIX_EPOCH;

use anyevent::test_util::VirtualClock;

use crate::common::*;

on_some_hosts!(
    intervals_count_from_the_epoch,
    an_interval_finer_than_the_clock_fires_once_each_time,
    jumps_of_the_clock_are_followed_at_once,
    a_function_can_give_the_times,
    a_time_in_the_past_fires_at_once,
);
lone_tests!(
    #[cfg(unix)]
    the_kernel_is_asked_to_announce_jumps
);

fn at(seconds: u64) -> SystemTime {
    UNIX_EPOCH + secs(seconds)
}

fn clock_at(seconds: u64) -> Result<VirtualClock> {
    let clock = VirtualClock::pause(&Loop::current()?);
    clock.set_wall_clock(at(seconds));
    Ok(clock)
}

fn logged(periodic: Periodic, log: &Log<SystemTime>) -> Result<Watcher> {
    let write = log.writer();
    periodic.watch(move |event| write(event.scheduled()))
}

async fn intervals_count_from_the_epoch(rig: Rig) -> Result<()> {
    let (clock, mut log) = (clock_at(1050)?, Log::new());
    let periodic = logged(Periodic::every(secs(100), secs(730)), &log)?;
    assert_eq!(periodic.remaining(), Some(secs(80)));
    clock.set_auto_advance(true);
    assert_eq!(log.take(rig, 3).await, [at(1130), at(1230), at(1330)]);
    Ok(())
}

/// Windows counts the wall clock in steps of 100 ns.
async fn an_interval_finer_than_the_clock_fires_once_each_time(rig: Rig) -> Result<()> {
    let (clock, mut log, third) = (clock_at(0)?, Log::new(), secs(1) / 3);
    let _periodic = logged(Periodic::every(third, ZERO), &log)?;
    clock.set_auto_advance(true);
    for (count, time) in (1..).zip(log.take(rig, 5).await) {
        let late = time.duration_since(UNIX_EPOCH).unwrap().checked_sub(count * third);
        assert!(late.is_some_and(|late| late.as_nanos() < 100), "{count}: {late:?}");
    }
    Ok(())
}

async fn jumps_of_the_clock_are_followed_at_once(rig: Rig) -> Result<()> {
    let (clock, mut log) = (clock_at(1010)?, Log::new());
    let every = logged(Periodic::every(secs(100), ZERO), &log)?;
    let once = logged(Periodic::at(at(2000)), &log)?;
    let timer = Timer::after(secs(50)).watch(|_| unreachable!())?;

    clock.set_wall_clock(at(520));
    assert!(log.rest(rig).await.is_empty());
    assert_eq!([every.remaining(), once.remaining()], [Some(secs(80)), Some(secs(1480))]);

    clock.set_wall_clock(at(9030));
    let mut fired = log.rest(rig).await;
    fired.sort();
    assert_eq!(fired, [at(600), at(2000)]);
    assert_eq!(
        [every.remaining(), once.remaining(), timer.remaining()],
        [Some(secs(70)), None, Some(secs(50))]
    );
    Ok(())
}

async fn a_function_can_give_the_times(rig: Rig) -> Result<()> {
    let clock = clock_at(1)?;
    let doubling = |now: SystemTime| {
        Some(now + now.duration_since(UNIX_EPOCH).ok()?).filter(|next| *next < at(10))
    };
    let times = Periodic::by(doubling).stream()?.map(|event| event.scheduled());
    clock.set_auto_advance(true);
    assert_eq!(rig.get(times.collect::<Vec<_>>()).await, [at(2), at(4), at(8)]);
    fails(Periodic::by(|_| None).wait(), ErrorKind::InvalidInput, &["no time"]);
    fails(Periodic::by(|_| panic!("boom")).wait(), ErrorKind::Panicked, &["boom"]);
    Ok(())
}

async fn a_time_in_the_past_fires_at_once(rig: Rig) -> Result<()> {
    assert_eq!(rig.event(Periodic::at(UNIX_EPOCH - HOUR)).await?.scheduled(), UNIX_EPOCH - HOUR);
    let _never = Periodic::every(Duration::MAX, ZERO).watch(|_| unreachable!())?;
    let soon = SystemTime::now() + ms(3);
    rig.event(Periodic::at(soon)).await?;
    assert!(SystemTime::now() >= soon);
    Ok(())
}

/// A test must not set the machine's clock, so this reads the kernel's view of the timerfd.
#[cfg(unix)]
fn the_kernel_is_asked_to_announce_jumps() -> Result<()> {
    let cancelled_on_set = || {
        let infos = std::fs::read_dir("/proc/self/fdinfo")
            .unwrap()
            .filter_map(|entry| std::fs::read_to_string(entry.ok()?.path()).ok());
        infos
            .filter(|info| info.contains("clockid: 0\n") && info.contains("settime flags: 03"))
            .count()
    };
    let periodics =
        [Periodic::every(HOUR, ZERO).watch(drop)?, Periodic::every(HOUR, ZERO).watch(drop)?];
    assert_eq!(cancelled_on_set(), 1);
    drop(periodics);
    assert_eq!(cancelled_on_set(), 0);
    Ok(())
}
