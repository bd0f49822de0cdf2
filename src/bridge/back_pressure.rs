//! How an emitter waits for room in its stream.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::condvar::{CondVar, Sender, condvar};
use crate::engine::{Core, Key, ThreadKey, thread};
use crate::error::{ErrorKind, Result};
use crate::wait::{Wait, WaitMode};

/// How long an emitter waits where it may be what holds the reader up.
const PATIENCE: Duration = Duration::from_secs(2);

/// Where a stream was last read, or else where it was made.
#[derive(Clone, Copy)]
pub(super) struct Reader {
    pub(super) thread: ThreadKey,
    task: Option<Key>,
    /// Its block has not returned, so nobody has the stream yet.
    pub(super) is_starting: bool,
}

impl Reader {
    pub(super) fn here() -> Self {
        let task = thread::with(|context| context.scope.get().polling).and_then(|it| it.task);
        Self { thread: thread::key(), task, is_starting: false }
    }

    pub(super) fn at_the_start() -> Self {
        Self { is_starting: true, ..Self::here() }
    }

    /// Whether a wait here keeps the reader from going on, unless the stream has moved since.
    pub(super) fn is_blocked_by_a_wait(self) -> bool {
        self.thread == thread::key()
            && match WaitMode::current() {
                WaitMode::Suspend => false,
                WaitMode::HandOff if !self.is_starting => {
                    thread::with(|context| context.waits.get().depth > 0)
                }
                _ => true,
            }
    }
}

/// The values of the emitters that wait. The reader takes each in itself, since an emitter may be in the
/// middle of another callback, and so be unable to use its room.
pub(super) struct Blocked<T> {
    /// Each with its ticket, and what tells its emitter that it has been taken.
    queue: VecDeque<(u64, T, Sender<()>)>,
    tickets: u64,
}

impl<T> Blocked<T> {
    pub(super) fn new() -> Self {
        Self { queue: VecDeque::new(), tickets: 0 }
    }

    pub(super) fn join(&mut self, value: T) -> (u64, CondVar<()>) {
        let (sender, taken) = condvar();
        self.tickets += 1;
        // One that holds up its whole loop goes first.
        let at = if withheld_loop().is_some() { 0 } else { self.queue.len() };
        self.queue.insert(at, (self.tickets, value, sender));
        (self.tickets, taken)
    }

    pub(super) fn pop(&mut self) -> Option<(T, Sender<()>)> {
        self.queue.pop_front().map(|(_, value, taken)| (value, taken))
    }

    /// For an emitter that waits again, and keeps its place. `None` means that its value has been taken.
    pub(super) fn renew(&mut self, ticket: u64) -> Option<CondVar<()>> {
        let (sender, taken) = condvar();
        self.queue.iter_mut().find(|entry| entry.0 == ticket)?.2 = sender;
        Some(taken)
    }

    /// Takes a value back, unless the reader has taken it.
    pub(super) fn leave(&mut self, ticket: u64) -> Option<T> {
        let at = self.queue.iter().position(|entry| entry.0 == ticket)?;
        self.queue.remove(at).map(|entry| entry.1)
    }
}

pub(super) enum Waited {
    /// The value has been taken.
    Woken,
    /// The reader has been silent, and the wait may have been the reason.
    InVain,
}

/// Each wait starts the loop's other callbacks, which may be producers that wait in their turn. So once
/// half the depth that waits may have is used, no more are started until this one has its room.
fn withheld_loop() -> Option<Arc<Core>> {
    let waits = thread::with(|context| context.waits.get());
    let is_deep = waits.depth >= waits.limit / 2 && WaitMode::current() != WaitMode::Suspend;
    is_deep.then(|| thread::with(thread::Context::serving))?
}

pub(super) fn await_room(room: CondVar<()>, reader: Reader) -> Result<Waited> {
    if reader.is_starting && reader.is_blocked_by_a_wait() {
        return Ok(Waited::InVain);
    }
    let waits = thread::with(|context| context.waits.get());
    let impatient = Wait::new().timeout(PATIENCE).max_depth(waits.limit.max(waits.depth + 1));
    let waited = match withheld_loop() {
        Some(core) => core.withholding(reader.task, || impatient.recv(room)),
        None if reader.is_blocked_by_a_wait() => impatient.recv(room),
        None => room.recv(),
    };
    match waited {
        Err(error) if error.kind() == ErrorKind::TimedOut => Ok(Waited::InVain),
        waited => waited.map(|()| Waited::Woken),
    }
}
