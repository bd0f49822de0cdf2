//! A loop's turns, with a host's sleep between them.

use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};

use super::interface::{Host, Sleeper};
use crate::engine::{Core, Step};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::PerProcess;
use crate::sys::clock::{self, NEVER};

/// Runs a host's code, which panics where ours would return an error.
#[track_caller]
pub(super) fn ask<T>(host: &dyn Host, action: impl FnOnce() -> Result<T>) -> Result<T> {
    let site = Location::caller();
    let result = catch_unwind(AssertUnwindSafe(action)).unwrap_or_else(|payload| {
        Err(Error::panicked(&format!("the {} host", host.name()), payload))
    });
    result.map_err(|error| error.with_location(site))
}

/// Alternates between a loop's turns and a host's sleep.
pub(crate) struct HostedTurns {
    pub(super) core: Arc<Core>,
    pub(super) host: Arc<Box<dyn Host>>,
    /// Dropping it in a forked child would change the reactor that is shared with the parent.
    registration: PerProcess<Box<Registration>>,
    /// Its name among the loop's listeners: the address of the box.
    id: usize,
}

struct Registration {
    sleeper: Box<dyn Sleeper>,
    /// The poller that `sleeper` watches.
    renewals: u32,
    /// What its timer is set to.
    deadline: u64,
    /// Whether it was last left waiting for the descriptor.
    waiting: bool,
}

impl Registration {
    #[track_caller]
    fn new(core: &Core, host: &dyn Host) -> Result<Self> {
        // A duplicate, so that the host's registration stays valid whatever the loop does.
        let (sleeper, renewals) = ask(host, || {
            let (poller, renewals) = core.share_poller()?;
            Ok((host.sleeper(poller)?, renewals))
        })?;
        Ok(Self { sleeper, renewals, deadline: NEVER, waiting: false })
    }

    fn poll_readable(&mut self, cx: &mut Context<'_>) -> Result<bool> {
        match self.sleeper.poll_readable(cx) {
            Poll::Ready(Err(error)) => Err(Error::io("the host's reactor failed", error)),
            poll => Ok(poll.is_ready()),
        }
    }

    fn poll_deadline(&mut self, cx: &mut Context<'_>, deadline: u64) -> bool {
        // Busy servers put the deadline off at every turn. One needless turn is cheaper than setting the
        // host's timer for each.
        let later = deadline > self.deadline && deadline != NEVER;
        if deadline != self.deadline && !(later && self.deadline > clock::now()) {
            let instant = clock::to_instant(deadline);
            self.deadline = if instant.is_some() { deadline } else { NEVER };
            self.sleeper.set_deadline(instant);
        }
        let passed = self.deadline != NEVER && self.sleeper.poll_deadline(cx).is_ready();
        if passed {
            self.deadline = NEVER;
        }
        passed
    }
}

impl HostedTurns {
    #[track_caller]
    pub(crate) fn new(core: Arc<Core>, host: Arc<Box<dyn Host>>) -> Result<Self> {
        let registration = Box::new(Registration::new(&core, &**host)?);
        let id = std::ptr::from_ref(&*registration).addr();
        Ok(Self { core, host, registration: PerProcess::new(registration), id })
    }

    /// Whether this is a forked child, where the host is the parent's.
    pub(super) fn is_inherited(&self) -> bool {
        self.registration.get().is_none()
    }

    /// Takes one turn, and has the task woken for the next.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Result<()> {
        let Some(registration) = self.registration.get_mut() else {
            return Err(Error::new(ErrorKind::Unsupported, "a host does not survive a fork"));
        };
        // Consumed before the turn, so that whatever comes during it counts as new.
        if std::mem::take(&mut registration.waiting) {
            registration.poll_readable(cx)?;
        }
        let step = self.core.drive(self.id, cx.waker())?.0;
        let again = match step {
            Step::Again => true,
            Step::Standby => false,
            Step::Pause(deadline) => registration.poll_deadline(cx, deadline),
            Step::Sleep(deadline) | Step::Idle(deadline) => {
                if registration.renewals != self.core.renewals() {
                    **registration = Registration::new(&self.core, &**self.host)?;
                }
                registration.waiting = !registration.poll_readable(cx)?;
                !registration.waiting || registration.poll_deadline(cx, deadline)
            }
        };
        if again {
            cx.waker().wake_by_ref();
        } else if let Step::Idle(_) = step {
            registration.sleeper.wake_when_idle(cx);
        }
        Ok(())
    }
}

impl Drop for HostedTurns {
    fn drop(&mut self) {
        self.core.unlisten(self.id);
    }
}
