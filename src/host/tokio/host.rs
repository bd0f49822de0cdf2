//! The tokio host.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::ambient::check_thread;
use super::forks::{Noted, check_process};
use super::spawn::spawn;
use crate::error::{Error, ErrorKind, Result};
use crate::host::{Driver, Host, Sleeper};
use crate::sys::poller::Shared;
use crate::sys::reactor::tokio::{Registered, Timer, register};

/// Drives a loop as one task of a tokio runtime, of either flavor.
///
/// Inside a runtime this is detected and never needs naming. Name it to give a runtime more loops,
/// or to reach one from outside. The runtime needs its I/O and time drivers.
///
/// ```
/// use anyevent::{Loop, Source, Timer, host::Tokio};
///
/// let runtime = tokio::runtime::Runtime::new()?;
/// let hosted = Loop::with_host(Tokio::new(runtime.handle().clone()))?;
/// runtime.block_on(Timer::after(std::time::Duration::from_millis(1)).on(&hosted).into_future())?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug)]
pub struct Tokio(Arc<Handle>);

impl Tokio {
    /// The host for this runtime.
    pub fn new(handle: Handle) -> Self {
        Self(Arc::new(handle))
    }

    pub(super) fn handle(&self) -> &Arc<Handle> {
        &self.0
    }
}

/// tokio has no way to ask for a driver but to use it, and panics if it is missing.
fn needing<T>(driver: &str, method: &str, action: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(action)).map_err(|_| {
        let cause = format!("a tokio runtime without its {driver} driver cannot host a loop");
        Error::new(ErrorKind::Unsupported, cause)
            .with_remedy(format!("build it with `{method}()` or `enable_all()`"))
    })
}

fn with_io<T>(attempt: &'static str, action: impl FnOnce() -> io::Result<T>) -> Result<T> {
    match needing("I/O", "enable_io", action)? {
        Err(error) if tokio::runtime::is_rt_shutdown_err(&error) => {
            Err(Error::new(ErrorKind::Closed, "the tokio runtime has shut down"))
        }
        result => result.map_err(|error| Error::io(attempt, error)),
    }
}

impl Host for Tokio {
    fn name(&self) -> &'static str {
        "tokio"
    }

    fn sleeper(&self, poller: Shared) -> Result<Box<dyn Sleeper>> {
        check_thread().and(check_process(&self.0))?;
        let _inside = self.0.enter();
        // The loop has no use for tokio's timers, but the futures that it runs have.
        drop(needing("time", "enable_time", || tokio::time::sleep(Duration::MAX))?);
        Ok(Box::new(TokioSleeper {
            poller: with_io("cannot register the loop with tokio", || register(poller))?,
            timer: with_io("cannot open the loop's timer", Timer::new)?,
            is_set: true,
            _runtime: Noted::new(&self.0),
        }))
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        spawn(&self.0, Box::pin(driver));
        Ok(())
    }
}

struct TokioSleeper {
    poller: Registered,
    /// The system's, because tokio's timers count whole milliseconds on a clock that may be paused.
    timer: Timer,
    /// If the timer could not be set, the driver is woken at once rather than never.
    is_set: bool,
    _runtime: Noted,
}

impl Sleeper for TokioSleeper {
    fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poller.poll_readable(cx)
    }

    fn set_deadline(&mut self, deadline: Option<Instant>) {
        let delay = deadline.map(|at| at.saturating_duration_since(Instant::now()));
        self.is_set = self.timer.set(delay).is_ok();
    }

    fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_set { self.timer.poll_expired(cx) } else { Poll::Ready(()) }
    }
}
