//! A wait that suspends its fiber.

use std::task::{Context, Waker};

use super::coroutine::{self, Link};
use crate::engine::{After, First, Handler, Options, Trigger, Watcher, WatcherKind};
use crate::error::{ErrorKind, Result};
use crate::host;
use crate::sys::clock::NEVER;
use crate::wait::block::stall::Patience;
use crate::wait::fallback::Fallback;
use crate::wait::frame::{Frame, PollFn, Timeout};

/// Ends a suspended wait's time. No thread sleeps for such a wait, so a loop must.
struct Timer {
    watcher: Watcher,
    waker: Waker,
    fallback: Fallback,
}

impl Frame {
    pub(in crate::wait) fn wait_in_fiber(&self, poll: PollFn<'_>) -> Result<()> {
        // A dropped fiber cannot be suspended, but a call on a helper needs no executor.
        if let Some(deadline) = self.is_on_helper().then(coroutine::clean_up_deadline).flatten() {
            return self
                .block(poll, Some(Patience { deadline, error: coroutine::outlasted_clean_up }));
        }
        let waited = coroutine::with_current(|link| self.suspend_in(link, poll));
        waited.expect("the scope says that a fiber is running")
    }

    fn suspend_in(&self, link: &Link, poll: PollFn<'_>) -> Result<()> {
        let (mut timer, mut fallback) = (None, Fallback::default());
        #[cfg(feature = "tokio")]
        let mut stand_ins = None;
        loop {
            let (waker, suspensions) = (link.waker(), link.suspensions());
            let mut cx = Context::from_waker(&waker);
            if poll(&mut cx).is_ready() {
                return Ok(());
            }
            if let Some(timeout) = self.timeout.filter(|timeout| timeout.deadline != NEVER) {
                self.keep_time(&mut timer, timeout, &cx)?;
            }
            #[cfg(feature = "tokio")]
            if stand_ins.is_none() {
                stand_ins = Some(link.stand_ins(self.site)?);
            }
            // Whatever the future is, a wait keeps this thread's watchers firing.
            fallback
                .serve(&cx, self.only.as_ref())
                .map_err(|error| error.with_location(self.site))?;
            // A wait inside the future may have used up a wake that was meant for this one.
            if link.suspensions() == suspensions && !link.suspend() {
                return Err(self.error(ErrorKind::Cancelled, "the fiber was dropped"));
            }
        }
    }

    fn keep_time(
        &self,
        timer: &mut Option<Timer>,
        timeout: Timeout,
        cx: &Context<'_>,
    ) -> Result<()> {
        if let Some(old) = timer.as_ref().filter(|old| !old.watcher.is_active()) {
            let closed = old.watcher.core().closed().map(|closed| closed.with_location(self.site));
            return Err(closed.unwrap_or_else(|| self.timed_out(timeout)));
        }
        let timer = match timer.take().filter(|old| old.waker.will_wake(cx.waker())) {
            Some(old) => timer.insert(old),
            None => timer.insert(self.start_timer(timeout.deadline, cx.waker())?),
        };
        let served = timer.fallback.serve(cx, Some(timer.watcher.core()));
        served.map_err(|error| error.with_location(self.site))
    }

    fn start_timer(&self, deadline: u64, waker: &Waker) -> Result<Timer> {
        // The callback is dropped both when it has fired and when its loop closes.
        let wakes = scopeguard::guard(waker.clone(), Waker::wake);
        let handler = Handler::new(move |_| {
            let _ = &wakes;
            After::Spent
        });
        let trigger =
            (WatcherKind::Timer, Trigger::Timer { first: First::At(deadline), interval: 0 });
        let core = host::current().map_err(|error| error.with_location(self.site))?;
        let watcher = Watcher::new(core, trigger, handler, Options::INTERNAL, self.site)?;
        Ok(Timer { watcher, waker: waker.clone(), fallback: Fallback::default() })
    }
}
