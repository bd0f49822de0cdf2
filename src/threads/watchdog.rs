//! The crate's one private loop, and the thread that serves it.
//!
//! Its watchers look after other loops that may go unserved, and reap children that nobody waits for.
//! They never block, and never run the program's callbacks, so none can hold up another.

use std::sync::Arc;

use crate::engine::{Core, Loop};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::Global;
use crate::sync::AtomicBool;
use crate::sys::clock::NEVER;
use crate::sys::library::keep_loaded;
use crate::{report, sys};

/// The loop, for as long as its thread runs.
static RUNNING: Global<Option<Arc<Core>>> = Global::per_process();

/// The private loop. Its thread starts if need be, and runs until this handle and every watcher are gone.
pub(crate) fn event_loop() -> Result<Loop> {
    // This takes the loader's lock, which must not happen under ours.
    keep_loaded();
    let mut running = RUNNING.lock();
    if let Some(core) = &*running {
        return Ok(Loop::from_core(core.clone()));
    }
    let event_loop = Loop::with_own_thread()?;
    let core = event_loop.core().clone();
    sys::thread::spawn("anyevent-watch", move || run(&core))
        .map_err(|error| Error::io("cannot start the thread that watches loops", error))?;
    *running = Some(event_loop.core().clone());
    Ok(event_loop)
}

fn run(core: &Arc<Core>) {
    if let Err(error) = serve(core) {
        RUNNING.lock().take();
        let closed = Error::new(ErrorKind::Closed, "the thread that watches loops has failed");
        let closed = closed.with_source(error);
        report::error(&closed);
        core.close(closed);
    }
}

fn serve(core: &Arc<Core>) -> Result<()> {
    let owner = core.acquire()?;
    // Handles are made under this lock, so a loop that is finished under it stays so.
    while !core.is_finished() || RUNNING.lock().take_if(|core| core.is_finished()).is_none() {
        owner.turn(NEVER, &AtomicBool::new(false))?;
    }
    Ok(())
}
