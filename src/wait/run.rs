//! Running a loop for its own sake.

use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;

use super::enter::UserCode;
use super::options::Wait;
use crate::engine::locals::{self, LocalServer};
use crate::engine::{Loop, Run, RunMode};
use crate::error::Result;
use crate::host;
use crate::sync::AtomicBool;
use crate::sys::clock::NOW;

impl Loop {
    /// Serves this loop until no [keepalive](crate::WatcherRef::set_keepalive) watcher is active, or
    /// until [`break_run`](Loop::break_run). Returns whether any such watcher is left.
    ///
    /// It is a wait like any other, except that it serves no other loop. But if this is the thread's
    /// current loop and has a host, the thread's [local](crate::Source::watch_local) watchers count as its
    /// own. See [`Loop`] for an example.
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
        let _locals = self.serve_locals()?;
        if let Some(attachment) = locals::attachment_to(core) {
            Self::from_core(attachment.own.clone()).run_nowait()?;
        }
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
    fn serve_locals(&self) -> Result<Option<LocalServer>> {
        let is_current = || host::current().is_ok_and(|current| Arc::ptr_eq(&current, self.core()));
        if !self.core().is_driven() || !is_current() {
            return Ok(None);
        }
        let (server, site) = (LocalServer::new(self.core()), Location::caller());
        locals::attach_if_used(self.core()).map_err(|error| error.with_location(site))?;
        Ok(Some(server))
    }

    #[track_caller]
    fn run_until(&self, mode: RunMode) -> Result<bool> {
        let (mut frame, cancel) = Wait::new().open(UserCode::None)?;
        frame.only = Some(self.core().clone());
        let _locals = self.serve_locals()?;
        let run = Run::begin(self.core(), mode);
        frame.finish(pin!(run), pin!(cancel))?.map_err(|error| error.with_location(frame.site))
    }
}
