//! Lets code on another loop wait for a connection's callbacks.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::state::Link;
use crate::bridge::start_boxed;
use crate::engine::{Core, Options, UNSERVED_AFTER, Watcher};
use crate::error::Result;
use crate::host;
use crate::source::following::sleep;
use crate::wait::Fallback;

impl Link {
    /// For a callback that is given on another loop. While the result lives, that loop serves the
    /// connection's if nobody else does. A queued read also keeps it running.
    pub(super) fn serve_from_here(self: &Arc<Self>, is_read: bool) -> Option<Watcher> {
        let home = self.home();
        host::current().ok().filter(|current| !Arc::ptr_eq(current, &home))?;
        let (link, mut fallback, mut pause) =
            (Arc::downgrade(self), Fallback::default(), sleep(UNSERVED_AFTER));
        let mut serve = move |cx: &mut Context<'_>| -> Result<()> {
            let Some(link) = link.upgrade() else { return Ok(()) };
            let home = link.lock().home.clone();
            fallback.serve(cx, Some(&home))?;
            while is_read && home.is_pinned_elsewhere() && Pin::new(&mut pause).poll(cx)?.is_ready()
            {
                pause = sleep(UNSERVED_AFTER);
                if link.leave_if_unserved(&home)? {
                    break;
                }
            }
            Ok(())
        };
        let serving = poll_fn(move |cx| match serve(cx) {
            Ok(()) => Poll::Pending,
            Err(error) => {
                host::report(error);
                Poll::Ready(())
            }
        });
        start_boxed(Options { keepalive: is_read, ..Options::INTERNAL }, Box::pin(serving))
    }

    /// Moves to the current loop, and returns whether it has. `on_read` and `on_end` keep it where it is.
    fn leave_if_unserved(self: &Arc<Self>, home: &Arc<Core>) -> Result<bool> {
        let mut current = host::current()?;
        let is_unserved = home.is_unserved() || home.has_ended();
        let Some(_owner) = is_unserved.then(|| home.acquire_if_free(None)).flatten() else {
            return Ok(false);
        };
        let mut state = self.lock();
        if state.reading.has_listener() || !Arc::ptr_eq(&state.home, home) {
            return Ok(false);
        }
        self.swap_home(&mut state, &mut current);
        self.stop_drivers(state);
        self.schedule();
        Ok(true)
    }
}
