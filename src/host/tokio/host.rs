//! The tokio host.

use std::io;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Handle;
use tokio::time::Sleep;

use crate::host::{Driver, Host, Sleeper};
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

impl Host for Tokio {
    fn name(&self) -> &'static str {
        "tokio"
    }

    fn sleeper(&self, poller: OwnedFd) -> Result<Box<dyn Sleeper>> {
        let _inside = self.0.enter();
        let timer = needing("time", "enable_time", || tokio::time::sleep(Duration::MAX))?;
        // SAFETY: the `AsyncFd` owns the descriptor, so it stays open and the same.
        let register = || unsafe { AsyncFd::register_with_interest(poller, Interest::READABLE) };
        match needing("I/O", "enable_io", register)?.map_err(io::Error::from) {
            Ok(poller) => Ok(Box::new(TokioSleeper {
                poller,
                timer: Box::pin(timer),
                handle: self.0.clone(),
            })),
            Err(error) if tokio::runtime::is_rt_shutdown_err(&error) => {
                Err(Error::new(ErrorKind::Closed, "the tokio runtime has shut down"))
            }
            Err(error) => Err(Error::io("cannot register the loop with tokio", error)),
        }
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        self.0.spawn(driver);
        Ok(())
    }
}

struct TokioSleeper {
    poller: AsyncFd<OwnedFd>,
    timer: Pin<Box<Sleep>>,
    handle: Arc<Handle>,
}

impl Sleeper for TokioSleeper {
    fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poller.poll_read_ready(cx))?.clear_ready();
        Poll::Ready(Ok(()))
    }

    fn set_deadline(&mut self, deadline: Option<Instant>) {
        // As a delay, because tokio's clock may be paused. A new `Sleep` is inert until polled.
        let delay =
            deadline.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
        let _inside = self.handle.enter();
        self.timer.set(tokio::time::sleep(delay));
    }

    fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.timer.as_mut().poll(cx)
    }
}
