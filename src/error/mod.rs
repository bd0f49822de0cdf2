//! The crate's one error type.

pub(crate) mod ending;
mod recent;

use std::any::Any;
use std::borrow::Cow;
use std::error::Error as StdError;
use std::panic::Location;
use std::sync::Arc;
use std::{fmt, io};

pub(crate) use recent::{Mark, Suspects};

use crate::sys::errors;

/// A place in the user's program.
pub(crate) type Site = &'static Location<'static>;

/// The result of anything in this crate that can fail.
///
/// ```
/// fn answer() -> anyevent::Result<u32> {
///     anyevent::capture(|done| done.send(42))
/// }
/// assert_eq!(answer().unwrap(), 42);
/// ```
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for programs to match on.
///
/// ```
/// use anyevent::{ErrorKind, capture};
///
/// let error = capture::<u8, _>(|done| drop(done)).unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Abandoned);
/// ```
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Every sender was dropped without a result.
    Abandoned,
    /// The sender reported a failure. See [`Sender::croak`](crate::Sender::croak).
    Croaked,
    /// A timeout or deadline passed.
    TimedOut,
    /// The wait was cancelled, or its fiber was dropped.
    Cancelled,
    /// Waits were nested past the limit.
    TooDeep,
    /// A wait kept a runtime frozen for too long, or on Windows the end of a thread.
    Stalled,
    /// The wait would have nested or frozen a runtime, and that was forbidden.
    Refused,
    /// The loop is gone: its host shut down, or its last [`Loop`](crate::Loop) was dropped. Or this is
    /// a forked child, and the job is its parent's.
    Closed,
    /// A bounded buffer was full.
    Overflow,
    /// A callback, task or background job panicked, or a forked job crashed.
    Panicked,
    /// An argument, or the call itself, makes no sense here.
    InvalidInput,
    /// The runtime cannot host a loop, or is not compiled in.
    Unsupported,
    /// A system call failed. See [`Error::io_error`].
    Io,
}

impl ErrorKind {
    /// The advice for errors that bring none of their own.
    fn remedy(self) -> &'static str {
        match self {
            Self::Abandoned => {
                "send or croak on every path, and keep alive the watcher that holds the sender; \
                 if starting that can fail, use `try_capture` or `capture_fallible`"
            }
            Self::TimedOut => "allow more time, or check that something will deliver the result",
            Self::Closed => "keep the runtime or `Loop` alive for as long as its watchers",
            _ => "",
        }
    }

    fn to_io(self) -> io::ErrorKind {
        match self {
            Self::TimedOut => io::ErrorKind::TimedOut,
            Self::Stalled => io::ErrorKind::Deadlock,
            Self::InvalidInput => io::ErrorKind::InvalidInput,
            Self::Unsupported => io::ErrorKind::Unsupported,
            // Never `Interrupted` for a cancellation: `read_exact` would retry it for ever.
            _ => io::ErrorKind::Other,
        }
    }
}

/// A failure. Its message names the cause, the caller's file and line, and the remedy.
///
/// What the message says is not repeated by the chain of `source`s, so a reporter that prints both,
/// as `anyhow` does, shows each cause once.
///
/// ```
/// use anyevent::{ErrorKind, Signal, Source};
///
/// let error = Signal::named("KILL").wait().unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::InvalidInput);
/// assert!(error.to_string().contains("SIGKILL cannot be caught"));
/// assert_eq!(std::io::Error::from(error).kind(), std::io::ErrorKind::InvalidInput);
/// ```
#[derive(Clone)]
pub struct Error(Arc<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    cause: Cow<'static, str>,
    inner: Option<Arc<dyn StdError + Send + Sync>>,
    /// Whether `inner` is part of the message. Otherwise it is the `source`.
    inner_in_message: bool,
    site: Site,
    remedy: Cow<'static, str>,
    watchers: Option<String>,
}

impl Error {
    /// Makes an error at the caller's file and line.
    ///
    /// ```
    /// use anyevent::{Error, ErrorKind};
    ///
    /// let error = Error::new(ErrorKind::InvalidInput, "the port is zero");
    /// assert!(error.to_string().starts_with("the port is zero (at "));
    /// ```
    #[track_caller]
    #[cold]
    pub fn new(kind: ErrorKind, cause: impl Into<Cow<'static, str>>) -> Self {
        Self(Arc::new(Details {
            kind,
            cause: cause.into(),
            inner: None,
            inner_in_message: false,
            site: Location::caller(),
            remedy: kind.remedy().into(),
            watchers: None,
        }))
        .noted()
    }

    /// Makes an [`ErrorKind::Io`] error that says what was being attempted.
    ///
    /// ```
    /// let failure = std::fs::read("/no/such/file").unwrap_err();
    /// let error = anyevent::Error::io("cannot read the settings", failure);
    /// assert!(error.to_string().starts_with("cannot read the settings: "));
    /// ```
    #[track_caller]
    #[cold]
    pub fn io(attempt: impl Into<Cow<'static, str>>, error: impl Into<io::Error>) -> Self {
        let error = error.into();
        let remedy = errors::remedy(&error);
        Self::new(ErrorKind::Io, attempt).with_source(error).with_remedy(remedy)
    }

    /// Makes an [`ErrorKind::Panicked`] error from a caught panic, keeping its message.
    ///
    /// ```
    /// let payload = std::panic::catch_unwind(|| panic!("boom")).unwrap_err();
    /// let error = anyevent::Error::panicked("the parser", payload);
    /// assert!(error.to_string().starts_with("the parser panicked: boom"));
    /// ```
    #[track_caller]
    #[cold]
    pub fn panicked(who: &str, payload: Box<dyn Any + Send>) -> Self {
        let cause = format!("{who} panicked: {}", panic_message(&*payload));
        discard_panic(payload);
        Self::new(ErrorKind::Panicked, cause)
    }

    /// For a forked child that uses `what`, which is not its own.
    #[track_caller]
    #[cold]
    pub(crate) fn inherited(what: &str) -> Self {
        Self::new(ErrorKind::Closed, format!("{what} belongs to the parent process"))
            .with_remedy("make a new one after the fork")
    }

    /// Replaces the advice that ends the message.
    ///
    /// ```
    /// # use anyevent::{Error, ErrorKind};
    /// let error = Error::new(ErrorKind::Overflow, "the queue is full").with_remedy("read faster");
    /// assert!(error.to_string().ends_with("; read faster"));
    /// ```
    #[must_use]
    pub fn with_remedy(self, remedy: impl Into<Cow<'static, str>>) -> Self {
        self.changed(|details| details.remedy = remedy.into())
    }

    /// Replaces the file and line. `#[track_caller]` does not reach into `async` code, so a
    /// library notes its caller first and names it here.
    ///
    /// ```
    /// # use anyevent::{Error, ErrorKind};
    /// let caller = std::panic::Location::caller();
    /// let error = Error::new(ErrorKind::TimedOut, "no reply").with_location(caller);
    /// assert_eq!(error.location(), caller);
    /// ```
    #[must_use]
    pub fn with_location(self, location: &'static Location<'static>) -> Self {
        self.changed(|details| details.site = location)
    }

    /// Attaches the error that led to this one. Its message joins this one's, and its `source`
    /// becomes this one's. [`get_ref`](Self::get_ref) reaches it.
    ///
    /// ```
    /// # use anyevent::{Error, ErrorKind};
    /// let failure = "x".parse::<u16>().unwrap_err();
    /// let error = Error::new(ErrorKind::InvalidInput, "bad port").with_source(failure);
    /// assert!(error.to_string().starts_with("bad port: invalid digit"));
    /// ```
    #[must_use]
    pub fn with_source(self, source: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        self.with_inner(source.into(), true)
    }

    /// Attaches an error that programs find by downcasting `source`, and so leaves it out of the
    /// message. Plain text has no type to find, and an `io::Error` has [`Self::io_error`].
    pub(crate) fn caused_by(self, cause: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        let cause = cause.into();
        // The type that std boxes a string in has no public name, but it prints as a string does.
        let is_text = format!("{cause:?}") == format!("{:?}", cause.to_string());
        let in_message = is_text || cause.is::<io::Error>();
        self.with_inner(cause, in_message)
    }

    fn with_inner(self, inner: Box<dyn StdError + Send + Sync>, in_message: bool) -> Self {
        self.changed(|it| (it.inner, it.inner_in_message) = (Some(inner.into()), in_message))
    }

    fn changed(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self.noted()
    }

    /// Puts `context` in front of the message.
    pub(crate) fn with_context(self, context: &str) -> Self {
        self.changed(|details| details.cause = format!("{context}: {}", details.cause).into())
    }

    pub(crate) fn with_watchers(self, watchers: String) -> Self {
        self.changed(|details| details.watchers = Some(watchers))
    }

    /// What went wrong. See [`ErrorKind`] for an example.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The file and line that the message names. See [`Error::with_location`] for an example.
    pub fn location(&self) -> &'static Location<'static> {
        self.0.site
    }

    /// The operating system's error behind this one, if there is one.
    ///
    /// ```
    /// let error = anyevent::Error::from(std::fs::read("/no/such/file").unwrap_err());
    /// assert_eq!(error.io_error().unwrap().kind(), std::io::ErrorKind::NotFound);
    /// ```
    pub fn io_error(&self) -> Option<&io::Error> {
        self.get_ref()?.downcast_ref()
    }

    /// The error that led to this one, whether it is part of the message or the `source`.
    ///
    /// ```
    /// # use anyevent::{Error, ErrorKind};
    /// let failure = "x".parse::<u16>().unwrap_err();
    /// let error = Error::new(ErrorKind::InvalidInput, "bad port").with_source(failure);
    /// assert!(error.get_ref().unwrap().is::<std::num::ParseIntError>());
    /// ```
    pub fn get_ref(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        self.0.inner.as_deref()
    }
}

pub(crate) fn panic_message(payload: &(dyn Any + Send)) -> &str {
    let owned = || payload.downcast_ref::<String>().map(String::as_str);
    payload.downcast_ref::<&str>().copied().or_else(owned).unwrap_or("(not a string)")
}

/// Drops a panic's payload, whose own `Drop` may panic.
pub(crate) fn discard_panic(payload: Box<dyn Any + Send>) {
    let dropping = std::panic::AssertUnwindSafe(move || drop(payload));
    if let Err(again) = std::panic::catch_unwind(dropping)
        && !again.is::<&str>()
        && !again.is::<String>()
    {
        // Dropping this one could panic too, without end.
        std::mem::forget(again);
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { cause, inner, inner_in_message, site, remedy, watchers, .. } = &*self.0;
        f.write_str(cause)?;
        if let Some(inner) = inner.as_ref().filter(|_| *inner_in_message) {
            write!(f, "{}{inner}", if cause.is_empty() { "" } else { ": " })?;
        }
        write!(f, " (at {}:{})", site.file(), site.line())?;
        if !remedy.is_empty() {
            write!(f, "; {remedy}")?;
        }
        watchers.iter().try_for_each(|watchers| write!(f, ". Live watchers: {watchers}"))
    }
}

impl fmt::Debug for Error {
    /// `unwrap` and `main` print this form, so it carries the message and every source.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())?;
        std::iter::successors(self.source(), |&source| source.source())
            .try_for_each(|source| write!(f, ". Caused by: {source}"))
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        let inner = self.get_ref()?;
        if self.0.inner_in_message { inner.source() } else { Some(inner) }
    }
}

impl From<io::Error> for Error {
    #[track_caller]
    fn from(error: io::Error) -> Self {
        match error.downcast::<Self>() {
            Ok(ours) => ours,
            Err(error) => Self::io("", error),
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.io_error().map_or(error.kind().to_io(), Self::kind), error)
    }
}
