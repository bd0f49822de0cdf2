//! An async client behind a synchronous API.

use std::convert::Infallible;
use std::fmt;
use std::panic::Location;
use std::pin::pin;

use futures_core::Stream;

use super::adapters::{BlockingIo, BlockingIter};
use super::placement::{poll_anywhere, poll_here};
use super::runtime_box::RuntimeBox;
use crate::error::{Error, Result};
use crate::wait::{Helper, RuntimeGuard, Uncancellable, Wait};

/// An async client that synchronous code can call from anywhere: a plain thread, any runtime's task,
/// a callback or a fiber.
///
/// The client is made, called and dropped in a runtime that no caller can stop. The sockets, timers and
/// tasks that it creates live there, and so do this crate's watchers and tasks, so its connections
/// outlast every caller's runtime. By default that is the *helper*, which runs on a thread of its own
/// for as long as the process does. Without the `tokio` feature the helper is a loop of this crate's.
/// [`Blocking::builder`] has the options, among them a runtime of the wrapper's own.
///
/// Each call is a [wait on the helper](Wait::on_helper). Use [`call_send`](Self::call_send) for a future
/// that is `Send`, and [`call`](Self::call) for any other. Nothing has to be `'static`, and calls from
/// many threads overlap. The wrapper is `Send`, `Sync` and `Clone` as `T` is.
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
///         Ok(self.0.call_send(async |client| client.get(url).send().await?.text().await)??)
///     }
/// }
/// ```
///
/// A wrapper belongs to the process that made it. In a forked child its calls fail as
/// [`Closed`](crate::ErrorKind::Closed), and dropping it does not drop `T`, whose connections are
/// still the parent's.
pub struct Blocking<T, C = Uncancellable> {
    pub(super) value: RuntimeBox<T>,
    pub(super) wait: Wait<C>,
}

impl<T, C: IntoFuture + Clone> Blocking<T, C> {
    /// Blocks until the future of `call` has ended. Prefer it to [`call`](Self::call) wherever that
    /// future is `Send`.
    ///
    /// The future is never polled inside a runtime that the wait freezes, and it has tokio's budget, as
    /// a task has. So it may yield in a `FuturesUnordered` or call `block_in_place`, and a timeout ends
    /// a loop over a busy socket. A caller outside tokio polls it itself. For any other, a task of the
    /// wrapper's runtime does, in the caller's `tracing` span. The closure runs on the calling thread.
    ///
    /// ```
    /// let lock = anyevent::Blocking::new(async || smol::lock::Mutex::new(40))?;
    /// let more = 2;
    /// assert_eq!(lock.call_send(async |lock| *lock.lock().await + more)?, 42);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    ///
    /// ```compile_fail
    /// let wrapper = anyevent::Blocking::new(async || ()).unwrap();
    /// wrapper.call_send(async |_| std::rc::Rc::new(42));
    /// ```
    #[track_caller]
    pub fn call_send<'a, F>(&'a self, call: impl FnOnce(&'a T) -> F) -> Result<F::Output>
    where
        F: Future<Output: Send> + Send + 'a,
    {
        let (helper, site) = (self.value.helper(), Location::caller());
        let mut begun = self.wait.clone().begin(helper, site);
        let future = pin!(begun.start(|| call(&self.value))?);
        let can_stall = self.wait.can_stall();
        poll_anywhere(helper, future, can_stall, &mut |future| begun.finish(pin!(future)))
            .map_err(|error| error.with_location(site))
    }

    /// Blocks until `call` has ended. Its future is polled on the calling thread, so nothing has to be
    /// `Send`. The closure itself runs in the wrapper's runtime too, so it may also be a plain one that
    /// returns a future, such as `|client: &Client| client.get(url).send()`. Rust infers the parameter's
    /// type only for an `async` closure.
    ///
    /// It fails as [`Stalled`](crate::ErrorKind::Stalled) if the caller is in a current-thread runtime
    /// and the future yields inside a `FuturesUnordered`. Use [`call_send`](Self::call_send) for that.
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

    /// As [`call`](Self::call), with one level of errors: the wait's becomes an `E`.
    ///
    /// ```
    /// let text = anyevent::Blocking::new(async || "42")?;
    /// let number: anyhow::Result<u8> = text.try_call(async |text| Ok(text.parse()?));
    /// assert_eq!(number?, 42);
    /// # anyhow::Ok(())
    /// ```
    #[track_caller]
    pub fn try_call<'a, R, E: From<Error>>(
        &'a self,
        call: impl AsyncFnOnce(&'a T) -> Result<R, E>,
    ) -> Result<R, E> {
        self.call(call)?
    }

    /// As [`try_call`](Self::try_call), with the value borrowed mutably.
    ///
    /// ```
    /// use futures::AsyncWriteExt;
    ///
    /// let mut bytes = anyevent::Blocking::new(async || Vec::new())?;
    /// bytes.try_call_mut(async |bytes| bytes.write_all(b"hello").await)?;
    /// assert_eq!(bytes.get_ref(), b"hello");
    /// # std::io::Result::Ok(())
    /// ```
    #[track_caller]
    pub fn try_call_mut<'a, R, E: From<Error>>(
        &'a mut self,
        call: impl AsyncFnOnce(&'a mut T) -> Result<R, E>,
    ) -> Result<R, E> {
        self.call_mut(call)?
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
        let call = async |value: RuntimeBox<T>| call(value.into_inner()).await;
        Ok(run_owning(self.wait, helper, self.value, call)?.0)
    }

    /// As [`call`](Self::call), with options for this call alone. Each that is set replaces the
    /// wrapper's, and the others still hold. Either's [`cancel_on`](Wait::cancel_on) ends the call.
    #[deprecated = "use `as_ref().with_wait(wait).into_call(..)`, which replaces all options"]
    #[track_caller]
    pub fn call_with<'a, R>(
        &'a self,
        wait: Wait<impl IntoFuture>,
        call: impl AsyncFnOnce(&'a T) -> R,
    ) -> Result<R> {
        run(wait.or(self.wait.clone()), self.value.helper(), &*self.value, call)
    }

    /// As `call_with`, with the value borrowed mutably.
    #[deprecated = "use `as_mut().with_wait(wait).into_call(..)`, which replaces all options"]
    #[track_caller]
    pub fn call_mut_with<'a, R>(
        &'a mut self,
        wait: Wait<impl IntoFuture>,
        call: impl AsyncFnOnce(&'a mut T) -> R,
    ) -> Result<R> {
        let (value, helper) = self.value.parts();
        run(wait.or(self.wait.clone()), helper, value, call)
    }

    /// Wraps a reference to the value, with the same runtime and options. It is the first step to a
    /// wrapper that [borrows from this one](Self::map) or has [other options](Self::with_wait).
    ///
    /// ```
    /// let names = anyevent::Blocking::new(async || vec!["ada"])?;
    /// let first = names.as_ref().map(async |names| &names[0])?;
    /// assert_eq!(first.call(async |name| name.len())?, 3);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn as_ref(&self) -> Blocking<&T, C> {
        self.wrap(self.get_ref())
    }

    /// As [`as_ref`](Self::as_ref), mutably. See [`try_map`](Self::try_map) for an example.
    pub fn as_mut(&mut self) -> Blocking<&mut T, C> {
        let (value, helper) = self.value.parts();
        Blocking { value: RuntimeBox::new(value, helper.cloned()), wait: self.wait.clone() }
    }

    /// Makes a call that takes the value, and wraps its result with the same runtime and options.
    ///
    /// ```
    /// let table = anyevent::Blocking::new(async || ["ada", "grace"])?;
    /// for row in table.map(async |table| futures::stream::iter(table))? {
    ///     println!("{}", row?);
    /// }
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn map<U>(self, change: impl AsyncFnOnce(T) -> U) -> Result<Blocking<U, C>> {
        let Ok(changed) = self.try_map(async |value| Ok::<_, Infallible>(change(value).await))?;
        Ok(changed)
    }

    /// As [`map`](Self::map), for a `change` that can fail. The outer error is the wait's. This is
    /// how a transaction gets its connection's runtime, timeout and cancellation.
    ///
    /// ```
    /// let mut queue = anyevent::Blocking::new(async || vec![String::new()])?;
    /// let mut last = queue.as_mut().try_map(async |it| it.last_mut().ok_or("it is empty"))??;
    /// last.call_mut(async |last| last.push_str("bye"))?;
    /// assert_eq!(queue.get_ref(), &["bye"]);
    /// # Ok::<_, Box<dyn std::error::Error>>(())
    /// ```
    #[track_caller]
    pub fn try_map<U, E>(
        self,
        change: impl AsyncFnOnce(T) -> Result<U, E>,
    ) -> Result<Result<Blocking<U, C>, E>> {
        let (helper, wait) = (self.value.helper().cloned(), self.wait.clone());
        let change = async |value: RuntimeBox<T>| change(value.into_inner()).await;
        let (changed, helper) = run_owning(self.wait, helper, self.value, change)?;
        Ok(changed.map(|value| Blocking { value: RuntimeBox::new(value, helper), wait }))
    }

    /// Gives another value this wrapper's runtime and options, without a wait. Use it for what a call
    /// has returned, such as a stream of rows or a socket, so that it is used and dropped there too.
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

/// As `run`, for a call that may have the last reference to its helper. It gives that back on success.
#[track_caller]
pub(super) fn run_owning<V, R>(
    wait: Wait<impl IntoFuture>,
    helper: Option<Helper>,
    value: V,
    call: impl AsyncFnOnce(V) -> R,
) -> Result<(R, Option<Helper>)> {
    match run(wait, helper.as_ref(), value, call) {
        Ok(result) => Ok((result, helper)),
        Err(error) => {
            helper.into_iter().for_each(Helper::abandon);
            Err(error)
        }
    }
}

#[track_caller]
fn run<V, R>(
    wait: Wait<impl IntoFuture>,
    helper: Option<&Helper>,
    value: V,
    call: impl AsyncFnOnce(V) -> R,
) -> Result<R> {
    let site = Location::caller();
    let mut begun = wait.begin(helper, site);
    let future = pin!(async move { call(value).await });
    poll_here(helper, future, &mut |future| begun.finish(pin!(future)))
        .map_err(|error| error.with_location(site))
}

impl<T, C> Blocking<T, C> {
    /// The same wrapper, with these options in place of its own. After [`as_ref`](Self::as_ref) or
    /// [`as_mut`](Self::as_mut), they hold only for the calls that follow on the result.
    ///
    /// ```
    /// use anyevent::{Blocking, ErrorKind, Wait};
    ///
    /// let client = Blocking::new(async || ())?;
    /// let brief = Wait::new().timeout(std::time::Duration::from_millis(1));
    /// let late = client.as_ref().with_wait(brief).call(|_| std::future::pending::<()>());
    /// assert_eq!(late.unwrap_err().kind(), ErrorKind::TimedOut);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn with_wait<D: IntoFuture + Clone>(self, wait: Wait<D>) -> Blocking<T, D> {
        Blocking { value: self.value, wait }
    }

    /// Whether its runtime is gone, so that every call fails as [`Closed`](crate::ErrorKind::Closed).
    /// That is so in a forked child, and once a runtime that the program has named has shut down.
    ///
    /// ```
    /// assert!(!anyevent::Blocking::new(async || ())?.is_closed());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn is_closed(&self) -> bool {
        self.value.helper().is_some_and(Helper::is_closed)
    }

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

    /// Gives the value back. What it has created stays in the runtime, but the value itself is from
    /// now on dropped wherever its owner is. A dedicated runtime ends here, if this is its last wrapper.
    /// See [`get_ref`](Self::get_ref) for an example.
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

/// The value is cloned in the wrapper's runtime.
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
