//! Timers on the wall clock.

use std::fmt;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use super::event::{Event, Kind};
use super::schedule::{Next, Schedule};
use super::setup::source;
use super::shared_fd::{FdState, Subscriber, is_missing};
use crate::engine::{Armed, Fired, Part, Parts, Recipe, Trigger, WatcherKind, WatcherRef, ready};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::PrivateFd;
use crate::report;
use crate::sync::lock_static;
use crate::sys::{clock, wall_clock};

/// How often to compare the clocks where the system does not announce jumps.
const RECHECK: Duration = Duration::from_secs(30);

/// Fires at times of the wall clock, and follows its jumps and the machine's suspends.
///
/// If the clock passes several of its times at once, it fires once. Only Linux announces jumps;
/// elsewhere they are noticed within 30 seconds.
///
/// ```
/// use anyevent::{Periodic, Source};
/// use std::time::{Duration, SystemTime};
///
/// let soon = SystemTime::now() + Duration::from_millis(1);
/// assert_eq!(Periodic::at(soon).wait()?.scheduled(), soon);
///
/// let (hour, quarter) = (Duration::from_secs(3600), Duration::from_secs(900));
/// let _at_a_quarter_past = Periodic::every(hour, quarter).watch(|_| println!("ding"))?;
/// let _an_hour_after_the_last = Periodic::by(move |now| now.checked_add(hour)).watch(|_| println!("dong"))?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "ev_periodic", alias = "cron")]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct Periodic(Schedule);

impl Periodic {
    /// Fires once, at this time, or at once if it has passed.
    pub fn at(time: SystemTime) -> Self {
        Self(Schedule::At(time))
    }

    /// Fires whenever the time since the Unix epoch is `offset` plus a multiple of `interval`, which
    /// must not be zero.
    pub fn every(interval: Duration, offset: Duration) -> Self {
        Self(Schedule::Every { interval, offset })
    }

    /// Fires at the time that `next` returns for the present one, until it returns `None`.
    ///
    /// It is asked at the start, at each event, and when the clock jumps. A time that has passed
    /// means the next turn. `None` at the start is an error. If it restarts its own watcher, the time
    /// that it then returns counts for that start.
    #[doc(alias = "reschedule_cb")]
    pub fn by(next: impl FnMut(SystemTime) -> Option<SystemTime> + Send + 'static) -> Self {
        Self(Schedule::by(Box::new(next)))
    }
}

impl Event<Periodic> {
    /// The time for which it was scheduled. See [`Periodic`] for an example.
    #[doc(alias = "at")]
    pub fn scheduled(&self) -> SystemTime {
        self.data
    }
}

#[derive(Default)]
struct Jumps;

impl FdState for Jumps {
    fn open() -> io::Result<PrivateFd> {
        wall_clock::open()
    }

    fn read(&mut self, fd: &PrivateFd) -> Option<Vec<usize>> {
        wall_clock::acknowledge(fd);
        None
    }
}

#[cfg(feature = "test-util")]
pub(crate) fn wall_clock_jumped(core: &crate::engine::Core) {
    core.existing_extension::<super::shared_fd::SharedFd<Jumps>>()
        .inspect(|shared| shared.recheck_all());
}

struct Scheduled {
    jumps: Subscriber<Jumps>,
    /// `None` while the schedule's answer is [to come](Next::Later).
    next: Mutex<Option<SystemTime>>,
    /// The wall clock and the loop's, when the timer for that was set.
    set_at: Mutex<(SystemTime, u64)>,
}

impl Scheduled {
    fn parts(&self, watcher: &WatcherRef, next: Option<SystemTime>) -> Parts {
        *lock_static(&self.next) = next;
        let Some(next) = next else { return Parts::new() };
        let hears_jumps = self.jumps.open(watcher);
        if let Some(error) = hears_jumps.as_ref().err().filter(|error| !is_missing(error)) {
            report::warn(format_args!(
                "jumps of the clock may be noticed {RECHECK:?} late: {error}"
            ));
        }
        let (wall, now) = watcher.core().with_clock(|clock| (clock.wall(), clock.now()));
        *lock_static(&self.set_at) = (wall, now);
        let left = next.duration_since(wall).unwrap_or_default();
        let mut parts = Parts::new();
        parts.push(Part::At(now.saturating_add(clock::nanos(left))));
        if hears_jumps.is_err() && left > RECHECK {
            parts.push(Part::At(now.saturating_add(clock::nanos(RECHECK))));
        }
        parts
    }

    /// Whether the wall clock has fallen behind the loop's by more than its drift explains.
    fn has_gone_back(&self, watcher: &WatcherRef, wall: SystemTime) -> bool {
        let (then, count) = *lock_static(&self.set_at);
        let passed = Duration::from_nanos(watcher.core().now().saturating_sub(count));
        let behind = then.checked_add(passed).and_then(|it| it.duration_since(wall).ok());
        behind.is_some_and(|behind| behind > Duration::from_secs(1))
    }
}

impl Recipe for Schedule {
    fn arm(&self, watcher: &WatcherRef) -> Result<Armed> {
        let next = match self.next(watcher, watcher.core().with_clock(|clock| clock.wall()))? {
            Next::At(time) => Some(time),
            Next::Later => None,
            Next::Never => {
                return Err(Error::new(
                    ErrorKind::InvalidInput,
                    "the schedule has no time to come",
                ));
            }
        };
        let (jumps, set_at) = (Subscriber::join(watcher), Mutex::new((SystemTime::UNIX_EPOCH, 0)));
        let live = Scheduled { jumps, next: Mutex::new(next), set_at };
        Ok(Armed { parts: live.parts(watcher, next), live: Arc::new(live) })
    }
}

#[allow(private_interfaces)]
impl Kind for Periodic {
    type Data = SystemTime;
    const KIND: WatcherKind = WatcherKind::Periodic;

    fn trigger(self) -> Result<Trigger> {
        match self.0 {
            Schedule::Every { interval, .. } if interval.is_zero() => {
                Err(super::timer::zero_interval())
            }
            schedule => Ok(Trigger::Compound(Arc::new(schedule))),
        }
    }

    fn interpret(fired: &Fired) -> Result<Option<SystemTime>> {
        let watcher = &fired.watcher();
        let (turn, now) = watcher.core().with_clock(|clock| (clock.turn_wall(), clock.wall()));
        let made_up = fired.is_fed().then_some(now);
        let Some((schedule, live)) = fired.recipe::<Schedule>().zip(fired.live::<Scheduled>())
        else {
            return Ok(made_up);
        };
        let scheduled = *lock_static(&live.next);
        // By the turn's time too, which is what the callback gets from `now`.
        let due = scheduled.filter(|&time| time <= now.min(turn));
        let has_jumped = || fired.ready & ready::RECHECK != 0 || live.has_gone_back(watcher, now);
        let next = match (schedule, scheduled) {
            (_, None) => schedule.last_answer(watcher),
            (Schedule::At(_), _) if due.is_some() => Next::Never,
            _ if due.is_some() => schedule.next(watcher, now)?,
            (_, Some(time)) if time > now && has_jumped() => match schedule.next(watcher, now)? {
                Next::Never => Next::At(time),
                next => next,
            },
            // The clocks run at slightly different rates, or the event was made up.
            (_, Some(time)) => Next::At(time),
        };
        match next {
            Next::At(time) => watcher.rearm(live, live.parts(watcher, Some(time)))?,
            Next::Later => watcher.rearm(live, live.parts(watcher, None))?,
            // Unless the schedule has given the watcher another source.
            Next::Never if !watcher.is_withdrawn() => watcher.finish(),
            Next::Never => {}
        }
        Ok(due.or(made_up))
    }
}

source!(Periodic);

impl fmt::Debug for Periodic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Schedule::At(time) => write!(f, "Periodic::at({time:?})"),
            Schedule::Every { interval, offset } => {
                write!(f, "Periodic::every({interval:?}, {offset:?})")
            }
            Schedule::By(_) => f.write_str("Periodic::by(..)"),
        }
    }
}
