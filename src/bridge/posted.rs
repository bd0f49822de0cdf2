//! Calls that are made on a loop even if nobody serves it.
//!
//! Each waits for the loop's next turn. While there are any, a thread of their own looks at the loop
//! now and then. If it finds that no turn has been taken, it acquires the loop and makes the calls.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::engine::{After, Core, Handler, Options, Owner, UNSERVED_AFTER, Watcher};
use crate::error::Site;
use crate::sys::fork::{ForkSafe, Process};
use crate::{host, sys};

struct Posted {
    core: Arc<Core>,
    state: ForkSafe<State>,
}

#[derive(Default)]
struct State {
    calls: BTreeMap<u64, Call>,
    next: u64,
    /// The process in which the thread runs, if it does.
    thread: Option<Process>,
}

struct Call {
    action: Box<dyn FnOnce() + Send>,
    site: Site,
    /// Makes the call in a turn. A closed loop has none.
    _watcher: Option<Watcher>,
}

pub(crate) fn post(core: &Arc<Core>, site: Site, action: impl FnOnce() + Send + 'static) {
    let posted = core.extension(|| Posted { core: core.clone(), state: ForkSafe::default() });
    let (mut state, its_own) = (posted.state.lock(), posted.clone());
    let id = state.next;
    state.next += 1;
    drop(state);

    let handler = Handler::new(move |_| {
        let call = its_own.state.lock().calls.remove(&id);
        call.into_iter().for_each(|call| guarded(call.site, call.action));
        After::Spent
    });
    let options = Options { priority: 0, keepalive: true, ..Options::HELPER };
    let watcher = Watcher::task(core.clone(), handler, options, site).ok();
    let trigger = watcher.as_deref().cloned();

    let mut state = posted.state.lock();
    state.calls.insert(id, Call { action: Box::new(action), site, _watcher: watcher });
    let needs_thread = state.thread.replace(Process::current()).is_none_or(Process::has_forked);
    drop(state);
    trigger.inspect(|watcher| watcher.recheck());
    if needs_thread {
        posted.start_thread();
    }
}

/// Runs `action` as a callback of the owner's loop.
pub(crate) fn call_as_owner(owner: &Owner<'_>, site: Site, action: impl FnOnce()) {
    if owner.core().has_ended() {
        // It must not be current, because nothing would serve what the callback starts.
        guarded(site, action);
    } else {
        owner.serve(|| guarded(site, action));
    }
}

fn guarded(site: Site, action: impl FnOnce()) {
    host::guarded("an `on_ready` callback", site, action);
}

impl Posted {
    fn start_thread(self: Arc<Self>) {
        let its_own = self.clone();
        if sys::thread::spawn("anyevent-ready", move || its_own.stand_by()).is_err() {
            // If the loop is not free now, somebody serves it.
            self.state.lock().thread = None;
            self.core.acquire_if_free().inspect(|owner| while self.call_first(owner) {});
        }
    }

    fn stand_by(&self) {
        loop {
            let mut state = self.state.lock();
            if state.calls.is_empty() {
                return state.thread = None;
            }
            drop(state);
            match self.core.acquire_if_unserved() {
                Some(owner) => _ = self.call_first(&owner),
                None => std::thread::sleep(UNSERVED_AFTER),
            }
        }
    }

    /// Returns whether there was one.
    fn call_first(&self, owner: &Owner<'_>) -> bool {
        let first = self.state.lock().calls.pop_first();
        first.map(|(_, call)| call_as_owner(owner, call.site, call.action)).is_some()
    }
}
