//! Makes one call on a loop, even if nobody serves that loop.
//!
//! Each call has a watcher, which makes it in the loop's next turn. Meanwhile the loop's calls are one
//! of its [waiters](Waiter). If the loop turns out to be unserved, a thread of the pool acquires it and
//! makes the calls. That thread takes no turn, so the program's other callbacks stay where they are.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Wake;

use crate::engine::{After, Core, Handler, Options, Owner, Watcher, WatcherRef};
use crate::error::Site;
use crate::fork::{ForkMutex, PerProcess};
use crate::host;
use crate::sync::lock_static;
use crate::threads::pool;
use crate::wait::Waiter;

type Action = Box<dyn FnOnce() + Send>;

/// Shared by the watcher and the queue. Whichever comes first takes the action.
struct Call {
    action: ForkMutex<Option<Action>>,
    site: Site,
}

impl Call {
    fn take(&self) -> Option<Action> {
        self.action.lock()?.take()
    }

    fn is_taken(&self) -> bool {
        self.action.lock().is_none_or(|action| action.is_none())
    }
}

/// The calls that wait for one loop.
struct Posted {
    core: Arc<Core>,
    queue: Mutex<Queue>,
    /// How many wakes the pool has yet to answer. It has a job for them unless this is zero.
    wakes: AtomicUsize,
}

#[derive(Default)]
struct Queue {
    /// Oldest first, each with its watcher unless the loop is closed.
    calls: VecDeque<(Arc<Call>, Option<WatcherRef>)>,
    /// There is none while there are no calls.
    waiter: Option<Waiter>,
}

/// If the loop is unserved and no thread can be started, this makes the call itself.
pub(crate) fn post(core: &Arc<Core>, site: Site, action: Action) {
    let posted = enqueue(core, site, action);
    if !posted.leave_to_the_loop() {
        posted.wake();
    }
}

/// As [`post`], but without a thread the call waits for the loop's next turn, if one can come.
pub(super) fn post_for_later(core: &Arc<Core>, site: Site, action: Action) {
    let posted = enqueue(core, site, action);
    if posted.leave_to_the_loop() || posted.ask_the_pool() {
        return;
    }
    if core.has_ended() {
        posted.answer_wakes();
    } else {
        posted.wakes.store(0, SeqCst);
    }
}

fn enqueue(core: &Arc<Core>, site: Site, action: Action) -> Arc<Posted> {
    let posted = core.extension(|| Posted {
        core: core.clone(),
        queue: Mutex::default(),
        wakes: AtomicUsize::new(0),
    });
    let call = Arc::new(Call { action: ForkMutex::new(Some(action)), site });
    let (its_call, its_queue) = (call.clone(), PerProcess::new(posted.clone()));
    let handler = Handler::new(move |_| {
        let action = its_call.take();
        its_queue.get().inspect(|posted| posted.forget_taken_calls());
        if let Some(action) = action {
            guarded(site, action);
        }
        After::Spent
    });
    let options = Options { priority: 0, keepalive: true, ..Options::INTERNAL };
    let watcher = Watcher::task(core.clone(), handler, options, site).ok();
    let watcher = watcher.map(Watcher::into_detached);
    lock_static(&posted.queue).calls.push_back((call, watcher.clone()));
    watcher.inspect(WatcherRef::recheck);
    posted
}

/// Runs `action` as a callback of the owner's loop.
pub(crate) fn call_as_owner(owner: &Owner<'_>, site: Site, action: Action) {
    if owner.core().has_ended() {
        // It must not be current, because nothing would serve what the callback starts.
        guarded(site, action);
    } else {
        owner.serve(|| guarded(site, action));
    }
}

fn guarded(site: Site, action: Action) {
    host::guarded("an `on_ready` callback", site, action);
}

impl Posted {
    fn forget_taken_calls(&self) {
        let mut queue = lock_static(&self.queue);
        while queue.calls.front().is_some_and(|(call, _)| call.is_taken()) {
            queue.calls.pop_front();
        }
        let unneeded = if queue.calls.is_empty() { queue.waiter.take() } else { None };
        drop(queue);
        drop(unneeded);
    }

    /// Returns whether the calls can wait for the loop's next turn. If so, this is woken should that
    /// turn not come.
    fn leave_to_the_loop(self: &Arc<Self>) -> bool {
        let may_be_served = !self.core.is_unserved() && !self.core.has_ended();
        let mut queue = lock_static(&self.queue);
        if queue.calls.is_empty() {
            return true;
        }
        may_be_served && {
            let waiter = queue.waiter.get_or_insert_with(|| Waiter::new(&self.core));
            waiter.wake_if_unserved(self.clone().into()).is_ok()
        }
    }

    /// Makes the calls on this thread. It releases the loop after each, in case somebody has come to
    /// serve it. If another thread has the loop, this is woken when that lets go.
    fn take_over(self: &Arc<Self>) {
        while !self.leave_to_the_loop() {
            let listener = (Arc::as_ptr(self).addr(), self.clone().into());
            let Some(owner) = self.core.acquire_if_free(Some(listener)) else { return };
            let Some((call, watcher)) = lock_static(&self.queue).calls.pop_front() else { return };
            watcher.inspect(WatcherRef::stop);
            let action = call.take();
            self.forget_taken_calls();
            if let Some(action) = action {
                call_as_owner(&owner, call.site, action);
            }
        }
    }

    /// Counts a wake. Returns false if no thread can be started to answer it.
    fn ask_the_pool(self: &Arc<Self>) -> bool {
        let posted = self.clone();
        self.wakes.fetch_add(1, SeqCst) > 0
            || pool::spawn(Box::new(move || posted.answer_wakes())).is_ok()
    }

    fn answer_wakes(self: &Arc<Self>) {
        loop {
            let answered = self.wakes.load(SeqCst);
            self.take_over();
            if self.wakes.fetch_sub(answered, SeqCst) == answered {
                return;
            }
        }
    }
}

impl Wake for Posted {
    fn wake(self: Arc<Self>) {
        // If no thread can be started, a call on this one is better than none.
        if !self.ask_the_pool() {
            self.answer_wakes();
        }
    }
}
