//! The process's one thread that sleeps on the loops which futures are in doubt about.
//!
//! A future must not block, and a foreign executor has no reactor that we know of. So this thread does
//! the sleeping, and nothing else. It runs no callback, and ends when it has no loop left.

use std::io;
use std::panic::Location;
use std::sync::{Arc, Mutex};
use std::task::Waker;

use crate::fork::Global;
use crate::host;
use crate::sync::lock_static;
use crate::sys::clock::{self, NEVER};
use crate::sys::fork::Process;
use crate::sys::notifier::Notifier;
use crate::sys::poller::{self, Pollable};
use crate::sys::thread;

static RUNNING: Global<Option<Arc<Watchdog>>> = Global::per_process();

/// What the watchdog sleeps for.
pub(super) trait Watched: Send + Sync {
    /// A descriptor to wake for, if any, and a time. `listener` has the watchdog ask again.
    fn interest(&self, listener: &Waker) -> (Option<Pollable<'_>>, u64);

    /// The descriptor is readable, or the time has come. Returns whether to go on watching.
    fn on_event(&self) -> bool;
}

pub(super) struct Watchdog {
    watched: Mutex<Vec<Arc<dyn Watched>>>,
    /// Has the thread ask for the interests again.
    pub(super) notifier: Arc<Notifier>,
    pub(super) process: Process,
}

impl Watchdog {
    /// Starts the thread if it does not run. The caller must notify it.
    pub(super) fn watch(watched: Arc<dyn Watched>) -> io::Result<Arc<Self>> {
        let mut running = RUNNING.lock();
        if let Some(watchdog) = &*running {
            lock_static(&watchdog.watched).push(watched);
            return Ok(watchdog.clone());
        }
        let (watched, process) = (Mutex::new(vec![watched]), Process::current());
        let watchdog = Arc::new(Self { watched, notifier: Notifier::new()?.into(), process });
        let its_own = watchdog.clone();
        thread::spawn("anyevent-watch", move || its_own.run())?;
        Ok(running.insert(watchdog).clone())
    }

    fn run(&self) {
        let is_empty = || lock_static(&self.watched).is_empty();
        while !is_empty() || RUNNING.lock().take_if(|_| is_empty()).is_none() {
            // The last reference to a loop may be dropped here, and with it the program's error hook.
            host::guarded("a loop's `Drop`", Location::caller(), || self.sleep());
        }
    }

    fn sleep(&self) {
        self.notifier.clear();
        let (watched, listener) =
            (lock_static(&self.watched).clone(), self.notifier.clone().into());
        let interests: Vec<_> = watched.iter().map(|one| one.interest(&listener)).collect();
        let deadline = interests.iter().fold(NEVER, |first, interest| first.min(interest.1));
        let fds =
            interests.iter().filter_map(|interest| interest.0).chain([self.notifier.pollable()]);
        // If the sleep fails, the turns that follow find out what is wrong.
        let mut ready = poller::wait_for_any(fds, clock::until(deadline)).into_iter().flatten();
        for (one, &(fd, time)) in watched.iter().zip(&interests) {
            let is_readable = fd.is_some() && ready.next().unwrap_or(true);
            if (is_readable || clock::now() >= time) && !one.on_event() {
                // Only one entry, because it may have been added again since.
                lock_static(&self.watched).extract_if(.., |other| Arc::ptr_eq(other, one)).next();
            }
        }
    }
}
