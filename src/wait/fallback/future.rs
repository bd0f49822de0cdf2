//! Decides, each time that one of the crate's futures is pending, who serves the loops that it needs.
//!
//! Mostly it is a host's driver, or the wait that polls the future. Otherwise the future joins the
//! loop's [waiters](super::waiters), and takes the turns that nobody else takes.

use std::panic::Location;
use std::sync::Arc;
use std::task::Context;

use smallvec::SmallVec;

use super::dependents::{Dependent, wake_a_dependent};
use super::waiters::{Registration, SELF_WAKES, has_free_driver};
use crate::engine::Core;
use crate::engine::thread::{self, Polling};
use crate::error::{Error, ErrorKind, Result};
use crate::host;

/// Part of each of the crate's futures.
#[derive(Default)]
pub(crate) struct Fallback(Option<Box<State>>);

#[derive(Default)]
struct State {
    probe: Probe,
    dependent: Option<Dependent>,
    registrations: SmallVec<[Registration; 2]>,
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
    fn returns_to(&mut self, poller: &Polling, cx: &Context<'_>) -> bool {
        let wakers = (cx.waker().data().addr(), poller.waker);
        if self.wakers != wakers {
            *self = Self { wakers, round: poller.round, tries: 0, returns: None };
        }
        if self.returns.is_none() && (self.round != poller.round || self.tries == SELF_WAKES) {
            self.returns = Some(self.round != poller.round);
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
        if self.0.is_none() && (is_all_hosted(target, cx) || is_polled_by_its_loop(target, cx)) {
            return Ok(());
        }
        let mut unserved = SmallVec::<[Arc<Core>; 2]>::new();
        let poller = self.poller(cx);
        // A condvar that has left a runtime may still need the loop that it was polled beside there.
        let earlier = self.0.iter().flat_map(|state| &state.registrations).map(Registration::core);
        let mut known =
            target.into_iter().chain(earlier.filter(|it| target.is_none() && it.is_driven()));
        match poller {
            Some(Polling { only: None, .. }) => known.try_for_each(adopt)?,
            poller => {
                let served = poller.and_then(|polling| polling.only);
                let current = unhosted_current(target.is_none())
                    .or_else(|| target.is_none().then(|| host::doubtful_loop(cx.waker()))?);
                let own = served.is_none().then(|| thread::with(thread::Context::own_with_locals));
                for core in known.cloned().chain(current).chain(own.flatten()) {
                    let is_served = served == Some(Arc::as_ptr(&core).addr())
                        || (has_free_driver(&core) && host::driver_will_run(&core, cx.waker()));
                    if !is_served && !unserved.iter().any(|other| Arc::ptr_eq(other, &core)) {
                        unserved.push(core);
                    }
                }
            }
        }
        if unserved.is_empty() && self.0.is_none() {
            return Ok(());
        }
        let registrations = &mut self.0.get_or_insert_default().registrations;
        registrations.retain(|old| unserved.iter().any(|core| Arc::ptr_eq(old.core(), core)));
        for core in &unserved {
            if !registrations.iter().any(|old| Arc::ptr_eq(old.core(), core)) {
                registrations.push(Registration::new(core));
            }
        }
        registrations.iter().try_for_each(|registration| registration.serve(cx))
    }

    /// The wait, task or `with_local` that this poll returns to.
    fn poller(&mut self, cx: &Context<'_>) -> Option<Polling> {
        let polling = thread::with(|context| context.scope.get().polling);
        let is_direct = |polling: &Polling| polling.waker == cx.waker().data().addr();
        if self.0.is_none() && polling.as_ref().is_none_or(is_direct) {
            return polling;
        }
        let State { probe, dependent, .. } = &mut **self.0.get_or_insert_default();
        if dependent.as_ref().is_some_and(Dependent::was_woken) {
            *probe = Probe::default();
        }
        let poller = polling.filter(|polling| is_direct(polling) || probe.returns_to(polling, cx));
        let depends = poller.is_some_and(|poller| poller.only.is_none() && !is_direct(&poller));
        if let Some(old) = dependent.take_if(|old| !depends || !old.is_on_this_thread()) {
            old.wake_the_rest();
        }
        if depends {
            dependent.get_or_insert_with(Dependent::new).set_waker(cx.waker().clone());
        }
        poller
    }

    /// For a future that has its result.
    #[inline]
    pub(crate) fn finish(&mut self) {
        self.0 = None;
    }
}

impl Drop for Fallback {
    #[inline]
    fn drop(&mut self) {
        if thread::with(|context| context.scope.get().polling.is_some_and(|it| it.only.is_none())) {
            wake_a_dependent();
        }
    }
}

/// The common case in an async program: a driver serves the loop, and the thread has no other.
#[inline]
fn is_all_hosted(target: Option<&Arc<Core>>, cx: &Context<'_>) -> bool {
    thread::with(thread::Context::is_blank)
        && match target {
            Some(core) => core.is_driven() && host::driver_will_run(core, cx.waker()),
            None => host::has_host() && host::doubtful_loop(cx.waker()).is_none(),
        }
}

/// The common case in a spawned task or a fiber: the loop that polls it is the only one that it needs.
#[inline]
fn is_polled_by_its_loop(target: Option<&Arc<Core>>, cx: &Context<'_>) -> bool {
    thread::with(|context| {
        let Some(Polling { waker, only: Some(served), .. }) = context.scope.get().polling else {
            return false;
        };
        let is_served = |core: &Arc<Core>| Arc::as_ptr(core).addr() == served;
        waker == cx.waker().data().addr()
            && target.is_none_or(is_served)
            && context
                .entered
                .borrow()
                .last()
                .is_some_and(|it| !it.is_helper() && is_served(&it.core))
    })
}

/// The caller's current loop, unless it is a host's. `make` is for a future whose event
/// may come from a watcher that this thread has yet to start.
fn unhosted_current(make: bool) -> Option<Arc<Core>> {
    let is_own = || (make || thread::with(thread::Context::has_own)) && !host::has_host();
    // A loop that cannot be made has no watchers to serve.
    let entered = thread::with(|context| {
        context.entered.borrow().iter().rfind(|entry| !entry.is_helper()).map(|it| it.core.clone())
    });
    // Without a host, a hosted loop is one that a forked child has inherited.
    entered.or_else(|| {
        is_own().then(|| host::hosted().ok().flatten().or_else(|| thread::own().ok()))?
    })
}

/// Has the wait that polls us serve `target` too.
fn adopt(target: &Arc<Core>) -> Result<()> {
    thread::with(|context| {
        let is_target = |core: &Arc<Core>| Arc::ptr_eq(core, target);
        let is_entered = |as_helper: bool| {
            context.visible().iter().any(|it| it.is_helper() == as_helper && is_target(&it.core))
        };
        if context.isolated().is_none() {
            if !is_entered(true) || target.is_inherited() {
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
