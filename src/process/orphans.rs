//! Reaps children that nobody waits for any more.
//!
//! Their own loop may never run again, so the watchdog's does it.

use std::sync::Arc;

use crate::error::Result;
use crate::source::{Child, Source};
use crate::sys::children::Inbox;
use crate::threads::{pool, watchdog};
use crate::{report, sys};

pub(crate) fn reap_later(child: Arc<Inbox>) {
    let pid = child.pid();
    let is_running = child.next().is_ok() && child.exit().is_none();
    if is_running && watch(&child).is_err() {
        // Descriptors may have run out, and a thread that blocks needs none.
        let reap = move || _ = sys::process::await_exit(pid).and_then(|()| child.next());
        if let Err(error) = pool::spawn(Box::new(reap)) {
            report::error(error.with_context(&format!("cannot reap process {pid}")));
        }
    }
}

fn watch(child: &Arc<Inbox>) -> Result<()> {
    Child::of(child.clone()).on(&watchdog::event_loop()?).once(drop)?.detach();
    Ok(())
}
