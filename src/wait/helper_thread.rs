//! The helper of a build without tokio: a native loop, and a thread that serves it for good.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;

use super::enter::UserCode;
use super::options::Wait;
use crate::engine::{Core, Loop};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::Global;
use crate::host::HelperRuntime;

static SHARED: Global<Option<Arc<Core>>> = Global::per_process();

impl HelperRuntime {
    /// The process's helper, which starts on first use.
    pub(super) fn shared() -> Result<Self> {
        Ok(Self { core: shared_loop()?, named: false })
    }
}

fn shared_loop() -> Result<Arc<Core>> {
    let mut shared = SHARED.lock();
    if let Some(core) = shared.as_ref().filter(|core| core.is_driven()) {
        return Ok(core.clone());
    }
    let event_loop = Loop::with_own_thread()?;
    let core = event_loop.core().clone();
    let started = crate::sys::thread::spawn("anyevent-helper", move || {
        let closed = Error::new(ErrorKind::Closed, "the helper's loop has failed");
        let cause = serve(&event_loop).err();
        event_loop.core().close(cause.into_iter().fold(closed, Error::with_source));
    });
    started.map_err(|error| Error::io("cannot start the helper's thread", error))?;
    *shared = Some(core.clone());
    Ok(core)
}

/// Unlike `Loop::run`, it goes on when the loop is empty, and `break_run` does not end it.
fn serve(event_loop: &Loop) -> Result<()> {
    let _current = event_loop.enter();
    let (frame, cancel) = Wait::new().open(UserCode::None)?;
    frame.finish(pin!(pending()), pin!(cancel))
}
