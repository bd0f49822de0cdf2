//! Decides, each time that one of the crate's futures is pending, who serves the loops that it needs.
//!
//! Mostly that is sure: a host's driver does, or the wait or task that has given the future its waker.
//! Any other waker may be that of an executor which blocks them, or that of a combinator which will be
//! handed to such an executor. The future is then *in doubt*, and joins each loop's
//! [waiters](super::waiters).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Context;

use super::waiters::{Server, Waiter};
use crate::engine::Core;
use crate::engine::thread::{self, Polling};
use crate::error::{Error, ErrorKind, Result};
use crate::wait::block::serve::Loops;
use crate::{host, report};

/// Part of each of the crate's futures. It is empty unless the future is in doubt.
#[derive(Default)]
pub(crate) struct Fallback(Option<Box<Doubt>>);

#[derive(Default)]
struct Doubt {
    waiters: Vec<Waiter>,
    /// The [`Polling::round`] in which the future was last polled.
    round: Option<u64>,
}

impl Fallback {
    /// For a future that has stored its waker and is about to return `Pending`. Its event comes from
    /// `target`, or if that is `None`, perhaps from the current loop.
    pub(crate) fn serve(&mut self, cx: &Context<'_>, target: Option<&Arc<Core>>) -> Result<()> {
        if self.0.is_none() && (is_all_hosted(target, cx) || is_polled_by_its_loop(target, cx)) {
            return Ok(());
        }
        thread::before_waiting();
        let polling = thread::with(|context| context.scope.get().polling);
        let loops = self.loops_in_doubt(cx, target, polling)?;
        if loops.is_empty() {
            self.finish();
            return Ok(());
        }
        let Doubt { waiters, round } = &mut **self.0.get_or_insert_default();
        waiters.retain(|waiter| waiter.core().is_some_and(|core| contains(&loops, core)));
        // An executor that blocks the wait or task around it polls the future again in the same round.
        let is_new_round = std::mem::replace(round, polling.map(|it| it.round)) != *round;
        for core in &loops {
            let is_its_own =
                |waiter: &Waiter| waiter.core().is_some_and(|it| Arc::ptr_eq(it, core));
            let at = waiters.iter().position(is_its_own).unwrap_or_else(|| {
                waiters.push(Waiter::new(core));
                waiters.len() - 1
            });
            let server = match polling.filter(|polling| polling.serves(core)) {
                Some(_) if is_new_round => Server::Running,
                Some(_) => Server::Likely,
                None if has_free_driver(core) => Server::Likely,
                None => Server::Nobody,
            };
            match waiters[at].serve(cx.waker(), server) {
                Err(error) if server == Server::Nobody => return Err(error),
                // A shortage of threads or descriptors must not fail a future that is most likely
                // served. It tries again at its next poll.
                Err(error) if polling.is_none() => {
                    static IS_REPORTED: AtomicBool = AtomicBool::new(false);
                    if !IS_REPORTED.swap(true, Ordering::Relaxed) {
                        report::error(error);
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The loops that the future needs and that nobody is sure to serve. If it is polled inside a
    /// wait, that wait is told of them too.
    fn loops_in_doubt(
        &self,
        cx: &Context<'_>,
        target: Option<&Arc<Core>>,
        polling: Option<Polling>,
    ) -> Result<Loops> {
        let mut loops = Loops::new();
        if let Some(target) = target {
            loops.push(target.clone());
        } else if let Some(doubt) = &self.0 {
            // A condvar that has left a runtime may still need the loop that it was polled beside.
            for waiter in &doubt.waiters {
                if let Some(core) = waiter.core()
                    && core.is_driven()
                {
                    loops.push(core.clone());
                }
            }
        }
        let direct = polling.filter(|polling| polling.waker == cx.waker().data().addr());
        if polling.is_some_and(|polling| polling.only.is_none()) {
            loops.iter().try_for_each(adopt)?;
            if direct.is_some() {
                return Ok(Loops::new());
            }
        }
        let current = unhosted_current(target.is_none())
            .or_else(|| target.is_none().then(|| host::doubtful_loop(cx.waker()))?);
        let own = direct.is_none().then(|| thread::with(thread::Context::own_with_locals));
        for core in &[current, own.flatten()] {
            if let Some(core) = core
                && !contains(&loops, core)
            {
                loops.push(core.clone());
            }
        }
        loops.retain(|core| {
            let is_sure = direct.is_some_and(|polling| polling.serves(core))
                || (has_free_driver(core) && host::driver_will_run(core, cx.waker()));
            !is_sure
        });
        Ok(loops)
    }

    /// For a future that has its result.
    #[inline]
    pub(crate) fn finish(&mut self) {
        self.0 = None;
    }
}

fn contains(loops: &[Arc<Core>], core: &Arc<Core>) -> bool {
    loops.iter().any(|other| Arc::ptr_eq(other, core))
}

/// Whether a driver could serve the loop while this thread goes on.
fn has_free_driver(core: &Arc<Core>) -> bool {
    core.is_driven() && !thread::with(|context| context.is_serving(core))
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
            if !is_entered(true) || !target.is_driven() {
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
