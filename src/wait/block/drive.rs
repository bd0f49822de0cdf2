//! A blocked thread's sleep inside a dedicated runtime.

use std::panic::Location;
use std::sync::Arc;
use std::task::Waker;

use super::parker::Parker;
use super::serve;
use crate::engine::{Core, Step, thread};
use crate::error::{Result, Site};
use crate::host::{self, Dedicated, Hold};
use crate::sys::clock::NOW;
use crate::wait::dedicated::stand_in;

/// Keeps each dedicated runtime running that this thread is in a call of. The thread itself drives the
/// innermost, if it may.
pub(in crate::wait) struct Runtimes {
    driven: Option<Arc<Dedicated>>,
    stand_ins: Vec<Arc<Hold>>,
    site: Site,
}

impl Runtimes {
    pub(super) fn start(site: Site) -> Result<Self> {
        let mut runtimes = Self { driven: None, stand_ins: Vec::new(), site };
        let entry = |at: usize| thread::with(|it| Dedicated::of(&it.entered.borrow()[at].core));
        for at in (0..thread::with(|context| context.entered.borrow().len())).rev() {
            entry(at).map_or(Ok(()), |runtime| runtimes.add(runtime))?;
        }
        Ok(runtimes)
    }

    fn add(&mut self, runtime: Arc<Dedicated>) -> Result<()> {
        let is_isolated = || thread::with(thread::Context::isolated).is_some();
        match &self.driven {
            None if host::may_block_on() && !is_isolated() => self.driven = Some(runtime),
            Some(driven) if Arc::ptr_eq(driven, &runtime) => {}
            _ if runtime.is_polling_here() => {}
            _ => self.stand_ins.push(stand_in(&runtime, self.site)?),
        }
        Ok(())
    }

    /// Runs the ready tasks of `runtime` and of its loop once. Returns false if another thread will.
    #[cold]
    pub(in crate::wait) fn one_round(runtime: &Arc<Dedicated>) -> bool {
        let mut runtimes = Self { driven: None, stand_ins: Vec::new(), site: Location::caller() };
        let ran = runtimes
            .add(runtime.clone())
            .and_then(|()| runtimes.serve(&Arc::default(), Waker::noop(), &[], false, NOW));
        ran.map_err(host::report).is_ok() && runtimes.driven.is_some()
    }

    /// As [`serve::serve`]. `is_run` says that even an empty loop needs turns, as for `Loop::run`.
    pub(super) fn serve(
        &mut self,
        parker: &Arc<Parker>,
        waker: &Waker,
        loops: &[Arc<Core>],
        is_run: bool,
        limit: u64,
    ) -> Result<()> {
        let Some(runtime) = &self.driven else { return serve::serve(parker, waker, loops, limit) };
        if !drive(runtime, parker, waker, loops, is_run, limit)? {
            // A forked child has no runtime to keep running.
            let kept = runtime.core.is_driven().then(|| stand_in(runtime, self.site));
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
    parker: &Arc<Parker>,
    waker: &Waker,
    loops: &[Arc<Core>],
    is_run: bool,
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
        if !is_run && core.await_watchers(id, waker.clone()) {
            continue;
        }
        match core.drive(id, waker) {
            Err(_) if core.closed().is_some() => {}
            Err(error) => return Err(error),
            Ok((Step::Standby, _)) => {}
            Ok((Step::Again | Step::Idle(_), _)) => until = NOW,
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
