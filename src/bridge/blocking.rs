//! An async client behind a synchronous API.

use std::convert::Infallible;
use std::fmt;
use std::panic::Location;
use std::pin::pin;

use futures_core::Stream;

use super::adapters::{BlockingIo, BlockingIter};
use super::runtime_box::RuntimeBox;
use crate::error::Result;
use crate::wait::{Helper, RuntimeGuard, Uncancellable, Wait};

/// An async client that synchronous code can call from anywhere: a plain thread, any runtime's task,
/// a callback or a fiber.
///
/// The client is made, called and dropped in the *helper*, a runtime that runs on a thread of its
/// own for as long as the process does. The sockets, timers and tasks that it creates live there,
/// and so do this crate's watchers and tasks, so its connections outlast every caller's runtime.
/// Without the `tokio` feature the helper is a loop of this crate's.
///
/// Each call is a [wait on the helper](Wait::on_helper), and polls its future on the calling thread.
/// So nothing has to be `Send` or `'static`, and calls from many threads overlap. The wrapper is
/// `Send`, `Sync` and `Clone` as `T` is. [`Blocking::builder`] has the options.
///
/// ```no_run
/// use anyevent::Blocking;
///
/// pub struct Pages(Blocking<reqwest::Client>);
///
/// impl Pages {
///     pub fn new() -> anyevent::Result<Self> {
///         Blocking::new(async || reqwest::Client::new()).map(Self)
///     }
///
///     pub fn get(&self, url: &str) -> anyhow::Result<String> {
///         Ok(self.0.call(async |client| client.get(url).send().await?.text().await)??)
///     }
/// }
/// ```
///
/// A wrapper belongs to the process that made it. In a forked child its calls fail as
/// [`Closed`](crate::ErrorKind::Closed), and dropping it does not drop `T`, whose connections are
/// still the parent's.
pub struct Blocking<T, C = Uncancellable> {
    value: RuntimeBox<T>,
    wait: Wait<C>,
}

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

impl<T, C: IntoFuture + Clone> Blocking<T, C> {
    /// Blocks until `call` has ended. The closure itself runs in the helper too, so it may also be a
    /// plain one that returns a future, such as `|client: &Client| client.get(url).send()`. Rust
    /// infers the parameter's type only for an `async` closure.
    ///
    /// ```
    /// let lock = anyevent::Blocking::new(async || smol::lock::Mutex::new(42))?;
    /// assert_eq!(lock.call(async |lock| *lock.lock().await)?, 42);
    /// assert_eq!(*lock.call(smol::lock::Mutex::lock)?, 42); // the result may borrow
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "block_on")]
    #[track_caller]
    pub fn call<'a, R>(&'a self, call: impl AsyncFnOnce(&'a T) -> R) -> Result<R> {
        run(self.wait.clone(), self.value.helper(), &*self.value, call)
    }

    /// As [`call`](Self::call), with the value borrowed mutably.
    ///
    /// ```
    /// use futures::StreamExt;
    ///
    /// let mut rows = anyevent::Blocking::new(async || futures::stream::iter(1..))?;
    /// assert_eq!(rows.call_mut(async |rows| rows.next().await)?, Some(1));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn call_mut<'a, R>(&'a mut self, call: impl AsyncFnOnce(&'a mut T) -> R) -> Result<R> {
        let (value, helper) = self.value.parts();
        run(self.wait.clone(), helper, value, call)
    }

    /// As [`call`](Self::call), for a last call that takes the value itself, as a transaction's
    /// `commit` does.
    ///
    /// ```
    /// let task = anyevent::Blocking::new(async || smol::spawn(async { 42 }))?;
    /// assert_eq!(task.into_call(async |task| task.await)?, 42);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn into_call<R>(self, call: impl AsyncFnOnce(T) -> R) -> Result<R> {
        let helper = self.value.helper().cloned();
        run(self.wait, helper.as_ref(), self.value, async |value| call(value.into_inner()).await)
    }

    /// As [`call`](Self::call), with options for this call alone. Each that is set replaces the
    /// wrapper's, and the others still hold. Either's [`cancel_on`](Wait::cancel_on) ends the call.
    ///
    /// ```
    /// use anyevent::{Blocking, ErrorKind, Wait};
    ///
    /// let mut client = Blocking::new(async || ())?;
    /// let brief = Wait::new().timeout(std::time::Duration::from_millis(1));
    /// let late = client.call_with(brief, |_| std::future::pending::<()>());
    /// assert_eq!(late.unwrap_err().kind(), ErrorKind::TimedOut);
    /// assert_eq!(client.call_mut_with(brief, async |_| 42)?, 42);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn call_with<'a, R>(
        &'a self,
        wait: Wait<impl IntoFuture>,
        call: impl AsyncFnOnce(&'a T) -> R,
    ) -> Result<R> {
        run(wait.or(self.wait.clone()), self.value.helper(), &*self.value, call)
    }

    /// As [`call_with`](Self::call_with), which has an example, with the value borrowed mutably.
    #[track_caller]
    pub fn call_mut_with<'a, R>(
        &'a mut self,
        wait: Wait<impl IntoFuture>,
        call: impl AsyncFnOnce(&'a mut T) -> R,
    ) -> Result<R> {
        let (value, helper) = self.value.parts();
        run(wait.or(self.wait.clone()), helper, value, call)
    }

    /// Gives another value this wrapper's runtime and options. Use it for what a call returns, such
    /// as a transaction, a stream of rows or a socket, so that it is used and dropped there too.
    ///
    /// A wrapped stream is iterable, and yields what [`BlockingIter`] does.
    ///
    /// ```
    /// let table = anyevent::Blocking::new(async || ["ada", "grace"])?;
    /// let rows = table.call(async |table| futures::stream::iter(table))?;
    /// for row in table.wrap(rows) {
    ///     println!("{}", row?);
    /// }
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn wrap<U>(&self, value: U) -> Blocking<U, C> {
        let value = RuntimeBox::new(value, self.value.helper().cloned());
        Blocking { value, wait: self.wait.clone() }
    }
}

#[track_caller]
fn run<V, R>(
    wait: Wait<impl IntoFuture>,
    helper: Option<&Helper>,
    value: V,
    call: impl AsyncFnOnce(V) -> R,
) -> Result<R> {
    let mut begun = wait.begin(helper, Location::caller());
    let future = pin!(async move { call(value).await });
    begun.finish(future)
}

impl<T, C> Blocking<T, C> {
    /// The value, for those of its methods that need no runtime.
    ///
    /// ```
    /// let mut names = anyevent::Blocking::new(async || vec!["ada"])?;
    /// names.get_mut().push("grace");
    /// assert_eq!(names.get_ref().len(), 2);
    /// assert_eq!(names.into_inner(), ["ada", "grace"]);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn get_ref(&self) -> &T {
        &self.value
    }

    /// As [`get_ref`](Self::get_ref), which has an example, mutably.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.value
    }

    /// Gives the value back. What it has created stays in the helper, but the value itself is from
    /// now on dropped wherever its owner is. See [`get_ref`](Self::get_ref) for an example.
    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }

    /// Gives a value with the `futures` crate's `AsyncRead` or `AsyncWrite` the blocking `Read` or
    /// `Write`, with this wrapper's runtime and options.
    ///
    /// ```
    /// let reader = anyevent::Blocking::new(async || futures::io::Cursor::new("bytes"))?.into_io();
    /// assert_eq!(std::io::read_to_string(reader)?, "bytes");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn into_io(self) -> BlockingIo<T, C> {
        BlockingIo::new(self.value, self.wait)
    }

    /// As [`into_io`](Self::into_io), for a value with tokio's traits.
    ///
    /// ```
    /// use std::io::Write;
    ///
    /// let server = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// let connect = async || tokio::net::TcpStream::connect(server.local_addr()?).await;
    /// let mut socket = anyevent::Blocking::try_new(connect)??.into_tokio_io();
    /// socket.write_all(b"hello")?;
    /// socket.close()?;
    /// assert_eq!(std::io::read_to_string(server.accept()?.0)?, "hello");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[cfg(feature = "tokio")]
    #[track_caller]
    pub fn into_tokio_io(self) -> BlockingIo<super::TokioIo<T>, C> {
        BlockingIo::new(self.value.map(super::TokioIo::new), self.wait)
    }
}

/// See [`Blocking::wrap`] for an example.
impl<S: Stream, C: IntoFuture + Clone> IntoIterator for Blocking<S, C> {
    type Item = Result<S::Item>;
    type IntoIter = BlockingIter<S, C>;

    #[track_caller]
    fn into_iter(self) -> BlockingIter<S, C> {
        BlockingIter::new(self.value.map(Box::pin), self.wait)
    }
}

/// The value is cloned in the helper.
impl<T: Clone, C: IntoFuture + Clone> Clone for Blocking<T, C> {
    fn clone(&self) -> Self {
        let _runtime = RuntimeGuard::for_a_value(self.value.helper());
        self.wrap(self.get_ref().clone())
    }
}

impl<T: fmt::Debug, C> fmt::Debug for Blocking<T, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Blocking").field(self.get_ref()).finish()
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
    #[cfg(feature = "tokio")]
    runtime: Option<tokio::runtime::Handle>,
}

impl Default for BlockingBuilder {
    fn default() -> Self {
        Self {
            wait: Wait::new(),
            #[cfg(feature = "tokio")]
            runtime: None,
        }
    }
}

impl<C: IntoFuture + Clone> BlockingBuilder<C> {
    /// Sets the options of every call. A timeout counts for each call afresh.
    pub fn wait<D: IntoFuture + Clone>(self, wait: Wait<D>) -> BlockingBuilder<D> {
        BlockingBuilder {
            wait,
            #[cfg(feature = "tokio")]
            runtime: self.runtime,
        }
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
        Self { runtime: Some(handle), ..self }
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
        #[cfg(feature = "tokio")]
        let helper = self.runtime.map_or_else(Helper::shared, Helper::named);
        #[cfg(not(feature = "tokio"))]
        let helper = Helper::shared();
        let helper = helper.map_err(|error| error.with_location(site))?;
        let made = run(self.wait.clone(), Some(&helper), (), async |()| make().await)?;
        Ok(made
            .map(|made| Blocking { value: RuntimeBox::new(made, Some(helper)), wait: self.wait }))
    }
}
