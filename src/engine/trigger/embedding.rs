//! One loop as a watcher on another.

use std::sync::Arc;
use std::task::Waker;

use smallvec::smallvec;

use crate::engine::event_loop::Loop;
use crate::engine::state::{Armed, Core, Fired, Part, Parts, Recipe, WatcherRef, ready};
use crate::engine::turn::poll::Step;
use crate::error::{Error, ErrorKind, Result};
use crate::fork::{Global, PrivateFd};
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
        NESTINGS.lock().extract_if(.., |pair| *pair == (self.0, self.1)).next();
    }
}

struct Embedded {
    _nesting: Nesting,
    inner: Arc<Core>,
    /// Has the watcher recheck.
    waker: Waker,
    /// A duplicate of the inner poller's descriptor, and which of its renewals that is.
    poller: Mutex<(Arc<PrivateFd>, u32)>,
}

fn share(inner: &Core) -> Result<(Arc<PrivateFd>, u32)> {
    let (copy, renewals) = inner.share_poller()?;
    let copy =
        PrivateFd::of_poller(copy).map_err(|error| Error::io("cannot embed the loop", error))?;
    Ok((Arc::new(copy), renewals))
}

impl Recipe for Embedding {
    fn arm(&self, watcher: &WatcherRef) -> Result<Armed> {
        let inner = self.0.core().clone();
        if Arc::ptr_eq(&inner, watcher.core()) {
            return Err(Error::new(ErrorKind::InvalidInput, "a loop cannot be embedded in itself"));
        }
        let (_nesting, poller) = (Nesting::new(watcher.core(), &inner)?, share(&inner)?);
        let parts = smallvec![Part::Io(poller.0.raw(), ready::READ), Part::At(NOW)];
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
        let is_current = old.1 == live.inner.renewals() && !old.0.is_inherited();
        let poller = if is_current { old.clone() } else { share(&live.inner)? };
        let (listen, until) = match step {
            Step::Again => (true, NOW),
            Step::Sleep(time) => (true, time),
            Step::Pause(time) => (false, time),
            Step::Standby => (false, NEVER),
        };
        let mut parts = Parts::new();
        parts.extend(listen.then(|| Part::Io(poller.0.raw(), ready::READ)));
        match until {
            NEVER => {}
            NOW => parts.push(Part::At(NOW)),
            _ => parts.push(Part::At(fired.core.with_clock(|clock| clock.adopt(until)))),
        }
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
