//! Sleeps on a loop for the futures that serve it from a foreign executor.
//!
//! A future must not block, and such an executor has no reactor that we know of. So a thread does
//! the sleeping, and nothing else: it wakes one attendee, which takes the turn on its own thread.

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use slab::Slab;

use crate::engine::thread;
use crate::engine::{Core, Step, ThreadKey};
use crate::error::{Error, ErrorKind, Result};
use crate::sync::lock_static;
use crate::sys::clock::{self, NEVER};
use crate::sys::fork::Process;
use crate::sys::notifier::Notifier;
use crate::sys::poller;

/// How long one attendee may take to answer before all are woken: its task may not be polling it.
const ANSWER: Duration = Duration::from_millis(10);
/// How long the thread waits for a new attendee before it ends.
const LINGER: Duration = Duration::from_millis(250);

struct StandIn {
    core: Arc<Core>,
    roster: Mutex<Roster>,
}

#[derive(Default)]
struct Roster {
    attendees: Slab<Attendee>,
    /// The attendee that came last.
    latest: usize,
    /// What to sleep for. `None` means that the loop needs a turn.
    plan: Option<Step>,
    /// Counts the turns begun and the calls for one, so that an outdated plan is never followed.
    version: u64,
    /// The thread's, while it runs.
    notifier: Option<(Arc<Notifier>, Process)>,
}

struct Attendee {
    waker: Option<Waker>,
    thread: ThreadKey,
}

/// One future's place in a roster.
pub(super) struct Post(Arc<StandIn>, usize);

impl Post {
    pub(super) fn new(core: &Arc<Core>) -> Self {
        let stand_in = core.extension(|| StandIn { core: core.clone(), roster: Mutex::default() });
        let key = stand_in.lock().attendees.insert(Attendee { waker: None, thread: thread::key() });
        Self(stand_in, key)
    }

    pub(super) fn is_for(&self, core: &Arc<Core>) -> bool {
        Arc::ptr_eq(&self.0.core, core)
    }

    /// Takes a turn if one is needed, and has `cx` woken when another may be.
    pub(super) fn serve(&self, cx: &Context<'_>) -> Result<()> {
        let Self(stand_in, key) = self;
        let attendee = Attendee { waker: Some(cx.waker().clone()), thread: thread::key() };
        let mut roster = stand_in.lock();
        let _old = std::mem::replace(&mut roster.attendees[*key], attendee);
        roster.latest = *key;
        let settled = matches!(roster.plan, Some(Step::Sleep(_) | Step::Pause(_)));
        if !settled {
            (roster.plan, roster.version) = (None, roster.version + 1);
        }
        let version = roster.version;
        drop(roster);
        if settled { Ok(()) } else { stand_in.take_turn(version, cx) }
    }
}

impl Drop for Post {
    fn drop(&mut self) {
        let mut roster = self.0.lock();
        let _gone = roster.attendees.remove(self.1);
        let (empty, needs_turn) = (roster.attendees.is_empty(), roster.plan.is_none());
        drop(roster);
        if empty {
            self.0.core.unlisten(self.0.id());
        }
        // Also after `unlisten`, which may have hit the listener of someone who has just come.
        if empty || needs_turn {
            self.0.call();
        }
    }
}

impl StandIn {
    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn lock(&self) -> MutexGuard<'_, Roster> {
        let mut roster = lock_static(&self.roster);
        if roster.notifier.take_if(|(_, process)| process.has_forked()).is_some() {
            roster.plan = None;
        }
        roster
    }

    fn take_turn(self: &Arc<Self>, version: u64, cx: &Context<'_>) -> Result<()> {
        let waker = Waker::from(self.clone());
        let step = if self.core.await_watchers(self.id(), waker.clone()) {
            Step::Standby
        } else {
            match self.core.drive(self.id(), &waker) {
                // Closing has told each future already.
                Err(error) if error.kind() == ErrorKind::Closed => return Ok(()),
                result => result?.0,
            }
        };
        let reserved = self.core.reserved_for().filter(|&owner| owner != thread::key());
        let mut roster = self.lock();
        if matches!(step, Step::Again) || roster.version != version {
            roster.plan = None;
            drop(roster);
            cx.waker().wake_by_ref();
            return Ok(());
        }
        if !matches!(step, Step::Standby) {
            self.start_thread(&mut roster)?;
        } else if let Some(owner) = roster.attendee_on(reserved) {
            // Only that one can take the turn.
            let waker = roster.attendees[owner].waker.take();
            drop(roster);
            self.wake_all(waker);
            return Ok(());
        }
        roster.plan = Some(step);
        roster.notify();
        Ok(())
    }

    /// Asks an attendee for a turn.
    fn call(&self) {
        let reserved = self.core.reserved_for();
        let mut roster = self.lock();
        (roster.plan, roster.version) = (None, roster.version + 1);
        let wakers: Vec<_> = if roster.notifier.is_some() {
            let latest = Some(roster.latest).filter(|&key| roster.attendees.contains(key));
            let any = || roster.attendees.iter().next_back().map(|(key, _)| key);
            let chosen = roster.attendee_on(reserved).or(latest).or_else(any);
            chosen.and_then(|key| roster.attendees[key].waker.take()).into_iter().collect()
        } else {
            // No thread would notice if one did not answer.
            roster.take_wakers()
        };
        roster.notify();
        drop(roster);
        self.wake_all(wakers);
    }

    fn wake_all(&self, wakers: impl IntoIterator<Item = Waker>) {
        wakers.into_iter().for_each(|waker| self.core.guarded("a waker", || waker.wake()));
    }

    fn start_thread(self: &Arc<Self>, roster: &mut Roster) -> Result<()> {
        if roster.notifier.is_none() {
            let failed = |error| Error::io("cannot start a thread to watch the loop", error);
            let notifier = Arc::new(Notifier::new().map_err(failed)?);
            let (this, its_notifier) = (self.clone(), notifier.clone());
            crate::sys::thread::spawn("anyevent-watch", move || this.keep_watch(&its_notifier))
                .map_err(failed)?;
            roster.notifier = Some((notifier, Process::current()));
        }
        Ok(())
    }

    fn keep_watch(&self, notifier: &Notifier) {
        let mut all_woken_at = None;
        loop {
            notifier.clear();
            let roster = self.lock();
            let (plan, version, empty) = (roster.plan, roster.version, roster.attendees.is_empty());
            drop(roster);
            let deadline = match plan {
                _ if empty => clock::after(LINGER),
                Some(Step::Sleep(time) | Step::Pause(time)) => time,
                None if all_woken_at != Some(version) => clock::after(ANSWER),
                _ => NEVER,
            };
            let listens = !empty && matches!(plan, Some(Step::Sleep(_)));
            let fds = [Some(notifier.as_fd()), listens.then(|| self.core.fd())];
            // If the sleep fails, the turn that follows finds out what is wrong.
            let woke = poller::wait_for_any(fds.into_iter().flatten(), clock::until(deadline));
            let late = clock::now() >= deadline;
            let notified =
                poller::ready_now(std::os::fd::AsRawFd::as_raw_fd(&notifier.as_fd()), poller::READ)
                    != 0;
            let mut roster = self.lock();
            if notified || roster.version != version || (woke.is_ok() && !late && !listens) {
                continue;
            } else if empty && roster.attendees.is_empty() {
                roster.notifier = None;
                return;
            } else if roster.plan.is_none() {
                all_woken_at = Some(version);
                let wakers = roster.take_wakers();
                drop(roster);
                self.wake_all(wakers);
            } else {
                drop(roster);
                self.call();
            }
        }
    }
}

impl Roster {
    fn notify(&self) {
        self.notifier.iter().for_each(|(notifier, _)| notifier.notify());
    }

    fn attendee_on(&self, thread: Option<ThreadKey>) -> Option<usize> {
        let thread = thread?;
        self.attendees.iter().rfind(|(_, attendee)| attendee.thread == thread).map(|(key, _)| key)
    }

    fn take_wakers(&mut self) -> Vec<Waker> {
        self.attendees.iter_mut().filter_map(|(_, attendee)| attendee.waker.take()).collect()
    }
}

impl Wake for StandIn {
    fn wake(self: Arc<Self>) {
        self.call();
    }
}
