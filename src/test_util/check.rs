//! The core of the conformance suite: all that depends on a host.

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use crate::engine::{Loop, Watcher};
use crate::error::{Error, ErrorKind, Result};
use crate::source::{Idle, Io, Source, Timer, Wakeup};
use crate::sys::fd::socket_pair;
use crate::wait::Wait;

/// How long a host may take over anything.
const PATIENCE: Duration = Duration::from_secs(10);
/// Long enough for a driver to fall asleep.
const LULL: Duration = Duration::from_millis(20);

type Check = fn(&Loop) -> Result<()>;

const CHECKS: [(&str, Check); 7] = [
    ("a timer fires, and not early", timer),
    ("an earlier timer cuts a sleep short", earlier_timer),
    ("a descriptor wakes the loop, time after time", descriptor),
    ("another thread wakes the loop", wakeup),
    ("a busy watcher starves no other", fairness),
    ("the driver takes the loop back from a blocked thread", handover),
    ("an idle loop makes no wake-ups", idle),
];

/// Checks that the host of this loop keeps its side of the [`Host`](crate::host::Host) contract. The
/// error names the first check that fails.
///
/// The host must be running on another thread, and the loop must have no other watchers. This thread
/// serves the loop only where a check says so. To check shutdown too, stop the host afterwards: a
/// new watcher must then fail as [`ErrorKind::Closed`].
///
/// ```
/// # #[cfg(feature = "async-io")] {
/// use anyevent::{Loop, host::AsyncIo, test_util::check_host};
///
/// check_host(&Loop::with_host(AsyncIo::new())?)?;
/// # }
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn check_host(hosted: &Loop) -> Result<()> {
    for (name, check) in CHECKS {
        if let Err(error) = check(hosted) {
            let cause = format!("the {} host fails the check \"{name}\"", hosted.host_name());
            return Err(Error::new(ErrorKind::Unsupported, cause).with_source(error));
        }
    }
    Ok(())
}

/// A watcher whose events can be waited for without serving its loop.
struct Probe(Watcher, Receiver<Instant>);

impl Probe {
    fn new(source: impl Source, hosted: &Loop) -> Result<Self> {
        let (sender, events) = mpsc::sync_channel(1);
        Ok(Self(source.on(hosted).watch(move |_| _ = sender.try_send(Instant::now()))?, events))
    }

    fn next(&self) -> Result<Instant> {
        let silence = |_| {
            Error::new(ErrorKind::TimedOut, format!("{:?} had no event in {PATIENCE:?}", self.0))
        };
        self.1.recv_timeout(PATIENCE).map_err(silence)
    }
}

fn ensure(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::new(ErrorKind::Unsupported, otherwise)) }
}

fn timer(hosted: &Loop) -> Result<()> {
    [Duration::ZERO, Duration::from_micros(200), LULL].into_iter().try_for_each(|delay| {
        let start = Instant::now();
        ensure(Probe::new(Timer::after(delay), hosted)?.next()? >= start + delay, "it fired early")
    })
}

fn earlier_timer(hosted: &Loop) -> Result<()> {
    let _far = Probe::new(Timer::after(1000 * PATIENCE), hosted)?;
    std::thread::sleep(LULL);
    Probe::new(Timer::after(LULL), hosted)?.next().map(drop)
}

fn descriptor(hosted: &Loop) -> Result<()> {
    let (ours, mut theirs) = socket_pair()?;
    theirs.set_read_timeout(Some(PATIENCE))?;
    let ours = Arc::new(ours);
    // One byte for each event, so that a host which reports only edges must be asked again.
    let _echo = Io::readable(ours.clone()).on(hosted).watch(move |_| {
        let mut byte = [0];
        let _ = (&*ours).read_exact(&mut byte).and_then(|()| (&*ours).write_all(&byte));
    })?;
    for _ in 0..3 {
        std::thread::sleep(LULL);
        theirs.write_all(b"abc")?;
        theirs.read_exact(&mut [0; 3]).map_err(|error| Error::io("no echo came", error))?;
    }
    Ok(())
}

fn wakeup(hosted: &Loop) -> Result<()> {
    let wakeup = Wakeup::new();
    let probe = Probe::new(wakeup.clone(), hosted)?;
    (0..100).try_for_each(|_| {
        wakeup.wake();
        probe.next().map(drop)
    })
}

fn fairness(hosted: &Loop) -> Result<()> {
    let busy = Probe::new(Idle::new(), hosted)?;
    busy.next()?;
    Probe::new(Timer::after(LULL), hosted)?.next().map(drop)
}

fn handover(hosted: &Loop) -> Result<()> {
    let later = Probe::new(Timer::after(3 * LULL), hosted)?;
    Wait::new().timeout(PATIENCE).event(Timer::after(LULL).on(hosted))?;
    later.next().and_then(|_| descriptor(hosted))
}

fn idle(hosted: &Loop) -> Result<()> {
    let _far = Probe::new(Timer::after(1000 * PATIENCE), hosted)?;
    let deadline = Instant::now() + PATIENCE;
    loop {
        let before = hosted.iteration();
        std::thread::sleep(10 * LULL);
        if hosted.iteration() == before {
            return Ok(());
        }
        ensure(Instant::now() < deadline, "the driver keeps being polled")?;
    }
}
