//! Virtual time.

use std::time::{Duration, SystemTime};

use crate::engine::Loop;
use crate::source::wall_clock_jumped;

/// Controls one loop's monotonic and wall clocks, on any host. When it is dropped they run on from
/// where they stand.
///
/// Timers, periodics and [`time`](crate::time) follow it. Other loops, the host's own timers and the
/// timeouts of blocked threads stay on real time.
///
/// ```
/// use anyevent::{Loop, Source, Timer, test_util::VirtualClock};
/// use std::time::Duration;
///
/// let clock = VirtualClock::pause(&Loop::current()?);
/// let start = anyevent::time();
/// clock.set_auto_advance(true);
/// Timer::after(Duration::from_secs(86_400)).wait()?;
/// assert_eq!(anyevent::time(), start + Duration::from_secs(86_400));
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Debug)]
#[must_use = "dropping it lets time run again"]
pub struct VirtualClock(Loop);

impl VirtualClock {
    /// Stops the loop's clocks.
    pub fn pause(event_loop: &Loop) -> Self {
        let clock = Self(event_loop.clone());
        clock.set_auto_advance(false);
        clock
    }

    /// Moves both clocks on in one step, as a stall would. What falls due fires in the next turn.
    ///
    /// ```
    /// # use anyevent::{Loop, Source, Timer, test_util::VirtualClock};
    /// # use std::time::Duration;
    /// let clock = VirtualClock::pause(&Loop::current()?);
    /// let timer = Timer::after(Duration::from_secs(60)).watch(|_| {})?;
    /// clock.advance(Duration::from_secs(45));
    /// assert_eq!(timer.remaining(), Some(Duration::from_secs(15)));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn advance(&self, by: Duration) {
        self.0.core().with_clock(|clock| clock.advance(by));
        self.0.core().request_turn();
    }

    /// Sets whether time jumps to the next deadline whenever the loop has nothing to do.
    ///
    /// The loop cannot know of work elsewhere. It gives a task that it has woken 5 ms of real time
    /// to start its next timer; it does not wait for other threads or processes.
    pub fn set_auto_advance(&self, on: bool) {
        self.0.core().with_clock(|clock| clock.set_mode(true, on));
        self.0.core().request_turn();
    }

    /// Sets the wall clock alone, as an administrator or a resume from suspend would.
    ///
    /// ```
    /// # use anyevent::{Loop, Periodic, await_value, test_util::VirtualClock};
    /// let clock = VirtualClock::pause(&Loop::current()?);
    /// let tomorrow = anyevent::time() + std::time::Duration::from_secs(86_400);
    /// let alarm = Periodic::at(tomorrow).into_future();
    /// clock.set_wall_clock(tomorrow);
    /// await_value(alarm)??;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn set_wall_clock(&self, time: SystemTime) {
        self.0.core().with_clock(|clock| clock.set_wall(time));
        wall_clock_jumped(self.0.core());
    }
}

impl Drop for VirtualClock {
    fn drop(&mut self) {
        self.0.core().with_clock(|clock| clock.set_mode(false, false));
        self.0.core().request_turn();
    }
}

/// Linux announces every jump of the wall clock. Elsewhere a periodic watcher looks for one itself.
#[cfg(all(test, not(target_os = "linux")))]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::VirtualClock;
    use crate::engine::Loop;
    use crate::error::Result;
    use crate::source::{Periodic, Source};

    #[test]
    fn a_jump_back_that_nothing_announces_is_noticed() -> Result<()> {
        let (current, hour) = (Loop::new()?, Duration::from_secs(3600));
        let (clock, recheck) = (VirtualClock::pause(&current), Duration::from_secs(30));
        clock.set_wall_clock(UNIX_EPOCH + 100 * hour);
        let hourly = Periodic::every(hour, Duration::ZERO).on(&current).watch(drop)?;
        current.core().with_clock(|clock| clock.set_wall(UNIX_EPOCH + 50 * hour));
        clock.advance(recheck);
        current.run_nowait()?;
        assert_eq!(hourly.remaining(), Some(hour - recheck));
        Ok(())
    }
}
