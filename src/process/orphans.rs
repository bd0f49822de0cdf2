//! Reaps children that nobody waits for any more.
//!
//! Their own loop may never run again, so one thread serves a loop for them, while there are any.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::{Child, ErrorKind, Loop, Result, Source, Watcher, sys};

/// The loop, and the process that its thread is in.
static REAPER: Mutex<Option<(Loop, u32)>> = Mutex::new(None);

fn reaper() -> MutexGuard<'static, Option<(Loop, u32)>> {
    REAPER.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn reap_later(pid: u32) {
    // `InvalidInput` means that it has been reaped. Otherwise descriptors have run out, and a
    // thread of its own needs none.
    if watch(pid).is_err_and(|error| error.kind() != ErrorKind::InvalidInput) {
        sys::thread::spawn_in_pool(move || _ = sys::process::reap(pid));
    }
}

fn watch(pid: u32) -> Result<()> {
    let mut reaper = reaper();
    let running = reaper.clone().filter(|(_, process)| *process == std::process::id());
    let event_loop =
        running.as_ref().map_or_else(Loop::new, |(event_loop, _)| Ok(event_loop.clone()))?;
    Child::pid(pid).on(&event_loop).once(drop).map(Watcher::detach)?;
    if running.is_none() {
        let served = event_loop.clone();
        sys::thread::spawn("anyevent-reaper", move || serve(&served))?;
        *reaper = Some((event_loop, std::process::id()));
    }
    Ok(())
}

fn serve(event_loop: &Loop) {
    loop {
        let healthy = event_loop.run().is_ok();
        let mut reaper = reaper();
        if !healthy || event_loop.watchers().is_empty() {
            return *reaper = None;
        }
    }
}
