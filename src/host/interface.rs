//! What a runtime implements to host a loop.

use std::any::Any;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use super::driver::Driver;
use crate::error::Result;
use crate::sys::poller::Shared;

/// A future that runs an executor's tasks and never ends. See [`Host::tasks`].
pub type Tasks = Pin<Box<dyn Future<Output = ()>>>;

/// A runtime that can drive a loop. Give one to [`Loop::with_host`](crate::Loop::with_host) or
/// [`set_default`](super::set_default), and check it with `test_util::check_host`.
///
/// ```
/// # #[cfg(unix)] {
/// use anyevent::host::{Driver, Host, Sleeper};
/// use anyevent::{Loop, Result, Source, Timer};
/// use std::task::{Context, Poll};
/// use std::{io, os::fd::OwnedFd, pin::Pin, time::Instant};
///
/// struct Mine;
/// struct MySleeper(async_io::Async<OwnedFd>, async_io::Timer);
///
/// impl Host for Mine {
///     fn name(&self) -> &'static str {
///         "mine"
///     }
///     fn sleeper(&self, poller: OwnedFd) -> Result<Box<dyn Sleeper>> {
///         let poller = async_io::Async::new_nonblocking(poller)?;
///         Ok(Box::new(MySleeper(poller, async_io::Timer::never())))
///     }
///     fn spawn(&self, driver: Driver) -> Result<()> {
///         smol::spawn(driver).detach();
///         Ok(())
///     }
/// }
///
/// impl Sleeper for MySleeper {
///     fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
///         self.0.poll_readable(cx)
///     }
///     fn set_deadline(&mut self, deadline: Option<Instant>) {
///         self.1 = deadline.map_or_else(async_io::Timer::never, async_io::Timer::at);
///     }
///     fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()> {
///         Pin::new(&mut self.1).poll(cx).map(drop)
///     }
/// }
///
/// let mine = Loop::with_host(Mine)?;
/// smol::block_on(Timer::after(std::time::Duration::from_millis(1)).on(&mine).into_future())?;
/// # }
/// # anyevent::Result::<()>::Ok(())
/// ```
pub trait Host: Any + Send + Sync {
    /// What [`Loop::host_name`](crate::Loop::host_name) returns.
    fn name(&self) -> &'static str;

    /// Registers a poller's descriptor with the host's reactor, for reading.
    ///
    /// It is called for the host's loop, again if that loop replaces its poller, and for each
    /// [`with_local`](crate::with_local), from any thread. On Windows it is given a `host::Readiness`
    /// in place of the `OwnedFd`.
    fn sleeper(&self, poller: Shared) -> Result<Box<dyn Sleeper>>;

    /// Runs `driver` in the background until it ends. Dropping it sooner, as a runtime does when it
    /// shuts down, closes the loop.
    fn spawn(&self, driver: Driver) -> Result<()>;

    /// Lets a thread that is blocked in a wait run the host's other tasks, if the host can be
    /// re-entered on this thread. The future is polled when woken, and also now and then.
    fn tasks(&self) -> Option<Tasks> {
        None
    }
}

/// One descriptor and one timer in a host's reactor. See [`Host`] for an example.
///
/// Either may be ready for no reason. After `Pending`, the latest waker must be woken.
pub trait Sleeper: Send {
    /// Ready if the descriptor has become readable since this last returned `Ready`. Edge-triggered
    /// and level-triggered reactors both do. An error closes the loop.
    fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;

    /// Sets the timer, or clears it.
    fn set_deadline(&mut self, deadline: Option<Instant>);

    /// Ready once the deadline has passed. It is called only while one is set, and not again after
    /// `Ready` until another is.
    fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()>;

    /// Wakes the task once the host has nothing more urgent to do. It is called after a turn that leaves
    /// only [`Idle`](crate::Idle) watchers to fire. A host without priorities wakes it at once.
    fn wake_when_idle(&mut self, cx: &mut Context<'_>) {
        cx.waker().wake_by_ref();
    }
}
