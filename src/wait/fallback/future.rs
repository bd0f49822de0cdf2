//! Makes sure that somebody serves the loops which a pending future depends on.
//!
//! Mostly somebody does: a host's driver, or the wait that polls the future. Otherwise the future
//! takes the turns itself, when a [stand-in](super::waiters) wakes it.

use std::panic::Location;
use std::sync::Arc;
use std::task::Context;

use smallvec::SmallVec;

use super::waiters::Post;
use crate::engine::Core;
use crate::engine::thread::{self, Polling};
use crate::error::{Error, ErrorKind, Result};
use crate::host::{self, Prospect};

/// `FuturesUnordered` polls a future that wakes itself twice at most before it yields.
const PROBES: u8 = 3;

/// Part of each of the crate's futures.
#[derive(Default)]
pub(crate) struct Fallback(Option<Box<Duties>>);

#[derive(Default)]
struct Duties {
    /// Whether polls return to one of the crate's own pollers, and to tokio's scheduler.
    to_poller: Probe,
    to_scheduler: Probe,
    posts: SmallVec<[Post; 2]>,
}

/// A waker that is not the poller's own belongs to a combinator, which returns to that poller, or to
/// a nested executor, which blocks it. Waking it shows which: only the first starts a new round.
#[derive(Default)]
struct Probe {
    /// The addresses behind the future's waker and the poller's.
    wakers: (usize, usize),
    round: u64,
    tries: u8,
    returns: Option<bool>,
}

impl Probe {
    /// It says yes while it does not know yet.
    fn returns_to(&mut self, poller: usize, round: u64, cx: &Context<'_>) -> bool {
        let wakers = (cx.waker().data().addr(), poller);
        if self.wakers != wakers {
            *self = Self { wakers, round, tries: 0, returns: None };
        }
        if self.returns.is_none() && (self.round != round || self.tries == PROBES) {
            self.returns = Some(self.round != round);
        }
        self.returns.unwrap_or_else(|| {
            self.tries += 1;
            host::guarded("a waker", Location::caller(), || cx.waker().wake_by_ref());
            true
        })
    }
}

impl Fallback {
    /// For a future that has stored its waker and is about to return `Pending`. Its event comes from
    /// `target`, or if that is `None`, perhaps from the current loop.
    pub(crate) fn serve(&mut self, cx: &Context<'_>, target: Option<&Arc<Core>>) -> Result<()> {
        if self.0.is_none() && is_all_hosted(target, cx) {
            return Ok(());
        }
        let poller = thread::with(|context| context.scope.get().polling).filter(|polling| {
            polling.waker == cx.waker().data().addr()
                || self.0.get_or_insert_default().to_poller.returns_to(
                    polling.waker,
                    polling.round,
                    cx,
                )
        });
        let mut needy = SmallVec::<[Arc<Core>; 2]>::new();
        if let Some(Polling { only: None, .. }) = poller {
            target.map_or(Ok(()), adopt)?;
        } else {
            let served = poller.and_then(|polling| polling.only);
            let mut consider = |core: &Arc<Core>| {
                let known = needy.iter().any(|known| Arc::ptr_eq(known, core));
                if !known && served != Some(Arc::as_ptr(core).addr()) && !self.is_driven(core, cx) {
                    needy.push(core.clone());
                }
            };
            target.into_iter().for_each(&mut consider);
            let current = unhosted_current(target.is_none())
                .or_else(|| target.is_none().then(|| host::doubtful_loop(cx.waker()))?);
            // Considering a loop twice would use up two of the probe's tries in one poll.
            let is_other = |core: &&Arc<Core>| target.is_none_or(|it| !Arc::ptr_eq(it, core));
            current.iter().filter(is_other).for_each(&mut consider);
            if served.is_none() {
                thread::with(thread::Context::own_with_locals).iter().for_each(consider);
            }
        }
        if needy.is_empty() && self.0.is_none() { Ok(()) } else { self.stand_by(cx, &needy) }
    }

    /// Whether a host's driver will serve `core` while the future is pending.
    fn is_driven(&mut self, core: &Arc<Core>, cx: &Context<'_>) -> bool {
        if !core.is_driven() || thread::with(|context| context.is_serving(core)) {
            return false;
        }
        match host::prospect(core, cx.waker()) {
            Prospect::Runs => true,
            Prospect::MayStand => false,
            Prospect::RunsBetweenRounds(round) => {
                let probe = &mut self.0.get_or_insert_default().to_scheduler;
                let returns = probe.returns_to(0, round, cx);
                if probe.returns == Some(true) {
                    host::trust(cx.waker());
                }
                returns
            }
        }
    }

    fn stand_by(&mut self, cx: &Context<'_>, needy: &[Arc<Core>]) -> Result<()> {
        let posts = &mut self.0.get_or_insert_default().posts;
        posts.retain(|post| needy.iter().any(|core| post.is_for(core)));
        for core in needy {
            if !posts.iter().any(|post| post.is_for(core)) {
                posts.push(Post::new(core));
            }
        }
        posts.iter().try_for_each(|post| post.serve(cx))
    }

    /// For a future that has its result.
    #[inline]
    pub(crate) fn finish(&mut self) {
        self.0 = None;
    }
}

/// The common case in an async program: a driver serves the loop, and the thread has no other.
#[inline]
fn is_all_hosted(target: Option<&Arc<Core>>, cx: &Context<'_>) -> bool {
    thread::with(thread::Context::is_blank)
        && match target {
            Some(core) => core.is_driven() && host::prospect(core, cx.waker()) == Prospect::Runs,
            None => host::has_host() && host::doubtful_loop(cx.waker()).is_none(),
        }
}

/// The caller's current loop, unless it is a host's. `make` is for a future whose event
/// may come from a watcher that this thread has yet to start.
fn unhosted_current(make: bool) -> Option<Arc<Core>> {
    let is_own = || (make || thread::with(thread::Context::has_own)) && !host::has_host();
    // A loop that cannot be made has no watchers to serve.
    let entered = thread::with(|context| {
        context.entered.borrow().iter().rfind(|entry| !entry.is_helper()).map(|it| it.core.clone())
    });
    entered.or_else(|| is_own().then(thread::own)?.ok())
}

/// Has the wait that polls us serve `target` too.
fn adopt(target: &Arc<Core>) -> Result<()> {
    thread::with(|context| {
        let is_target = |core: &Arc<Core>| Arc::ptr_eq(core, target);
        let is_entered = |as_helper: bool| {
            context.visible().iter().any(|it| it.is_helper() == as_helper && is_target(&it.core))
        };
        if context.isolated().is_none() {
            if !is_entered(true) {
                context.adopt(target);
            }
            return Ok(());
        }
        let ours = context.own().as_ref().is_some_and(is_target)
            || target.reserved_for() == Some(thread::key());
        if ours && !is_entered(false) {
            let cause = "an isolated wait cannot serve a watcher that was started outside it";
            return Err(
                Error::new(ErrorKind::Refused, cause).with_remedy("start it inside the wait")
            );
        }
        Ok(())
    })
}
