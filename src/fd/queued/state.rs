//! What the handles of one connection share.
//!
//! Invariants:
//! - All of it is behind one mutex. None of the program's code runs under that: no callback, decoder,
//!   stream, waker or `Drop`. A watcher may wake or drop any of those, so it too is used only unlocked.
//! - Only a thread that owns the home loop calls back or polls the stream. A plain socket is called
//!   under the lock, by any thread.
//! - Whoever changes the state calls [`Link::schedule`], so that a run looks at the change.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use super::Queued;
use super::input::Input;
use super::reads::Reading;
use super::stream::Stream;
use super::taken::Taken;
use super::timeouts::Timeouts;
use super::writes::Writing;
use crate::bridge::Sender;
use crate::engine::{Core, WatcherRef, ready};
use crate::error::{Error, ErrorKind, Site};
use crate::fork::{Global, Replaceable};
use crate::sync::{Mutex, MutexGuard};
use crate::sys::fork::Process;
use crate::sys::socket::Socket;

pub(super) const BOTH: u8 = ready::READ | ready::WRITE;

/// A fork waits for it.
static MOVING: Global<()> = Global::new(());

#[repr(C)]
pub(super) struct Link {
    pub(super) process: Process,
    pub(super) site: Site,
    state: Replaceable<State>,
    /// A copy of `State::home`, for a forked child that finds the state locked. It is locked only
    /// under `MOVING`.
    home: Mutex<Arc<Core>>,
}

/// Among thousands of connections it is seldom in the cache, so the fields stay in this order: first what
/// a write needs, then what a read needs, and then the rest.
#[repr(C)]
pub(super) struct State {
    pub(super) phase: Phase,
    /// The directions in which the stream is worth a try. A call that would block clears its bit.
    pub(super) ready: u8,
    /// The directions of a plain socket that `watcher` fires for.
    pub(super) interest: u8,
    pub(super) keeps_alive: bool,
    /// A run is under way, and will look at the state again before it ends.
    pub(super) is_running: bool,
    /// Something other than the coming of bytes has changed since a run last looked.
    pub(super) is_dirty: bool,
    pub(super) is_detached: bool,
    is_inherited: bool,
    /// A copy of the stream's plain socket, until the stream is given up.
    pub(super) socket: Option<Socket>,
    pub(super) writing: Writing,
    pub(super) timeouts: Timeouts,

    /// How many `Queued` values the program has.
    pub(super) handles: usize,
    /// How many callbacks and decoders are on a stack.
    pub(super) calls: usize,
    pub(super) input: Input,
    pub(super) reading: Reading,
    /// Completions of condvars, which must not happen inside the program's own calls.
    pub(super) notices: VecDeque<Notice>,
    /// The failures that no `on_error` has heard yet.
    pub(super) failures: VecDeque<Failure>,
    pub(super) on_error: Standing<OnError>,
    /// Runs the connection. It is started when a run is needed, and stopped when the connection is over.
    pub(super) watcher: Option<WatcherRef>,

    /// Empty while it is being polled, and once it has been given up.
    pub(super) stream: Option<Box<Stream>>,
    pub(super) home: Arc<Core>,
    pub(super) linger: Duration,
    /// Gets the stream in place of a close.
    pub(super) taker: Option<Sender<Taken>>,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Phase {
    Open,
    /// It takes no more reads or writes, and still has its stream.
    Closing,
    /// Another thread sends the rest.
    Lingering,
    Closed,
}

pub(super) type Notice = Box<dyn FnOnce(&Queued) + Send>;
pub(super) type OnEvent = Box<dyn FnMut(&Queued) + Send>;
pub(super) type OnError = Box<dyn FnMut(&Queued, Error) + Send>;

pub(super) struct Failure {
    pub(super) error: Error,
    /// A read, a flush or the loop's error hook has it.
    pub(super) is_known: bool,
}

/// A callback that is called again and again, and never inside itself.
#[derive(Default)]
pub(super) enum Standing<F> {
    #[default]
    Unset,
    Set(F),
    Running,
}

impl<F> Standing<F> {
    /// Whether it can be called now.
    pub(super) fn is_set(&self) -> bool {
        matches!(self, Self::Set(_))
    }

    pub(super) fn is_unset(&self) -> bool {
        matches!(self, Self::Unset)
    }

    /// Takes the callback out, to call it.
    pub(super) fn begin(&mut self) -> Option<F> {
        match self.is_set().then(|| std::mem::replace(self, Self::Running)) {
            Some(Self::Set(callback)) => Some(callback),
            _ => None,
        }
    }

    /// Puts it back, or returns it if it has been replaced meanwhile.
    pub(super) fn end(&mut self, callback: F) -> Option<F> {
        let Self::Running = self else { return Some(callback) };
        *self = Self::Set(callback);
        None
    }
}

impl Link {
    pub(super) fn new(stream: Stream, home: Arc<Core>, site: Site) -> Self {
        Self {
            state: Replaceable::new(State::new(Some(Box::new(stream)), home.clone())),
            home: Mutex::new(home),
            process: Process::current(),
            site,
        }
    }

    #[inline]
    pub(super) fn lock(&self) -> Locked<'_> {
        Locked { link: self, guard: Some(self.guard()) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn guard(&self) -> MutexGuard<'_, State> {
        // A replacement has no stream, and counts too few handles and calls.
        let replacement = || State::new(None, self.with_home(|home| home.clone()));
        let mut state = self.state.or_replace(replacement).lock();
        if self.process.has_forked() {
            self.leave_to_parent(&mut state);
        }
        state
    }

    /// Exchanges the connection's loop with `home`.
    pub(super) fn swap_home(&self, state: &mut State, home: &mut Arc<Core>) {
        if !Arc::ptr_eq(&state.home, home) {
            self.with_home(|copy| copy.clone_from(home));
            std::mem::swap(&mut state.home, home);
        }
    }

    fn with_home<R>(&self, action: impl FnOnce(&mut Arc<Core>) -> R) -> R {
        let _no_fork = MOVING.lock();
        action(&mut self.home.lock())
    }

    /// Closes the connection in a forked child, which has none of the threads that were using it.
    #[cold]
    fn leave_to_parent(&self, state: &mut State) {
        if std::mem::replace(&mut state.is_inherited, true) {
            return;
        }
        let inherited = Error::inherited("this connection").with_location(self.site);
        state.begin_close(inherited.clone());
        state.end_writes(Err(inherited));
        (state.is_running, state.calls) = (false, 0);
        if state.input.is_lent() {
            state.input = Input::default();
        }
        if state.stream.is_none() {
            state.phase = Phase::Closed;
        }
    }
}

impl State {
    fn new(stream: Option<Box<Stream>>, home: Arc<Core>) -> Self {
        Self {
            phase: Phase::Open,
            ready: BOTH,
            is_running: false,
            is_dirty: false,
            is_detached: false,
            is_inherited: false,
            handles: 1,
            calls: 0,
            socket: stream.as_ref().and_then(|stream| stream.socket.clone()),
            stream,
            input: Input::default(),
            reading: Reading::new(),
            writing: Writing::new(),
            timeouts: Timeouts::default(),
            notices: VecDeque::new(),
            failures: VecDeque::new(),
            on_error: Standing::Unset,
            home,
            watcher: None,
            interest: 0,
            keeps_alive: false,
            linger: Duration::from_secs(30),
            taker: None,
        }
    }

    /// Fails the reads and any `take_io` with `why`, and refuses further writes.
    pub(super) fn begin_close(&mut self, why: Error) {
        self.phase = self.phase.max(Phase::Closing);
        self.reading.failure.get_or_insert(why.clone());
        if let Some(taker) = self.taker.take() {
            self.notices.push_back(Box::new(move |it| {
                taker.complete(Err(why.with_location(it.link.site)))
            }));
        }
    }

    /// As `begin_close`, because the program wants it so.
    pub(super) fn cancel(&mut self) {
        self.begin_close(Error::new(ErrorKind::Cancelled, "the connection was closed or dropped"));
    }

    /// Whether the last handle is gone, and no callback could make another.
    #[inline]
    pub(super) fn is_unreferenced(&self) -> bool {
        self.handles == 0 && self.calls == 0
    }

    /// Whether `on_error` or the loop's hook is to hear of a failure now.
    #[inline]
    pub(super) fn is_failure_due(&self) -> bool {
        !self.failures.is_empty()
            && match self.on_error {
                Standing::Set(_) => true,
                Standing::Unset => self.failures.iter().any(|failure| !failure.is_known),
                Standing::Running => false,
            }
    }

    /// Whether a read, a condvar or `on_error` still waits for its call.
    pub(super) fn owes_calls(&self) -> bool {
        !self.reading.queue.is_empty() || !self.notices.is_empty() || self.is_failure_due()
    }
}

/// The locked state.
pub(super) struct Locked<'a> {
    link: &'a Link,
    /// Empty only inside `unlocked`.
    guard: Option<MutexGuard<'a, State>>,
}

impl Locked<'_> {
    /// Runs `action` with the lock released.
    #[inline]
    pub(super) fn unlocked<R>(&mut self, action: impl FnOnce() -> R) -> R {
        self.guard = None;
        let result = action();
        self.guard = Some(self.link.guard());
        result
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    #[inline]
    fn deref(&self) -> &State {
        self.guard.as_ref().expect("`unlocked` borrows it until it has locked again")
    }
}

impl DerefMut for Locked<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut State {
        self.guard.as_mut().expect("`unlocked` borrows it until it has locked again")
    }
}
