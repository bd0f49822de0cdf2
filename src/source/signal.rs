//! Signals.

use std::ffi::c_int;
use std::io;
use std::panic::Location;
use std::sync::Arc;

use smallvec::smallvec;

use super::event::{Event, Kind, Shortcut};
use super::setup::source;
use crate::engine::{Armed, Fired, Loop, Part, Recipe, Trigger, WatcherKind, WatcherRef};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::signal::{self, Caught};
use crate::sys::signal_names::{Refusal, check, describe, parse, unknown};

/// Fires when the process gets a signal. Several in quick succession may arrive as one.
///
/// A signal reaches every watcher on every loop, and a handler that was there before, tokio's
/// included, keeps working as its flags say. When the last watcher stops, the previous disposition
/// returns, unless another handler has been installed since.
///
/// Windows has `INT` for Ctrl-C and `BREAK` for Ctrl-Break. Unix's others fail there as
/// [`Unsupported`](ErrorKind::Unsupported).
///
/// ```
/// # #[cfg(unix)] {
/// use anyevent::{Signal, Source, await_value};
///
/// let mut hangups = Signal::named("hup").stream()?;
/// for _ in 0..2 {
///     std::process::Command::new("sh").args(["-c", "kill -HUP $PPID"]).status()?;
///     assert_eq!(await_value(hangups.next_event())??.signal(), libc::SIGHUP);
/// }
/// # }
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// Awaiting a `Signal` itself is not cancel safe. It is caught only while that future lives, so one that
/// comes between two rounds of a `select!` loop may end the program. Make a stream before the loop, and
/// await its [`next_event`](crate::EventStream::next_event), which has an example.
#[doc(alias = "ev_signal", alias = "AE::signal")]
#[derive(Clone, Debug)]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct Signal {
    number: Result<c_int, Box<str>>,
    /// If a wait's cancellation keeps it caught: the count past which it fires.
    start: Option<u64>,
}

impl Signal {
    /// The signal with this number, such as `libc::SIGTERM`.
    pub fn new(number: i32) -> Self {
        Self { number: Ok(number), start: None }
    }

    /// The signal with this name: `"TERM"`, `"SIGTERM"`, `"term"` or `"RTMIN+1"`.
    #[doc(alias = "sig2num")]
    pub fn named(name: &str) -> Self {
        Self { number: parse(name).ok_or_else(|| name.into()), start: None }
    }

    fn checked(&self) -> Result<c_int> {
        check(self.number.as_ref().copied().map_err(AsRef::as_ref)).map_err(refused)
    }
}

fn refused((kind, cause, remedy): Refusal) -> Error {
    let is_unsupported = kind == io::ErrorKind::Unsupported;
    let kind = if is_unsupported { ErrorKind::Unsupported } else { ErrorKind::InvalidInput };
    Error::new(kind, cause).with_remedy(remedy)
}

impl Event<Signal> {
    /// The signal's number. See [`Signal`] for an example.
    pub fn signal(&self) -> i32 {
        self.data
    }
}

/// Catches a signal, and returns the part that fires for it from now on.
pub(super) fn catch(number: c_int) -> Result<(Caught, Part)> {
    let counter = signal::counter(number);
    let part = Part::Counter(counter.clone(), counter.count());
    Ok((hold(number, true)?, part))
}

fn hold(number: c_int, is_watcher: bool) -> Result<Caught> {
    Caught::new(number, is_watcher).map_err(|error| match error.kind() {
        io::ErrorKind::InvalidInput => refused(unknown(number)),
        _ => Error::io(format!("cannot catch {}", describe(number)), error),
    })
}

struct Catch {
    number: c_int,
    start: Option<u64>,
}

impl Recipe for Catch {
    fn arm(&self, _: &WatcherRef) -> Result<Armed> {
        let (caught, part) = match self.start {
            Some(start) => (None, Part::Counter(signal::counter(self.number).clone(), start)),
            None => catch(self.number).map(|(caught, part)| (Some(caught), part))?,
        };
        Ok(Armed { live: Arc::new(caught), parts: smallvec![part] })
    }
}

#[allow(private_interfaces)]
impl Kind for Signal {
    type Data = c_int;
    const KIND: WatcherKind = WatcherKind::Signal;

    fn trigger(self) -> Result<Trigger> {
        Ok(Trigger::Compound(Arc::new(Catch { number: self.checked()?, start: self.start })))
    }

    fn for_cancelling(self) -> Result<(Self, Option<Shortcut<Self>>)> {
        let number = self.checked()?;
        if signal::is_ignored(number) {
            return Ok((Self { start: Some(u64::MAX), ..self }, None));
        }
        let (counter, unclaimed) = (signal::counter(number), signal::unclaimed(number));
        let (before, caught) = (counter.count(), hold(number, false)?);
        let start = unclaimed.start(counter).min(before);
        // The future owns it, so that an unclaimed signal has had its effect when the wait returns.
        let take = move || {
            let (_caught, count) = (&caught, counter.count());
            (count > start).then(|| unclaimed.claim_until(count)).map(|()| number)
        };
        Ok((Self { start: Some(start), ..self }, Some(Box::new(take))))
    }

    fn interpret(fired: &Fired) -> Result<Option<c_int>> {
        Ok(fired.recipe::<Catch>().map(|catch| catch.number))
    }
}

source!(Signal);

impl Loop {
    /// Acts as if the signal had come, for this loop's active watchers alone.
    ///
    /// ```
    /// # use anyevent::{Loop, Signal, Source};
    /// let quit = Signal::named("INT").watch(|_| println!("bye"))?;
    /// Loop::current()?.feed_signal(Signal::named("INT"))?;
    /// assert!(quit.is_pending());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "feed_signal_event")]
    #[track_caller]
    pub fn feed_signal(&self, signal: Signal) -> Result<()> {
        let site = Location::caller();
        self.feed_counter(signal::counter(
            signal.checked().map_err(|error| error.with_location(site))?,
        ));
        Ok(())
    }
}
