//! One loop's view of time: the real clocks, unless a test has taken them over.

use std::time::{Duration, SystemTime};

use crate::sys::clock::{self, NEVER, NOW};
use crate::sys::wall_clock;

/// How long, in real time, a woken task may take to start its next timer before time jumps.
const SETTLING: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(crate) struct Clock {
    /// The real time of the last poll's end.
    turn_start: u64,
    /// `turn_start` on the wall clock, once somebody has asked.
    turn_wall: Option<SystemTime>,
    simulated: Option<Box<Simulated>>,
}

#[cfg_attr(not(feature = "test-util"), allow(dead_code))]
struct Simulated {
    /// The loop's time and wall time when they were last set.
    at: u64,
    wall: SystemTime,
    /// The nanoseconds that `wall` is too coarse to hold.
    remainder: u64,
    /// The real time since which they have been running, unless paused.
    running_since: Option<u64>,
    auto: bool,
    /// Tasks that were woken and have not come back for more, and until when to wait for them.
    unsettled: u32,
    settle_by: u64,
}

impl Simulated {
    fn now(&self) -> u64 {
        let run = self.running_since.map_or(0, |since| clock::now() - since);
        self.at.saturating_add(run).min(NEVER - 1)
    }

    fn wall_at(&self, time: u64) -> SystemTime {
        let passed = (time - self.at).saturating_add(self.remainder);
        self.wall.checked_add(Duration::from_nanos(passed)).unwrap_or(self.wall)
    }

    fn move_to(&mut self, time: u64) {
        let time = time.min(NEVER - 1);
        let passed = (time - self.at).saturating_add(self.remainder);
        (self.wall, self.at) = (self.wall_at(time), time);
        self.remainder = passed % u64::from(wall_clock::RESOLUTION);
        self.running_since = self.running_since.map(|_| clock::now());
    }
}

impl Clock {
    #[inline]
    pub(crate) fn now(&self) -> u64 {
        self.simulated.as_ref().map_or_else(clock::now, |simulated| simulated.now())
    }

    pub(crate) fn wall(&self) -> SystemTime {
        let simulated = self.simulated.as_ref();
        simulated.map_or_else(SystemTime::now, |simulated| simulated.wall_at(simulated.now()))
    }

    /// Notes that a batch of callbacks begins, and returns the loop's time.
    #[inline]
    pub(in crate::engine) fn start_turn(&mut self) -> u64 {
        (self.turn_start, self.turn_wall) = (clock::now(), None);
        self.simulated.as_ref().map_or(self.turn_start, |simulated| simulated.now())
    }

    #[inline]
    pub(in crate::engine) fn turn_start(&self) -> u64 {
        self.turn_start
    }

    pub(crate) fn turn_wall(&mut self) -> SystemTime {
        // In this order a pause between the readings errs late, so that the result never goes back.
        let (since, wall) = (Duration::from_nanos(clock::now() - self.turn_start), self.wall());
        if self.simulated.as_ref().is_some_and(|simulated| simulated.running_since.is_none()) {
            return wall;
        }
        *self.turn_wall.get_or_insert(wall.checked_sub(since).unwrap_or(wall))
    }

    /// Turns a real deadline into the loop's.
    pub(crate) fn adopt(&self, real: u64) -> u64 {
        match &self.simulated {
            None => real.max(NOW + 1),
            Some(simulated) => simulated.now().saturating_add(real.saturating_sub(clock::now())),
        }
    }

    /// The real time at which to look again for work that is due at `due`.
    #[inline]
    pub(in crate::engine) fn wake_time(&self, due: u64) -> u64 {
        let Some(simulated) = self.simulated.as_ref().filter(|_| due != NEVER) else { return due };
        match due.saturating_sub(simulated.now()) {
            0 => NOW,
            left if simulated.running_since.is_some() => clock::now().saturating_add(left),
            _ if !simulated.auto => NEVER,
            _ if simulated.unsettled > 0 => simulated.settle_by,
            _ => NOW,
        }
    }

    /// Whether time may jump to the next deadline if the loop is idle.
    #[inline]
    pub(in crate::engine) fn may_jump(&self) -> bool {
        self.simulated.as_ref().is_some_and(|simulated| {
            simulated.auto && (simulated.unsettled == 0 || simulated.settle_by <= self.turn_start)
        })
    }

    pub(in crate::engine) fn jump_to(&mut self, time: u64) {
        if let Some(simulated) = &mut self.simulated {
            simulated.unsettled = 0;
            simulated.move_to(time.max(simulated.now()));
        }
    }

    #[inline]
    pub(in crate::engine) fn task_woken(&mut self) {
        if let Some(simulated) = &mut self.simulated {
            simulated.unsettled = simulated.unsettled.saturating_add(1);
            simulated.settle_by = clock::after(SETTLING);
        }
    }

    /// Returns whether that lets time jump.
    #[inline]
    pub(in crate::engine) fn task_returned(&mut self) -> bool {
        self.simulated.as_mut().is_some_and(|simulated| {
            simulated.unsettled = simulated.unsettled.saturating_sub(1);
            simulated.auto && simulated.unsettled == 0
        })
    }
}

#[cfg(feature = "test-util")]
impl Clock {
    fn simulate(&mut self) -> &mut Simulated {
        self.turn_wall = None;
        let simulated = self.simulated.get_or_insert_with(|| {
            let (at, wall) = (clock::now(), SystemTime::now());
            let running_since = Some(at);
            Box::new(Simulated {
                at,
                wall,
                remainder: 0,
                running_since,
                auto: false,
                unsettled: 0,
                settle_by: 0,
            })
        });
        simulated.move_to(simulated.now());
        simulated
    }

    pub(crate) fn set_mode(&mut self, paused: bool, auto: bool) {
        let simulated = self.simulate();
        simulated.running_since = (!paused).then(clock::now);
        simulated.auto = auto;
    }

    pub(crate) fn advance(&mut self, by: Duration) {
        let simulated = self.simulate();
        simulated.move_to(simulated.at.saturating_add(clock::nanos(by)));
    }

    pub(crate) fn set_wall(&mut self, wall: SystemTime) {
        let simulated = self.simulate();
        (simulated.wall, simulated.remainder) = (wall, 0);
    }
}
