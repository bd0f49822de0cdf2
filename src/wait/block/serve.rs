//! A blocked thread's service to its loops.

use std::io;
use std::sync::Arc;
use std::task::{Wake, Waker};

use smallvec::SmallVec;

use super::parker::Parker;
use crate::engine::{Core, Outcome, Owner, thread};
use crate::error::{Error, Result};
use crate::fork::PerProcess;
use crate::host;
use crate::sys::clock::{self, NEVER, NOW};
use crate::sys::poller;

pub(in crate::wait) type Loops = SmallVec<[Arc<Core>; 2]>;

/// Every loop that a wait on this thread serves.
pub(in crate::wait) fn loops() -> Loops {
    let mut loops = Loops::new();
    let mut add = |core: &Arc<Core>| {
        if !loops.iter().any(|known| Arc::ptr_eq(known, core)) {
            loops.push(core.clone());
        }
    };
    let is_isolated = thread::with(|context| {
        for entry in context.visible().iter().rev() {
            if !entry.is_helper() {
                add(&entry.core);
            }
        }
        context.isolated().is_some()
    });
    if !is_isolated {
        if let Some(hosted) = host::hosted_if_used() {
            add(&hosted);
        }
        thread::with(|context| {
            if let Some(own) = context.own() {
                add(&own);
            }
            context.adopted.borrow().iter().for_each(add);
        });
    }
    loops
}

/// Serves those of `loops` that are free, for one turn at least, until a wake or the time `limit`.
/// It may return early.
pub(super) fn serve(
    parker: &Arc<Parker>,
    waker: &Waker,
    loops: &[Arc<Core>],
    limit: u64,
) -> Result<()> {
    let id = Arc::as_ptr(parker).addr();
    let mut owners = SmallVec::<[_; 2]>::new();
    for core in loops {
        if let Some(owner) = core.try_acquire(Some((id, waker.clone()))) {
            owners.push(owner);
        }
    }
    // A wake interrupts the first loop's poll. Only the thread's own may have no poller to interrupt.
    if owners.len() > 1 && owners[0].core().has_nothing_to_poll() {
        owners.swap(0, 1);
    }
    let result = match owners.first() {
        Some(first) => parker.polling(first.core(), || take_turns(parker, &owners, limit)),
        None => {
            parker.park(limit);
            Ok(())
        }
    };
    if owners.len() < loops.len() {
        loops.iter().for_each(|core| core.unlisten(id));
    }
    result
}

fn take_turns(parker: &Parker, owners: &[Owner<'_>], limit: u64) -> Result<()> {
    let new_loops = || thread::with(|context| context.new_loops.get());
    let (loops_before, process) = (new_loops(), PerProcess::new(()));
    loop {
        let outcome = match owners {
            [owner] => owner.turn(limit, &parker.woken)?,
            _ => turn_all(parker, owners, limit)?,
        };
        if outcome.pause_until != NOW {
            parker.park(outcome.pause_until.min(limit));
        }
        // A callback may have forked, or have given this thread a loop of its own that needs serving too.
        if outcome.must_release
            || process.get().is_none()
            || parker.is_woken()
            || (limit != NEVER && clock::now() >= limit)
            || new_loops() != loops_before
        {
            return Ok(());
        }
    }
}

fn turn_all(parker: &Parker, owners: &[Owner<'_>], limit: u64) -> Result<Outcome> {
    owners.iter().for_each(Owner::prepare);
    let slept = sleep_on_all(parker, owners, limit);
    owners.iter().for_each(Owner::end_sleep);
    slept.map_err(|error| Error::io("cannot sleep on the loops' pollers", error))?;
    let mut all = Outcome { ran_callbacks: false, must_release: false, pause_until: NEVER };
    for owner in owners {
        let outcome = owner.turn(NOW, &parker.woken)?;
        all.must_release |= outcome.must_release;
        all.pause_until = all.pause_until.min(outcome.pause_until);
    }
    Ok(all)
}

fn sleep_on_all(parker: &Parker, owners: &[Owner<'_>], limit: u64) -> io::Result<()> {
    let (first, id) = (owners[0].core(), owners.as_ptr().addr());
    let (mut polled, mut unopened, mut deadline) = (SmallVec::<[_; 2]>::new(), None, limit);
    for owner in owners {
        let core = owner.core();
        let is_unopened = !Arc::ptr_eq(core, first) && core.has_nothing_to_poll();
        if is_unopened {
            // It would open a poller only to be woken, and the first loop's does for that.
            core.observe(id, Arc::new(Interrupt(first.clone())).into());
            unopened = Some(core);
        }
        // Another thread may have given it something since.
        if !is_unopened || !core.has_nothing_to_poll() {
            polled.push(core);
        }
        deadline = deadline.min(owner.begin_sleep(limit, &parker.woken));
    }
    let fds = polled.iter().map(|core| core.fd());
    let slept =
        if deadline == NOW { Ok(()) } else { poller::wait_for_any(fds, clock::until(deadline)) };
    unopened.inspect(|core| core.unlisten(id));
    slept
}

/// Ends a sleep on the poller of its loop.
struct Interrupt(Arc<Core>);

impl Wake for Interrupt {
    fn wake(self: Arc<Self>) {
        self.0.interrupt();
    }
}
