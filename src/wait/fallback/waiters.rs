//! The one rule for taking over a loop that nobody serves.
//!
//! A *waiter* is a pending future or a job's callback that needs a loop's turns, and cannot be sure that
//! anybody takes them. While a loop has waiters, the watchdog watches it. If work is due there and no
//! turn is taken, the watchdog wakes them:
//!
//! - one future after [`GRACE`], or at once if futures have been taking the turns;
//! - every waiter after [`UNSERVED_AFTER`], when it also marks the loop as unserved.
//!
//! A future then takes a turn when it is polled. A job's callback gets a thread of the pool.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use super::lookout::{self, Sleep};
use crate::engine::{Core, Step, ThreadKey, UNSERVED_AFTER, WatcherRef, thread};
use crate::error::{ErrorKind, Result};
use crate::fork::PerProcess;
use crate::sync::lock_static;
use crate::sys::clock::{self, NEVER};

/// How long a driver or a wait has to take a turn once work is due. The watchdog looks at a loop that
/// is being served no more often than this.
const GRACE: Duration = Duration::from_millis(1);

/// How long the watchdog stays after a loop's last waiter, because another is likely to come.
const LINGER: Duration = Duration::from_millis(250);

/// All the waiters of one loop.
struct Waiters {
    core: Arc<Core>,
    /// The loop wakes this when work falls due sooner, when it gets its first watcher, and when the
    /// thread that kept a future from taking a turn releases it.
    listener: Waker,
    state: Mutex<State>,
}

struct State {
    /// A tree, since that gives its memory back after a burst.
    entries: BTreeMap<u64, Entry>,
    next_key: u64,
    /// The entries of futures, by their thread.
    futures: BTreeSet<(ThreadKey, u64)>,
    /// The future that was polled last.
    latest: u64,
    /// The watchdog's watcher, while there is one.
    lookout: Option<WatcherRef>,
    phase: Phase,
    /// The loop's [progress](Core::progress) when the watchdog last looked, or after a future's turn.
    progress: u64,
    /// Whether a driver or a wait is expected to take the next turn.
    has_server: bool,
}

struct Entry {
    /// Empty once it has been woken.
    waker: Option<Waker>,
    /// For a future, the thread that polled it last.
    thread: Option<ThreadKey>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Phase {
    /// The watchdog looks again within `GRACE`.
    Resting,
    /// It has found no waiter, and leaves at this time unless one comes.
    Lingering(u64),
    /// It sleeps until the loop has work.
    Watching,
    /// Work has been due since this time.
    Due(u64),
    /// The same, and the next future that is polled must take a turn.
    Overdue(u64),
}

impl State {
    fn entry(&mut self, key: u64) -> &mut Entry {
        self.entries.get_mut(&key).expect("an entry lasts as long as its waiter")
    }

    fn unlist(&mut self, entry: &Entry, key: u64) {
        entry.thread.inspect(|&thread| _ = self.futures.remove(&(thread, key)));
    }

    /// Whether the watchdog has done all that it can, and sleeps until it is asked to look again.
    fn has_woken_all(&self) -> bool {
        let limit = clock::nanos(UNSERVED_AFTER);
        matches!(self.phase, Phase::Overdue(since) if clock::now() >= since + limit)
    }
}

/// One entry among a loop's waiters. It does nothing in a forked child, which makes a new one.
pub(crate) struct Waiter(PerProcess<Membership>);

struct Membership {
    waiters: Arc<Waiters>,
    key: u64,
}

/// Who, besides a future that is being polled, could take its loop's turns.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Server {
    Nobody,
    /// A driver or a wait will, unless something blocks it.
    Likely,
    /// The wait or task that polls the future has just had control, and so is not blocked.
    Running,
}

impl Waiter {
    pub(crate) fn new(core: &Arc<Core>) -> Self {
        let waiters = core.extension(|| Waiters::new(core.clone()));
        let mut state = waiters.lock();
        let key = state.next_key;
        state.next_key += 1;
        state.entries.insert(key, Entry { waker: None, thread: None });
        drop(state);
        Self(PerProcess::new(Membership { waiters, key }))
    }

    /// Its loop, or `None` in a forked child.
    pub(super) fn core(&self) -> Option<&Arc<Core>> {
        Some(&self.0.get()?.waiters.core)
    }

    /// Has `waker` woken once the loop has been marked as unserved. It fails if the watchdog cannot start.
    pub(crate) fn wake_if_unserved(&self, waker: Waker) -> Result<()> {
        let Some(Membership { waiters, key }) = self.0.get() else { return Ok(()) };
        let mut state = waiters.lock();
        state.entry(*key).waker = Some(waker);
        if matches!(state.phase, Phase::Lingering(_) | Phase::Overdue(_)) || state.lookout.is_none()
        {
            waiters.look_again(&mut state)?;
        }
        Ok(())
    }

    /// For a pending future. Takes a turn if one is overdue, and has `waker` woken when another is.
    pub(super) fn serve(&self, waker: &Waker, server: Server) -> Result<()> {
        let Some(Membership { waiters, key }) = self.0.get() else { return Ok(()) };
        // The old waker is dropped after the lock, because that is foreign code.
        let me = thread::key();
        let mut entry = Entry { waker: Some(waker.clone()), thread: Some(me) };
        let progress = waiters.core.progress();
        let mut state = waiters.lock();
        std::mem::swap(state.entry(*key), &mut entry);
        if entry.thread != Some(me) {
            state.unlist(&entry, *key);
            state.futures.insert((me, *key));
        }
        state.latest = *key;
        state.has_server = match server {
            Server::Nobody => false,
            Server::Likely => state.has_server,
            Server::Running => true,
        };
        let is_overdue = match state.phase {
            _ if state.lookout.is_none() => {
                if waiters.core.await_watchers(waiters.id(), waiters.listener.clone()) {
                    // A loop without watchers has nothing to serve, and needs no thread yet.
                    return Ok(());
                }
                state.progress = progress;
                waiters.look_again(&mut state)?;
                server == Server::Nobody
            }
            Phase::Overdue(_) if state.progress == progress => {
                // A wait or task that runs takes the turn itself, or has a reason to leave it.
                if server == Server::Running && state.has_woken_all() {
                    state.phase = Phase::Overdue(clock::now());
                    waiters.look_again(&mut state)?;
                }
                server != Server::Running
            }
            Phase::Watching | Phase::Due(_) => false,
            Phase::Resting if state.has_server => false,
            Phase::Resting | Phase::Lingering(_) | Phase::Overdue(_) => {
                state.phase = Phase::Resting;
                return waiters.look_again(&mut state);
            }
        };
        drop(state);
        if is_overdue { waiters.take_turn(waker) } else { Ok(()) }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        // Declared first, so that its waker is dropped after the lock.
        let entry;
        let mut state = self.waiters.lock();
        entry = state.entries.remove(&self.key);
        entry.as_ref().inspect(|entry| state.unlist(entry, self.key));
        match (state.phase, &state.lookout) {
            (Phase::Resting | Phase::Lingering(_), _) | (_, None) => {}
            (_, Some(lookout)) if state.entries.is_empty() => lookout.recheck(),
            // This may be the future that was woken to take the turn.
            (Phase::Overdue(_), _) => self.waiters.wake_one(state),
            (Phase::Watching | Phase::Due(_), _) => {}
        }
    }
}

impl Waiters {
    fn new(core: Arc<Core>) -> Self {
        let state = State {
            entries: BTreeMap::new(),
            next_key: 0,
            futures: BTreeSet::new(),
            latest: 0,
            lookout: None,
            phase: Phase::Resting,
            progress: 0,
            has_server: true,
        };
        let listener = Arc::new(Listener(Arc::downgrade(&core))).into();
        Self { core, listener, state: Mutex::new(state) }
    }

    /// The name of the futures among the loop's listeners. The next number is the watchdog's.
    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        lock_static(&self.state)
    }

    /// Has the watchdog look at the loop now, and starts it if need be.
    fn look_again(self: &Arc<Self>, state: &mut State) -> Result<()> {
        match &state.lookout {
            Some(lookout) => lookout.recheck(),
            None => {
                let waiters = self.clone();
                let look = move |is_readable| waiters.look(is_readable);
                state.lookout = Some(lookout::start(self.core.clone(), look)?);
                state.phase = Phase::Resting;
            }
        }
        Ok(())
    }

    /// The rule. It runs on the watchdog's thread.
    fn look(&self, is_readable: bool) -> Option<Sleep> {
        let sleep_until = |until| Some(Sleep { until, listens: false });
        let mut state = self.lock();
        let (now, progress) = (clock::now(), self.core.progress());
        let was_served = std::mem::replace(&mut state.progress, progress) != progress;
        state.has_server |= was_served;
        let since = match state.phase {
            Phase::Lingering(end) if state.entries.is_empty() && now >= end => {
                state.lookout = None;
                return None;
            }
            _ if state.entries.is_empty() => {
                let end = now + clock::nanos(LINGER);
                state.phase = Phase::Lingering(end);
                return sleep_until(end);
            }
            _ if was_served => {
                state.phase = Phase::Resting;
                return sleep_until(now + clock::nanos(GRACE));
            }
            Phase::Due(since) | Phase::Overdue(since) => since,
            Phase::Resting | Phase::Lingering(_) | Phase::Watching => {
                let (until, listens) = self.core.next_sleep(self.id() + 1, self.listener.clone());
                if !is_readable && now < until && self.core.closed().is_none() {
                    state.phase = Phase::Watching;
                    return Some(Sleep { until, listens });
                }
                now
            }
        };
        let for_one = since + if state.has_server { clock::nanos(GRACE) } else { 0 };
        let for_all = since + clock::nanos(UNSERVED_AFTER);
        if now < for_one {
            state.phase = Phase::Due(since);
            return sleep_until(for_one);
        }
        let was_overdue = matches!(state.phase, Phase::Overdue(_));
        state.phase = Phase::Overdue(since);
        if now >= for_all {
            self.core.mark_unserved(progress);
            self.wake_all(state);
            // Each waiter has the watchdog look again, once it has done what it can.
            return sleep_until(NEVER);
        } else if !was_overdue {
            self.wake_one(state);
        }
        sleep_until(for_all)
    }

    fn take_turn(self: &Arc<Self>, waker: &Waker) -> Result<()> {
        let step = match self.core.drive(self.id(), &self.listener) {
            // Closing has told each future already.
            Err(error) if error.kind() == ErrorKind::Closed => return Ok(()),
            result => result?.0,
        };
        let mut state = self.lock();
        let was_asleep = state.has_woken_all();
        state.phase = match step {
            // Another thread has the loop, and the listener hears when that lets go.
            Step::Standby => return Ok(()),
            Step::Again | Step::Idle(_) => Phase::Overdue(clock::now()),
            Step::Sleep(_) | Step::Pause(_) => Phase::Resting,
        };
        (state.progress, state.has_server) = (self.core.progress(), false);
        if was_asleep || state.phase == Phase::Resting {
            self.look_again(&mut state)?;
        }
        drop(state);
        if matches!(step, Step::Again | Step::Idle(_)) {
            waker.wake_by_ref();
        }
        Ok(())
    }

    /// Wakes the future that is most likely to answer. If a thread has the loop to itself, only a
    /// future on that thread can take a turn.
    fn wake_one(&self, mut state: MutexGuard<'_, State>) {
        let owner = self.core.reserved_for();
        let of_owner = |owner| state.futures.range((owner, 0)..=(owner, u64::MAX)).next_back();
        let latest = state.entries.get(&state.latest).filter(|entry| entry.thread.is_some());
        let chosen = match latest {
            Some(entry) if owner.is_none() || entry.thread == owner => Some(state.latest),
            _ => owner.and_then(of_owner).or(state.futures.last()).map(|&(_, key)| key),
        };
        let waker = chosen.and_then(|key| state.entry(key).waker.take());
        drop(state);
        if let Some(waker) = waker {
            self.core.guarded("a waker", || waker.wake());
        }
    }

    fn wake_all(&self, mut state: MutexGuard<'_, State>) {
        let mut wakers = Vec::new();
        for entry in state.entries.values_mut() {
            wakers.extend(entry.waker.take());
        }
        drop(state);
        for waker in wakers {
            self.core.guarded("a waker", || waker.wake());
        }
    }
}

impl Drop for Waiters {
    fn drop(&mut self) {
        self.core.unlisten(self.id());
        self.core.unlisten(self.id() + 1);
    }
}

/// Weak, because the loop holds it.
struct Listener(Weak<Core>);

impl Wake for Listener {
    fn wake(self: Arc<Self>) {
        let waiters = self.0.upgrade().and_then(|core| core.existing_extension::<Waiters>());
        let Some(waiters) = waiters else { return };
        let mut state = waiters.lock();
        if !state.entries.is_empty() && waiters.look_again(&mut state).is_err() {
            // Each tries for itself, and so gets the error.
            waiters.wake_all(state);
        }
    }
}
