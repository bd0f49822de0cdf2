//! The task that serves a loop from a host's reactor.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;

use super::interface::Host;
use super::tokio::Scheduler;
use super::turns::{HostedTurns, ask};
use crate::engine::locals::{self, LocalServer};
use crate::engine::{Attachment, Core, Loop};
use crate::error::{Error, ErrorKind, Result};
use crate::report;
use crate::sys::library::keep_loaded;

pub(crate) fn host_of(core: &Core) -> Option<Arc<Box<dyn Host>>> {
    core.host()
}

/// Serves one loop, one turn at each poll, whenever no blocked thread does. It ends when the loop's
/// last [`Loop`] and last watcher are gone. See [`Host`] for an example.
///
/// # Cancel safety
///
/// It is not cancel safe: dropping it closes its loop. A host that races it against something else must
/// await a `&mut` of it.
#[must_use = "dropping the driver closes its loop"]
pub struct Driver {
    /// Empty once it has closed the loop.
    turns: Option<HostedTurns>,
    /// The own loops of the threads on which its callbacks have started local watchers.
    locals: Vec<(Arc<Attachment>, HostedTurns)>,
    /// It serves a loop for a while only, so dropping it closes nothing.
    is_secondary: bool,
}

/// For the GLib host, whose callbacks may re-enter it.
#[cfg(all(unix, feature = "glib"))]
impl Driver {
    pub(super) fn secondary(core: Arc<Core>, host: Arc<Box<dyn Host>>) -> Result<Self> {
        Ok(Self {
            turns: Some(HostedTurns::new(core, host)?),
            locals: Vec::new(),
            is_secondary: true,
        })
    }

    pub(super) fn turns(&self) -> Option<&HostedTurns> {
        self.turns.as_ref()
    }
}

impl Driver {
    fn close(&mut self, cause: Option<Error>) {
        // After a fork the loop lives on, served by the child's waits.
        if let Some(turns) = self.turns.take().filter(|turns| !turns.is_inherited()) {
            let text = format!("the loop is closed: its {} host has shut down", turns.host.name());
            let closed = Error::new(ErrorKind::Closed, text);
            turns.core.close(cause.into_iter().fold(closed, Error::with_source));
        }
        self.locals.clear();
    }

    fn take_turns(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(turns) = &mut self.turns else { return Poll::Ready(()) };
        let server = LocalServer::new(&turns.core);
        // A secondary driver may run inside a callback of the driver that has this thread's local watchers.
        let takes_locals = self.is_secondary && self.locals.is_empty();
        let attached = if takes_locals { locals::attach_if_used(&turns.core) } else { Ok(()) };
        let mut result = attached.and_then(|()| turns.poll(cx));
        if let Some(new) = locals::attachment_to(&turns.core)
            && !self.locals.iter().any(|(known, _)| Arc::ptr_eq(&known.own, &new.own))
            && !new.is_done()
        {
            match HostedTurns::new(new.own.clone(), turns.host.clone()) {
                Ok(own) => self.locals.push((new, own)),
                Err(error) => turns
                    .core
                    .report(error.with_context("cannot serve a callback's local watchers")),
            }
        }
        drop(server);
        for (_, own) in &mut self.locals {
            result = result.and_then(|()| own.poll(cx));
        }
        self.locals.retain(|(attachment, _)| !attachment.is_done());
        if result.is_ok() && !turns.core.is_finished() {
            return Poll::Pending;
        }
        self.close(result.err());
        Poll::Ready(())
    }

    fn has_locals_here(&self) -> bool {
        self.locals.iter().any(|(attachment, _)| !attachment.own.is_pinned_elsewhere())
    }

    /// A tokio worker's task may be polled on another thread next. So it gives the worker away, and
    /// stays on this thread until the local watchers are done or the runtime shuts down.
    #[cold]
    fn stay(&mut self, scheduler: &Scheduler) -> bool {
        let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
        // The runtime cannot drop a task that is being polled, and waits for it.
        let has_shut_down = Arc::new(AtomicBool::new(false));
        let notice = scopeguard::guard((has_shut_down.clone(), waker.clone()), |(flag, waker)| {
            flag.store(true, Ordering::Release);
            waker.wake();
        });
        let _kept = scheduler.keep(notice);
        scheduler.hand_off(&mut || {
            while self.take_turns(&mut Context::from_waker(&waker)).is_pending()
                && self.has_locals_here()
                && !has_shut_down.load(Ordering::Acquire)
            {
                std::thread::park();
            }
        })
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Future for Driver {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let poll = self.take_turns(cx);
        if self.has_locals_here()
            && let Some(scheduler) = Scheduler::current().filter(|scheduler| scheduler.is_worker)
            && self.stay(&scheduler)
        {
            cx.waker().wake_by_ref();
        }
        poll
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if !self.is_secondary {
            self.close(None);
        }
    }
}

impl fmt::Debug for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Driver").field(&self.turns.as_ref().map(|turns| turns.host.name())).finish()
    }
}

impl Loop {
    /// Makes a loop that `host` drives. See [`Host`] for an example.
    #[track_caller]
    pub fn with_host(host: impl Host) -> Result<Self> {
        // The host may start threads.
        keep_loaded();
        let runtime = super::tokio::runtime_of(&host);
        let host: Arc<Box<dyn Host>> = Arc::new(Box::new(host));
        let event_loop = Self::hosted(host.name(), host.clone(), runtime)?;
        let turns = HostedTurns::new(event_loop.core().clone(), host.clone())?;
        let driver = Driver { turns: Some(turns), locals: Vec::new(), is_secondary: false };
        ask(&**host, || host.spawn(driver))?;
        if let Some(closed) = event_loop.core().closed() {
            return Err(closed.with_location(Location::caller()));
        }
        report::info(format_args!("a loop starts on the {} host", host.name()));
        Ok(event_loop)
    }
}
