//! Reaps children that nobody waits for any more.
//!
//! Their own loop may never run again, so one thread serves a loop for them, while there are any.

use std::sync::Arc;

use crate::fork::Global;
use crate::sys::children::Inbox;
use crate::{Child, Error, Loop, Result, Source, Watcher, report, sys};

static REAPER: Global<Option<Loop>> = Global::per_process();

pub(crate) fn reap_later(child: Arc<Inbox>) {
    let pid = child.pid();
    // If descriptors have run out, a thread of its own needs none.
    if child.next().is_ok() && child.exit().is_none() && watch(&child).is_err() {
        let reap = move || _ = sys::process::await_exit(pid).and_then(|()| child.next());
        if let Err(error) = sys::thread::spawn("anyevent-reaper", reap) {
            report::error(Error::io(format!("cannot start a thread to reap process {pid}"), error));
        }
    }
}

fn watch(child: &Arc<Inbox>) -> Result<()> {
    let mut reaper = REAPER.lock();
    let event_loop = reaper.clone().map_or_else(Loop::new, Ok)?;
    Child::of(child.clone()).on(&event_loop).once(drop).map(Watcher::detach)?;
    if reaper.is_none() {
        let served = event_loop.clone();
        sys::thread::spawn("anyevent-reaper", move || serve(&served))?;
        *reaper = Some(event_loop);
    }
    Ok(())
}

fn serve(event_loop: &Loop) {
    loop {
        let healthy = event_loop.run().is_ok();
        let mut reaper = REAPER.lock();
        if !healthy || event_loop.watchers().is_empty() {
            return *reaper = None;
        }
    }
}
