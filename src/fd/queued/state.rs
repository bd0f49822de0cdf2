//! What the handles of one connection share.
//!
//! Invariants:
//! - All of it is behind one mutex. None of the program's code runs under that: no callback, decoder,
//!   stream, waker or `Drop`. A watcher may wake or drop any of those, so it too is used only unlocked.
//! - Only a thread that owns the home loop calls back or polls the stream. A plain socket is read and
//!   written under the lock, and any thread may write to it.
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
use crate::engine::{Core, Watcher, WatcherRef};
use crate::error::{Error, ErrorKind, Site};
use crate::fork::{Global, Replaceable};
use crate::sync::{Mutex, MutexGuard};
use crate::sys::fork::Process;
use crate::sys::socket::Socket;

/// Held while a connection's `home` is locked. A fork waits for it, so no child finds that lock taken.
static HOMES: Global<()> = Global::new(());

pub(super) struct Link {
    state: Replaceable<State>,
    /// The loop that runs it. It changes only while `state` is locked, and the watcher is on it.
    home: Mutex<Arc<Core>>,
    pub(super) process: Process,
    pub(super) site: Site,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) phase: Phase,
    /// Empty while it is being polled, and once it has been given up.
    pub(super) stream: Option<Box<Stream>>,
    /// What the stream wraps, if that is a plain socket, until the stream is given up.
    pub(super) socket: Option<Socket>,
    pub(super) input: Input,
    pub(super) reading: Reading,
    pub(super) writing: Writing,
    pub(super) timeouts: Timeouts,

    /// Completions of condvars, which must not happen inside the program's own calls.
    pub(super) notices: VecDeque<Notice>,
    /// The failures that no `on_error` has heard yet, and whether a read, a flush or the loop's error hook
    /// has had each.
    pub(super) failures: VecDeque<(Error, bool)>,
    pub(super) on_error: Standing<OnError>,

    /// Runs the connection. It is started when a run is needed, and stopped when the connection is over.
    pub(super) watcher: Option<WatcherRef>,
    /// Whether `watcher` fires while `socket` is readable.
    pub(super) is_watching: bool,
    pub(super) keeps_alive: bool,
    /// One for each other loop that has set a standing callback. See `Link::serve_from_here`.
    pub(super) servers: Vec<Watcher>,
    /// A run is under way, and will look at the state again before it ends.
    pub(super) is_running: bool,
    /// Something other than the coming of bytes has changed since a run last looked.
    pub(super) is_dirty: bool,

    /// How many `Queued` values the program has.
    pub(super) handles: usize,
    /// How many callbacks and decoders are on a stack.
    pub(super) calls: usize,
    pub(super) is_detached: bool,
    is_inherited: bool,
    pub(super) linger: Duration,
    /// Gets the stream in place of a close.
    pub(super) taker: Option<Sender<Taken>>,
}

#[derive(Clone, Copy, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Phase {
    #[default]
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
        let (socket, stream) = (stream.plain_socket(), Some(Box::new(stream)));
        let mut state = State { stream, socket, handles: 1, ..State::default() };
        state.linger = Duration::from_secs(30);
        (state.reading.limit, state.writing.limit) = (128 << 20, 1 << 30);
        Self {
            state: Replaceable::new(state),
            home: Mutex::new(home),
            process: Process::current(),
            site,
        }
    }

    pub(super) fn lock(&self) -> Locked<'_> {
        Locked { link: self, guard: Some(self.guard()) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn guard(&self) -> MutexGuard<'_, State> {
        // A forked child may find it locked for good. Its replacement has no stream, and counts no handles.
        let mut state = self.state.or_replace(State::default).lock();
        if self.process.has_forked() {
            self.leave_to_parent(&mut state);
        }
        state
    }

    /// The loop that it is on, or was last on.
    pub(super) fn last_home(&self) -> Arc<Core> {
        let _no_fork = HOMES.lock();
        self.home.lock().clone()
    }

    /// As `last_home`, without its process-wide lock for as long as the connection has a watcher.
    pub(super) fn home_in(&self, state: &State) -> Arc<Core> {
        state.watcher.as_ref().map_or_else(|| self.last_home(), |watcher| watcher.core().clone())
    }

    /// Returns the old loop, which is to be dropped after `_locked`.
    pub(super) fn replace_home(&self, _locked: &mut State, home: Arc<Core>) -> Arc<Core> {
        let _no_fork = HOMES.lock();
        std::mem::replace(&mut self.home.lock(), home)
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

    /// For when the stream may have become ready without anybody having said in which direction.
    pub(super) fn unblock(&mut self) {
        (self.reading.is_blocked, self.writing.is_blocked) = (false, false);
    }

    /// Whether the last handle is gone, and no callback could make another.
    pub(super) fn is_unreferenced(&self) -> bool {
        self.handles == 0 && self.calls == 0
    }

    /// Whether `on_error` or the loop's hook is to hear of a failure now.
    pub(super) fn is_failure_due(&self) -> bool {
        !self.failures.is_empty()
            && match self.on_error {
                Standing::Set(_) => true,
                Standing::Unset => self.failures.iter().any(|&(_, is_known)| !is_known),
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
    pub(super) fn unlocked<R>(&mut self, action: impl FnOnce() -> R) -> R {
        self.guard = None;
        let result = action();
        self.guard = Some(self.link.guard());
        result
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.guard.as_ref().expect("`unlocked` borrows it until it has locked again")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.guard.as_mut().expect("`unlocked` borrows it until it has locked again")
    }
}
