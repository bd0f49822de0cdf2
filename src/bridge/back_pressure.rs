//! How an emitter waits for room in its stream.

use std::time::Duration;

use super::condvar::CondVar;
use crate::engine::{Key, ThreadKey, thread};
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

pub(super) enum Waited {
    /// The reader has taken a value, or the stream has ended.
    Woken,
    /// The reader has been silent, and the wait may have been the reason.
    InVain,
}

/// Each wait starts the loop's other callbacks, which may be producers that wait in their turn. So once
/// half the depth that waits may have is used, no more are started until this one has its room.
pub(super) fn await_room(room: CondVar<()>, reader: Reader) -> Result<Waited> {
    let (waits, serving) = thread::with(|context| (context.waits.get(), context.serving()));
    let is_deep = waits.depth >= waits.limit / 2 && WaitMode::current() != WaitMode::Suspend;
    let impatient = Wait::new().timeout(PATIENCE).max_depth(waits.limit.max(waits.depth + 1));
    let waited = match serving.filter(|_| is_deep) {
        Some(core) => core.withholding(reader.task, || impatient.recv(room)),
        None if reader.is_blocked_by_a_wait() => impatient.recv(room),
        None => room.recv(),
    };
    match waited {
        Err(error) if error.kind() == ErrorKind::TimedOut => Ok(Waited::InVain),
        waited => waited.map(|()| Waited::Woken),
    }
}
