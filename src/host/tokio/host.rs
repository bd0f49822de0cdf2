//! The tokio host.

use std::io;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Handle;

use super::ambient::check_thread;
use super::forks::{Noted, check_process};
use crate::host::{Driver, Host, Sleeper};
use crate::sys::fork::PrivateFd;
use crate::sys::timer;
use crate::{Error, ErrorKind, Result};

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

fn register(fd: PrivateFd) -> Result<AsyncFd<PrivateFd>> {
    // SAFETY: the `AsyncFd` owns the descriptor, so it stays open and the same.
    let register = || unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) };
    match needing("I/O", "enable_io", register)?.map_err(io::Error::from) {
        Err(error) if tokio::runtime::is_rt_shutdown_err(&error) => {
            Err(Error::new(ErrorKind::Closed, "the tokio runtime has shut down"))
        }
        result => result.map_err(|error| Error::io("cannot register the loop with tokio", error)),
    }
}

impl Host for Tokio {
    fn name(&self) -> &'static str {
        "tokio"
    }

    fn sleeper(&self, poller: OwnedFd) -> Result<Box<dyn Sleeper>> {
        check_thread().and(check_process(&self.0))?;
        let _inside = self.0.enter();
        // The loop has no use for tokio's timers, but the futures that it runs have.
        drop(needing("time", "enable_time", || tokio::time::sleep(Duration::MAX))?);
        let poller = register(PrivateFd::adopt(poller)?)?;
        let timer =
            timer::open().map_err(|error| Error::io("cannot open the loop's timer", error))?;
        Ok(Box::new(TokioSleeper {
            poller,
            timer: register(timer)?,
            is_set: true,
            _runtime: Noted::new(&self.0),
        }))
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        self.0.spawn(driver);
        Ok(())
    }
}

struct TokioSleeper {
    poller: AsyncFd<PrivateFd>,
    /// The system's, because tokio's timers count whole milliseconds on a clock that may be paused.
    timer: AsyncFd<PrivateFd>,
    /// If the timer could not be set, the driver is woken at once rather than never.
    is_set: bool,
    _runtime: Noted,
}

fn poll_edge(fd: &AsyncFd<PrivateFd>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
    fd.poll_read_ready(cx).map_ok(|mut ready| ready.clear_ready())
}

impl Sleeper for TokioSleeper {
    fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        poll_edge(&self.poller, cx)
    }

    fn set_deadline(&mut self, deadline: Option<Instant>) {
        let delay = deadline.map(|at| at.saturating_duration_since(Instant::now()));
        self.is_set = timer::set(&self.timer, delay).is_ok();
    }

    fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // A failure of the reactor comes out of `poll_readable` too.
        if self.is_set { poll_edge(&self.timer, cx).map(drop) } else { Poll::Ready(()) }
    }
}
