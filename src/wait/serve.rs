//! A blocked thread's service to its loops.

use std::sync::Arc;
use std::task::Waker;

use smallvec::SmallVec;

use super::alarm::Alarm;
use crate::engine::{Core, Outcome, Seat, thread};
use crate::error::{Error, Result};
use crate::host::{self, Lent};
use crate::sys::clock::{self, NEVER, NOW};
use crate::sys::poller;

pub(super) type Loops = SmallVec<[Arc<Core>; 2]>;

/// Every loop that a wait on this thread serves.
pub(super) fn loops() -> Loops {
    let mut loops = Loops::new();
    let mut add = |core: &Arc<Core>| {
        if !loops.iter().any(|known| Arc::ptr_eq(known, core)) {
            loops.push(core.clone());
        }
    };
    let isolated = thread::with(|context| {
        let entered = context.visible();
        entered.iter().rev().filter(|entry| !entry.is_helper()).for_each(|entry| add(&entry.core));
        context.isolated().is_some()
    });
    if !isolated {
        // A host whose loop cannot be made has no watchers to serve.
        host::hosted().iter().flatten().for_each(&mut add);
        thread::with(|context| {
            context.own().iter().chain(&*context.adopted.borrow()).for_each(add);
        });
    }
    loops
}

/// Serves those of `loops` that are free, for one turn at least, until a wake or the time `limit`.
/// It may return early.
pub(super) fn serve(
    alarm: &Arc<Alarm>,
    waker: &Waker,
    loops: &[Arc<Core>],
    limit: u64,
) -> Result<()> {
    let id = Arc::as_ptr(alarm).addr();
    let seats: SmallVec<[_; 2]> =
        loops.iter().filter_map(|core| core.try_seat(Some((id, waker.clone())))).collect();
    let result = match seats.first() {
        Some(first) => alarm.polling(first.core(), || take_turns(alarm, &seats, limit)),
        None => {
            alarm.park(limit);
            Ok(())
        }
    };
    if seats.len() < loops.len() {
        loops.iter().for_each(|core| core.unlisten(id));
    }
    result
}

fn take_turns(alarm: &Alarm, seats: &[Seat<'_>], limit: u64) -> Result<()> {
    let had_own = thread::with(thread::Context::has_own);
    let _runtime = if let [seat] = seats { Lent::host_of(seat.core()) } else { None };
    loop {
        let outcome = match seats {
            [seat] => seat.turn(limit, &alarm.woken)?,
            _ => turn_all(alarm, seats, limit)?,
        };
        if outcome.rest_until != NOW {
            alarm.park(outcome.rest_until.min(limit));
        }
        // A callback may have given this thread a loop of its own, which needs serving too.
        if outcome.unseated
            || alarm.is_woken()
            || (limit != NEVER && clock::now() >= limit)
            || (!had_own && thread::with(thread::Context::has_own))
        {
            return Ok(());
        }
    }
}

fn turn_all(alarm: &Alarm, seats: &[Seat<'_>], limit: u64) -> Result<Outcome> {
    for seat in seats {
        let _runtime = Lent::host_of(seat.core());
        seat.prepare();
    }
    let deadline = seats.iter().map(|seat| seat.doze(limit, &alarm.woken)).min().unwrap_or(NOW);
    let fds = seats.iter().map(|seat| seat.core().fd());
    let slept =
        if deadline == NOW { Ok(()) } else { poller::wait_for_any(fds, clock::until(deadline)) };
    seats.iter().for_each(Seat::rouse);
    slept.map_err(|error| Error::io("cannot sleep on the loops' pollers", error))?;
    let mut all = Outcome { ran_callbacks: false, unseated: false, rest_until: NEVER };
    for seat in seats {
        let _runtime = Lent::host_of(seat.core());
        let outcome = seat.turn(NOW, &alarm.woken)?;
        all.unseated |= outcome.unseated;
        all.rest_until = all.rest_until.min(outcome.rest_until);
    }
    Ok(all)
}
