//! One loop as a watcher on another.

use std::sync::Arc;
use std::task::Waker;

use super::nested::NestedPoller;
use crate::engine::event_loop::Loop;
use crate::engine::state::{Armed, Core, Fired, Recipe, WatcherRef};
use crate::engine::turn::poll::Step;
use crate::error::{Error, ErrorKind, Result};
use crate::fork::Global;
use crate::sync::Mutex;
use crate::sys::clock::{NEVER, NOW};
use crate::sys::errors;

pub(crate) struct Embedding(pub(crate) Loop);

/// The addresses of each outer and inner loop. Not every system notices pollers that watch each other.
static NESTINGS: Global<Vec<(usize, usize)>> = Global::new(Vec::new());

/// One entry of [`NESTINGS`].
struct Nesting(usize, usize);

impl Nesting {
    fn new(outer: &Arc<Core>, inner: &Arc<Core>) -> Result<Self> {
        let (outer, inner) = (Arc::as_ptr(outer).addr(), Arc::as_ptr(inner).addr());
        let (mut all, mut below) = (NESTINGS.lock(), vec![inner]);
        while let Some(next) = below.pop() {
            if next == outer {
                drop(all);
                let attempt = "cannot watch a loop that this one is embedded in";
                return Err(Error::io(attempt, errors::circular()));
            }
            below.extend(all.iter().filter(|pair| pair.0 == next).map(|pair| pair.1));
        }
        all.push((outer, inner));
        Ok(Self(outer, inner))
    }
}

impl Drop for Nesting {
    fn drop(&mut self) {
        let mut nestings = NESTINGS.lock();
        if let Some(at) = nestings.iter().position(|pair| *pair == (self.0, self.1)) {
            nestings.remove(at);
        }
    }
}

struct Embedded {
    _nesting: Nesting,
    inner: Arc<Core>,
    /// Has the watcher recheck.
    waker: Waker,
    poller: Mutex<NestedPoller>,
}

impl Recipe for Embedding {
    fn arm(&self, watcher: &WatcherRef) -> Result<Armed> {
        let inner = self.0.core().clone();
        if Arc::ptr_eq(&inner, watcher.core()) {
            return Err(Error::new(ErrorKind::InvalidInput, "a loop cannot be embedded in itself"));
        }
        let _nesting = Nesting::new(watcher.core(), &inner)?;
        let poller = NestedPoller::new(&inner)?;
        let parts = NestedPoller::parts(Some(&poller), NOW, watcher.core());
        let waker = Arc::new(watcher.downgrade()).into();
        Ok(Armed {
            live: Arc::new(Embedded { _nesting, inner, waker, poller: Mutex::new(poller) }),
            parts,
        })
    }
}

impl Embedding {
    /// Gives the inner loop a turn. Returns whether any of its callbacks ran.
    pub(crate) fn sweep(fired: &Fired) -> Result<bool> {
        let Some(live) = fired.live::<Embedded>() else { return Ok(false) };
        let (step, ran) = live.inner.drive(live.id(), &live.waker)?;
        // The old descriptor stays open until its part has been replaced.
        let old = live.poller.lock().clone();
        let poller = old.renewed(&live.inner)?;
        let (listen, until) = match step {
            Step::Again | Step::Idle(_) => (true, NOW),
            Step::Sleep(time) => (true, time),
            Step::Pause(time) => (false, time),
            Step::Standby => (false, NEVER),
        };
        let parts = NestedPoller::parts(listen.then_some(&poller), until, fired.core);
        *live.poller.lock() = poller;
        fired.watcher().rearm(live, parts).map(|()| ran)
    }
}

impl Embedded {
    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        self.inner.unlisten(self.id());
    }
}
