//! How a `Blocking` is made: its options, and the choice of its runtime.

use std::convert::Infallible;
use std::panic::Location;

use super::blocking::{Blocking, run_owning};
use super::runtime_box::RuntimeBox;
use crate::error::Result;
use crate::wait::{Helper, Uncancellable, Wait};

impl<T> Blocking<T> {
    /// Runs `make` in the helper, and wraps what it returns.
    ///
    /// ```
    /// let numbers = anyevent::Blocking::new(async || vec![1, 2])?;
    /// assert_eq!(numbers.call(async |numbers| numbers.len())?, 2);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn new(make: impl AsyncFnOnce() -> T) -> Result<Self> {
        Blocking::builder().build(make)
    }

    /// As [`new`](Self::new), for a `make` that can fail. The outer error is the wait's, and the
    /// inner one is that of `make`.
    ///
    /// ```
    /// use anyevent::Blocking;
    ///
    /// let listener = Blocking::try_new(async || smol::net::TcpListener::bind("127.0.0.1:0").await)??;
    /// assert!(listener.get_ref().local_addr()?.ip().is_loopback());
    /// assert!(Blocking::try_new(async || "x".parse::<u16>())?.is_err());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn try_new<E>(make: impl AsyncFnOnce() -> Result<T, E>) -> Result<Result<Self, E>> {
        Blocking::builder().try_build(make)
    }
}

impl Blocking<()> {
    /// Options for a wrapper. See [`BlockingBuilder`] for an example.
    pub fn builder() -> BlockingBuilder {
        BlockingBuilder::default()
    }
}

/// Options for a [`Blocking`]. They hold while its value is made, too.
///
/// ```
/// use anyevent::{Blocking, ErrorKind, Signal, Wait};
/// use std::time::Duration;
///
/// let wait = Wait::new().timeout(Duration::from_millis(10)).cancel_on(Signal::named("INT"));
/// let client: Blocking<u8, Signal> = Blocking::builder().wait(wait).build(async || 42)?;
/// let late = client.call(|_| std::future::pending::<()>());
/// assert_eq!(late.unwrap_err().kind(), ErrorKind::TimedOut);
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a `BlockingBuilder` only holds options"]
pub struct BlockingBuilder<C = Uncancellable> {
    wait: Wait<C>,
    runtime: Runtime,
}

#[derive(Clone, Debug)]
enum Runtime {
    Shared,
    #[cfg(feature = "tokio")]
    Named(tokio::runtime::Handle),
    #[cfg(feature = "tokio")]
    Dedicated,
}

impl Default for BlockingBuilder {
    fn default() -> Self {
        Self { wait: Wait::new(), runtime: Runtime::Shared }
    }
}

impl<C: IntoFuture + Clone> BlockingBuilder<C> {
    /// Sets the options of every call. A timeout counts for each call afresh.
    pub fn wait<D: IntoFuture + Clone>(self, wait: Wait<D>) -> BlockingBuilder<D> {
        BlockingBuilder { wait, runtime: self.runtime }
    }

    /// Uses this runtime in the place of the process's helper, for this wrapper alone.
    ///
    /// It must be a multi-thread runtime with its I/O and time drivers, or building fails as
    /// [`Unsupported`](crate::ErrorKind::Unsupported). Once it has shut down, calls fail as
    /// [`Closed`](crate::ErrorKind::Closed).
    ///
    /// ```
    /// let runtime = tokio::runtime::Runtime::new()?;
    /// let client = anyevent::Blocking::builder().runtime(runtime.handle().clone()).build(async || ())?;
    /// let used = client.call(async |_| tokio::runtime::Handle::current())?;
    /// assert_eq!(used.id(), runtime.handle().id());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[cfg(feature = "tokio")]
    pub fn runtime(self, handle: tokio::runtime::Handle) -> Self {
        Self { runtime: Runtime::Named(handle), ..self }
    }

    /// Gives the wrapper a current-thread tokio runtime of its own, which it shares only with the
    /// wrappers that are made from it.
    ///
    /// A caller outside tokio drives that runtime itself while it waits, so a request wakes no other
    /// thread. For any other caller, a thread of the crate's pool does. Between calls only its
    /// blocking jobs run, but dropping a wrapped value runs its tasks once, so that a rollback is sent.
    /// Dropping the last wrapper drops those tasks, and waits for those jobs.
    ///
    /// ```
    /// let client = anyevent::Blocking::builder().dedicated().build(async || ())?;
    /// let task = async { std::thread::current().id() };
    /// let thread = client.call(async |_| tokio::spawn(task).await)?.unwrap();
    /// assert_eq!(thread, std::thread::current().id());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[cfg(feature = "tokio")]
    pub fn dedicated(self) -> Self {
        Self { runtime: Runtime::Dedicated, ..self }
    }

    /// [`Blocking::new`] with these options.
    #[track_caller]
    pub fn build<T>(self, make: impl AsyncFnOnce() -> T) -> Result<Blocking<T, C>> {
        let Ok(wrapper) = self.try_build(async || Ok::<_, Infallible>(make().await))?;
        Ok(wrapper)
    }

    /// [`Blocking::try_new`] with these options.
    #[track_caller]
    pub fn try_build<T, E>(
        self,
        make: impl AsyncFnOnce() -> Result<T, E>,
    ) -> Result<Result<Blocking<T, C>, E>> {
        let site = Location::caller();
        let helper = match self.runtime {
            Runtime::Shared => Helper::shared(),
            #[cfg(feature = "tokio")]
            Runtime::Named(handle) => Helper::named(handle),
            #[cfg(feature = "tokio")]
            Runtime::Dedicated => Helper::dedicated(site),
        };
        let helper = helper.map_err(|error| error.with_location(site))?;
        let make = async |()| make().await;
        let (made, helper) = run_owning(self.wait.clone(), Some(helper), (), make)?;
        Ok(made.map(|made| Blocking { value: RuntimeBox::new(made, helper), wait: self.wait }))
    }
}
