//! Running a loop for its own sake.

use std::panic::Location;
use std::pin::pin;

use super::enter::UserCode;
use super::options::Wait;
use crate::engine::{Loop, Run, RunMode};
use crate::error::Result;
use crate::host;
use crate::sync::AtomicBool;
use crate::sys::clock::NOW;

impl Loop {
    /// Serves this loop until no [keepalive](crate::WatcherRef::set_keepalive) watcher is active, or
    /// until [`break_run`](Loop::break_run). Returns whether any such watcher is left.
    ///
    /// It is a wait like any other, except that it serves no other loop. See [`Loop`] for an example.
    #[doc(alias = "ev_run", alias = "loop")]
    #[track_caller]
    pub fn run(&self) -> Result<bool> {
        self.run_until(RunMode::UntilDone)
    }

    /// As [`run`](Loop::run), for one turn. That sleeps until something happens, which need not be
    /// an event.
    ///
    /// ```
    /// # use anyevent::{Loop, Source, Timer};
    /// let timer = Timer::after(std::time::Duration::from_millis(1)).watch(|_| {})?;
    /// while Loop::current()?.run_once()? {}
    /// assert!(!timer.is_active());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "RUN_ONCE", alias = "one_event")]
    #[track_caller]
    pub fn run_once(&self) -> Result<bool> {
        self.run_until(RunMode::Once)
    }

    /// As [`run`](Loop::run), for one turn that does not sleep. It does nothing while another thread
    /// serves the loop. See [`next_deadline`](Loop::next_deadline) for an example.
    #[doc(alias = "RUN_NOWAIT")]
    #[track_caller]
    pub fn run_nowait(&self) -> Result<bool> {
        let (core, site) = (self.core(), Location::caller());
        let _frame = Wait::new().open(UserCode::None)?;
        let result = match core.try_acquire(None) {
            Some(owner) => {
                let _breakable = Run::begin(core, RunMode::NoWait);
                host::unconstrained(|| owner.turn(NOW, &AtomicBool::new(false)).map(drop))
            }
            None => core.closed().map_or(Ok(()), Err),
        };
        result.map(|()| core.has_keepalive()).map_err(|error| error.with_location(site))
    }

    #[track_caller]
    fn run_until(&self, mode: RunMode) -> Result<bool> {
        let (mut frame, cancel) = Wait::new().open(UserCode::None)?;
        frame.only = Some(self.core().clone());
        let run = Run::begin(self.core(), mode);
        frame.finish(pin!(run), pin!(cancel))?.map_err(|error| error.with_location(frame.site))
    }
}
