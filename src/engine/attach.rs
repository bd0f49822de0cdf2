//! Makes a thread's own loop count as a part of a hosted one.
//!
//! A host cannot run local watchers, so they go to their thread's own loop. To the program they still
//! belong with the rest. An *attached* loop has a stand-in watcher on the hosted one, which keeps
//! `Loop::run` running for as long as the attached loop's own watchers would. It also passes breaks on.

use std::panic::Location;
use std::sync::Arc;

use super::state::{After, Break, Core, Deferred, State, WatcherRef};
use super::watcher::access::Handler;
use super::watcher::handle::Watcher;
use super::watcher::lifecycle::Options;
use crate::error::Result;

pub(crate) struct Attachment {
    pub(crate) own: Arc<Core>,
    stand_in: Watcher,
}

impl Attachment {
    pub(super) fn new(own: Arc<Core>, hosted: Arc<Core>) -> Result<Self> {
        // A forked child does not have the thread or the driver that would end it.
        let options = Options { per_process: true, ..Options::INTERNAL };
        let handler = Handler::new(|_| After::Skipped);
        let stand_in = Watcher::task(hosted, handler, options, Location::caller())?;
        own.lock().stand_ins.push(WatcherRef::clone(&stand_in));
        own.update_stand_ins();
        Ok(Self { own, stand_in })
    }

    /// Whether the attached loop has neither local watchers nor any that keep a run running.
    pub(crate) fn is_done(&self) -> bool {
        let state = self.own.lock();
        state.ownership.pin.is_none() && !state.is_alive()
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.own.lock().stand_ins.retain(|it| !it.is(&self.stand_in));
    }
}

impl State {
    /// Has the stand-ins updated, after a change to whether this loop would keep a run running.
    #[inline]
    pub(super) fn tell_stand_ins(&mut self) {
        if !self.stand_ins.is_empty() {
            self.deferred.push(Deferred::UpdateStandIns);
        }
    }
}

impl Core {
    #[cold]
    pub(super) fn update_stand_ins(&self) {
        let mut told = None;
        loop {
            let state = self.lock();
            let (is_alive, stand_ins) = (state.is_alive(), state.stand_ins.clone());
            drop(state);
            // It looks again afterwards, because another thread's older update may have come last.
            if told.replace(is_alive) == Some(is_alive) {
                return;
            }
            for stand_in in stand_ins.iter().filter(|it| it.is_keepalive() != is_alive) {
                stand_in.set_keepalive(is_alive);
                stand_in.recheck();
            }
        }
    }

    /// Ends runs of this loop, and of those that it is attached to.
    pub(super) fn break_runs(&self, which: Break) {
        let mut state = self.lock();
        let is_taken = state.break_runs(which) && which == Break::Innermost;
        let hosted = state.stand_ins.last().filter(|_| !is_taken).cloned();
        drop(state);
        hosted.inspect(|hosted| _ = hosted.core.lock().break_runs(which));
    }

    pub(super) fn has_had_locals(&self) -> bool {
        self.lock().ownership.has_had_locals
    }
}
