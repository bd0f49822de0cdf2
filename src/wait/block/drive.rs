//! A blocked thread's sleep inside a dedicated runtime.

use std::sync::Arc;
use std::task::Waker;

use smallvec::SmallVec;

use super::parker::Parker;
use super::serve;
use crate::engine::{Core, Step, thread};
use crate::error::Result;
use crate::host::{self, Dedicated, Hold};
use crate::sys::clock::NOW;
use crate::wait::dedicated::stand_in;
use crate::wait::frame::Frame;

/// Keeps each dedicated runtime running that this thread is in a call of. The thread itself drives the
/// innermost, if it may.
#[derive(Default)]
pub(super) struct Runtimes {
    driven: Option<Arc<Dedicated>>,
    stand_ins: Vec<Arc<Hold>>,
}

impl Runtimes {
    pub(super) fn start(frame: &Frame) -> Result<Self> {
        let mut all = SmallVec::<[Arc<Dedicated>; 1]>::new();
        let is_isolated = thread::with(|context| {
            for entry in context.entered.borrow().iter().rev() {
                if !all.iter().any(|known| Arc::ptr_eq(&known.core, &entry.core)) {
                    all.extend(Dedicated::of(&entry.core));
                }
            }
            !all.is_empty() && context.isolated().is_some()
        });
        let mut runtimes = Self::default();
        for runtime in all {
            if runtimes.driven.is_none() && !is_isolated && host::may_block_on() {
                runtimes.driven = Some(runtime);
            } else if !runtime.is_polling_here() {
                runtimes.stand_ins.push(stand_in(&runtime, frame.site)?);
            }
        }
        Ok(runtimes)
    }

    /// As [`serve::serve`].
    pub(super) fn serve(
        &mut self,
        frame: &Frame,
        parker: &Arc<Parker>,
        waker: &Waker,
        loops: &[Arc<Core>],
        limit: u64,
    ) -> Result<()> {
        let Some(runtime) = &self.driven else { return serve::serve(parker, waker, loops, limit) };
        if !drive(runtime, frame, parker, waker, loops, limit)? {
            // A forked child has no runtime to keep running.
            let kept = runtime.core.is_driven().then(|| stand_in(runtime, frame.site));
            self.stand_ins.extend(kept.transpose()?);
            self.driven = None;
        }
        Ok(())
    }
}

/// Gives each loop a turn, and then sleeps in `runtime` until one of them needs another. Returns false
/// if this thread may not sleep there after all.
fn drive(
    runtime: &Dedicated,
    frame: &Frame,
    parker: &Arc<Parker>,
    waker: &Waker,
    loops: &[Arc<Core>],
    limit: u64,
) -> Result<bool> {
    let own = Some(&runtime.core).filter(|own| !loops.iter().any(|it| Arc::ptr_eq(it, own)));
    let (id, all) = (Arc::as_ptr(parker).addr(), || loops.iter().chain(own));
    let _at_the_end = scopeguard::guard((), |()| {
        parker.stop_waking();
        all().for_each(|core| core.unlisten(id));
    });
    let new_loops = || thread::with(|context| context.new_loops.get());
    let (loops_before, mut until, mut watched) = (new_loops(), limit, Vec::new());
    for core in all() {
        // An empty loop needs no turn, except for a `Loop::run` to find that it is over.
        if frame.only.is_none() && core.await_watchers(id, waker.clone()) {
            continue;
        }
        match core.drive(id, waker) {
            Err(_) if core.closed().is_some() => {}
            Err(error) => return Err(error),
            Ok((Step::Standby, _)) => {}
            Ok((Step::Again, _)) => until = NOW,
            Ok((Step::Pause(time), _)) => until = until.min(time),
            Ok((Step::Sleep(time), _)) => {
                until = until.min(time);
                watched.extend((!core.has_nothing_to_poll()).then_some(core));
            }
        }
    }
    // A callback may have given this thread a loop that is not in the list.
    if new_loops() != loops_before {
        until = NOW;
    }
    Ok(runtime.drive(&watched, until, &mut |cx| parker.poll_woken(cx)))
}
