//! What the handles of one connection share.
//!
//! Invariants:
//! - No code of the program's runs while `State` is locked: no callback, decoder, stream or `Drop`.
//! - `Transport` is used only by a thread that owns the home loop, and is unlocked during callbacks.
//!   So a callback can wait for another read of the same connection.

use std::collections::VecDeque;
use std::ops::DerefMut;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use smallvec::SmallVec;

use super::Queued;
use super::decoder::{Decoder, Unread};
use super::input::Input;
use super::silence::Silence;
use super::stream::{Shutdown, Stream};
use crate::bridge::Sender;
use crate::engine::{Core, Watcher, WatcherRef};
use crate::error::{Error, ErrorKind, Result, Site};
use crate::fork::{Global, Replaceable};
use crate::sync::{Mutex, MutexGuard};
use crate::sys::fork::Process;

/// Writes are joined up to this size, to save system calls.
const JOINED: usize = 16 << 10;

/// A fork waits for it.
static MOVING: Global<()> = Global::new(());

pub(super) struct Link {
    state: Replaceable<State>,
    transport: Replaceable<Transport>,
    /// A copy of `State::home`, for a replacement. It is locked only under `MOVING`.
    home: Mutex<Arc<Core>>,
    /// Cleared while the stream is known to be pending in that direction.
    pub(super) may_read: AtomicBool,
    pub(super) may_write: AtomicBool,
    pub(super) process: Process,
    pub(super) site: Site,
}

#[derive(Default)]
pub(super) struct Transport {
    /// Empty once it has been closed.
    pub(super) stream: Option<Stream>,
    pub(super) input: Input,
    pub(super) read_timer: Silence,
    pub(super) write_timer: Silence,
}

pub(super) struct State {
    pub(super) home: Arc<Core>,
    pub(super) driving: Driving,
    /// How many `Queued` values the program has.
    pub(super) handles: usize,
    pub(super) is_detached: bool,
    is_inherited: bool,
    pub(super) phase: Phase,
    pub(super) linger: Duration,
    pub(super) reading: Reading,
    pub(super) writing: Writing,
    pub(super) notices: VecDeque<Notice>,
    pub(super) on_error: Standing<OnError>,
}

#[derive(Default)]
pub(super) struct Driving {
    /// The watchers that run the connection. All but the first are for waits inside its callbacks.
    pub(super) watchers: SmallVec<[WatcherRef; 2]>,
    /// Changes when they are given up.
    pub(super) generation: u64,
    /// How many callbacks are on a stack.
    pub(super) calls: usize,
    pub(super) keeps_alive: bool,
    /// Fires while a plain socket has something to read, for as long as that is wanted.
    pub(super) readable: Option<Watcher>,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Phase {
    Open,
    /// It takes no more reads or writes, and still has its stream.
    Closing,
    /// The helper sends the rest.
    Lingering,
    Closed,
}

#[derive(Default)]
pub(super) struct Reading {
    pub(super) queue: VecDeque<Read>,
    /// How many reads have ever been put at the front.
    pub(super) unshifted: usize,
    pub(super) on_read: Standing<Read>,
    pub(super) on_end: Option<OnEnd>,
    pub(super) is_paused: bool,
    pub(super) timeout: Option<Duration>,
    /// What every read gets from now on.
    pub(super) failure: Option<Error>,
}

#[derive(Default)]
pub(super) struct Writing {
    pub(super) chunks: VecDeque<Vec<u8>>,
    /// The bytes in `chunks` and in the stream's.
    pub(super) unsent: usize,
    pub(super) limit: usize,
    pub(super) wants_shutdown: bool,
    /// A write, a flush or a shutdown is still to be done.
    pub(super) is_busy: bool,
    pub(super) flushes: Vec<Sender<()>>,
    pub(super) on_drain: Standing<OnDrain>,
    /// `on_drain` is to be called once nothing is left to do.
    pub(super) owes_drain: bool,
    pub(super) timeout: Option<Duration>,
    pub(super) failure: Option<Error>,
    /// The program has been told why its writes are refused.
    pub(super) is_told: bool,
}

impl Reading {
    /// Whether it has `on_read` or `on_end`.
    pub(super) fn has_listener(&self) -> bool {
        !matches!(self.on_read, Standing::Unset) || self.on_end.is_some()
    }
}

impl Writing {
    pub(super) fn hand_over(&mut self, stream: &mut Stream) {
        stream.chunks.append(&mut self.chunks);
        if self.wants_shutdown && stream.shutdown == Shutdown::No {
            stream.shutdown = Shutdown::Required;
        }
    }

    pub(super) fn is_drain_due(&self) -> bool {
        self.owes_drain && !self.is_busy && self.on_drain.is_set()
    }
}

pub(super) type OnEnd = Box<dyn FnOnce(&Queued) + Send>;
pub(super) type OnDrain = Box<dyn FnMut(&Queued) + Send>;
pub(super) type OnError = Box<dyn FnMut(&Queued, Error) + Send>;

/// Something that the program is to hear of.
pub(super) enum Notice {
    Flushed(Sender<()>, Result<()>),
    /// For `on_error`. Without that, it goes to the loop's hook unless it `is_known` otherwise.
    Failed {
        error: Error,
        is_known: bool,
    },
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
    pub(super) fn is_set(&self) -> bool {
        matches!(self, Self::Set(_))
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

/// A decoder with its callback.
pub(super) struct Read {
    pub(super) reader: Box<dyn Reader>,
    /// The input's position and length when the decoder last asked for more.
    pub(super) tried: Option<(u64, usize)>,
    pub(super) site: Site,
}

pub(super) trait Reader: Send {
    /// Keeps the message for `call`, and returns how many bytes it takes.
    fn decode(&mut self, unread: Unread<'_>) -> Result<Option<usize>>;

    fn call(&mut self, link: &Queued, decoded: Result<()>);
}

impl<T: Send, F: FnMut(&Queued, Result<T>) + Send> Reader for (Decoder<T>, Option<T>, F) {
    fn decode(&mut self, unread: Unread<'_>) -> Result<Option<usize>> {
        let length;
        (self.1, length) = self.0.decode(unread)?.unzip();
        Ok(length)
    }

    fn call(&mut self, link: &Queued, decoded: Result<()>) {
        if let Some(result) = decoded.map(|()| self.1.take()).transpose() {
            self.2(link, result);
        }
    }
}

impl Link {
    pub(super) fn new(stream: Stream, home: Arc<Core>, site: Site) -> Self {
        Self {
            state: Replaceable::new(State::new(home.clone())),
            transport: Replaceable::new(Transport { stream: Some(stream), ..Transport::default() }),
            home: Mutex::new(home),
            may_read: AtomicBool::new(true),
            may_write: AtomicBool::new(true),
            process: Process::current(),
            site,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        let replacement = || State::new(self.with_home(|home| home.clone()));
        let mut state = self.state.or_replace(replacement).lock();
        if self.process.has_forked() {
            self.leave_to_parent(&mut state);
        }
        state
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn transport(&self) -> &Mutex<Transport> {
        self.transport.or_replace(Transport::default)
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

    #[cold]
    fn leave_to_parent(&self, state: &mut State) {
        if !std::mem::replace(&mut state.is_inherited, true) {
            let inherited = Error::inherited("this connection").with_location(self.site);
            state.begin_close(inherited.clone());
            state.end_writes(Err(inherited));
        }
    }

    /// Holds a standing callback that has been taken out of `place`, and puts it back when dropped.
    pub(super) fn lend<'a, F: 'a>(
        &'a self,
        callback: F,
        place: fn(&mut State) -> &mut Standing<F>,
    ) -> impl DerefMut<Target = F> + 'a {
        scopeguard::guard(callback, move |callback| {
            let replaced = place(&mut self.lock()).end(callback);
            drop(replaced);
        })
    }
}

impl State {
    /// In a forked child it replaces an orphaned one, and so counts too few handles and calls.
    fn new(home: Arc<Core>) -> Self {
        Self {
            home,
            driving: Driving::default(),
            handles: 1,
            is_detached: false,
            is_inherited: false,
            phase: Phase::Open,
            linger: Duration::from_secs(30),
            reading: Reading::default(),
            writing: Writing { limit: 1 << 30, ..Writing::default() },
            notices: VecDeque::new(),
            on_error: Standing::Unset,
        }
    }

    /// Fails the reads with `why`, and refuses further writes.
    pub(super) fn begin_close(&mut self, why: Error) {
        self.phase = self.phase.max(Phase::Closing);
        self.reading.failure.get_or_insert(why);
    }

    /// As `begin_close`, because the program wants it so.
    pub(super) fn cancel(&mut self) {
        if self.phase == Phase::Open {
            self.begin_close(Error::new(
                ErrorKind::Cancelled,
                "the connection was closed or dropped",
            ));
        }
    }

    /// Whether the last handle is gone, and no callback could make another.
    pub(super) fn is_unreferenced(&self) -> bool {
        self.handles == 0 && self.driving.calls == 0
    }

    /// Whether a read or a notice still waits for its callback.
    pub(super) fn owes_calls(&self) -> bool {
        !self.reading.queue.is_empty() || !self.notices.is_empty()
    }

    /// Whether only the stream could give it something to do.
    pub(super) fn is_at_rest(&self) -> bool {
        let writes = self.writing.is_busy || self.writing.is_drain_due();
        self.phase == Phase::Open && !self.owes_calls() && !self.reading.on_read.is_set() && !writes
    }

    pub(super) fn takes_writes(&self) -> bool {
        self.phase == Phase::Open && !self.writing.wants_shutdown && self.writing.failure.is_none()
    }

    pub(super) fn push_write(&mut self, bytes: Vec<u8>, site: Site) {
        let (is_refused, writing) = (!self.takes_writes(), &mut self.writing);
        if is_refused {
            if !std::mem::replace(&mut writing.is_told, true) {
                let cause = "a write came after the connection was shut down or closed";
                let late = || Error::new(ErrorKind::InvalidInput, cause);
                let error = writing.failure.clone().unwrap_or_else(late).with_location(site);
                self.notices.push_back(Notice::Failed { error, is_known: false });
            }
        } else if bytes.len() > writing.limit.saturating_sub(writing.unsent) {
            let cause = format!("more than {} bytes are waiting to be sent", writing.limit);
            let remedy = "hold back until `on_drain` or `flush`, or raise `set_write_limit`";
            self.fail_writes(
                Error::new(ErrorKind::Overflow, cause).with_location(site).with_remedy(remedy),
            );
        } else {
            writing.unsent += bytes.len();
            (writing.is_busy, writing.owes_drain) = (true, true);
            match writing.chunks.back_mut() {
                Some(last) if last.len() + bytes.len() <= JOINED => last.extend_from_slice(&bytes),
                _ if bytes.is_empty() => {}
                _ => writing.chunks.push_back(bytes),
            }
        }
    }

    /// Everything has been sent, or nothing more can be.
    pub(super) fn end_writes(&mut self, result: Result<()>) {
        let writing = &mut self.writing;
        (writing.unsent, writing.is_busy) = (0, false);
        if !writing.chunks.is_empty() || writing.chunks.capacity() > 4 {
            writing.chunks = VecDeque::new();
        }
        writing.owes_drain &= result.is_ok();
        for flush in std::mem::take(&mut writing.flushes) {
            self.notices.push_back(Notice::Flushed(flush, result.clone()));
        }
        writing.failure = writing.failure.take().or(result.err());
    }

    pub(super) fn fail_writes(&mut self, error: Error) {
        let is_known = self.writing.flushes.iter().any(|flush| !flush.is_closed());
        self.end_writes(Err(error.clone()));
        self.writing.is_told = true;
        self.notices.push_back(Notice::Failed { error, is_known });
    }
}
