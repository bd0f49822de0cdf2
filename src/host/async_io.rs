//! The async-io host.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use async_io::Timer;

use super::{Driver, Host, Sleeper};
use crate::error::{Error, Result};
use crate::sys;
use crate::sys::poller::Shared;
use crate::sys::reactor::async_io::{Registered, register};

/// Drives a loop on async-io's reactor. async-io has no executor, so the driver gets a thread.
///
/// ```
/// use anyevent::{Loop, Source, Timer, host::AsyncIo};
///
/// let hosted = Loop::with_host(AsyncIo::new())?;
/// async_io::block_on(Timer::after(std::time::Duration::from_millis(1)).on(&hosted).into_future())?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct AsyncIo(());

impl AsyncIo {
    /// The host.
    pub fn new() -> Self {
        Self(())
    }
}

impl Host for AsyncIo {
    fn name(&self) -> &'static str {
        "async-io"
    }

    fn sleeper(&self, poller: Shared) -> Result<Box<dyn Sleeper>> {
        let poller = register(poller)
            .map_err(|error| Error::io("cannot register the loop with async-io", error))?;
        Ok(Box::new(AsyncIoSleeper { poller, timer: Timer::never() }))
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        let spawned = sys::thread::spawn("anyevent-driver", || async_io::block_on(driver));
        spawned.map_err(|error| Error::io("cannot start a thread for async-io", error))
    }
}

struct AsyncIoSleeper {
    poller: Registered,
    timer: Timer,
}

impl Sleeper for AsyncIoSleeper {
    fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poller.poll_readable(cx)
    }

    fn set_deadline(&mut self, deadline: Option<Instant>) {
        self.timer = deadline.map_or_else(Timer::never, Timer::at);
    }

    fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.timer).poll(cx).map(drop)
    }
}
