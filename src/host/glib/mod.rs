//! The GLib host.

mod sleeper;
mod source;
mod task;

use std::any::Any;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use glib::MainContext;

use self::sleeper::GlibSleeper;
use crate::engine::Core;
use crate::error::Result;
use crate::host::{Driver, Host, Sleeper};

/// Drives a loop from a GLib main context, such as a GTK application's.
///
/// Events are served at GLib's default priority, and a loop that has only [`Idle`](crate::Idle) watchers
/// to fire waits for its default idle priority. However busy the loop is, it leaves every other iteration
/// to the context's other sources.
///
/// A callback may run a nested main loop, as a modal dialog does. Other watchers keep firing meanwhile.
/// The glib crate forbids that inside its own futures, and so in a callback that runs during a blocking
/// wait which one of them makes.
///
/// ```
/// use anyevent::{Loop, Source, Timer, host::Glib};
///
/// let context = glib::MainContext::new();
/// let hosted = Loop::with_host(Glib::new(context.clone()))?;
/// context.block_on(Timer::after(std::time::Duration::from_millis(1)).on(&hosted).into_future())?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug)]
pub struct Glib(MainContext);

impl Glib {
    /// The host for this context. The loop keeps the context alive.
    pub fn new(context: MainContext) -> Self {
        Self(context)
    }
}

impl Host for Glib {
    fn name(&self) -> &'static str {
        "glib"
    }

    fn sleeper(&self, poller: OwnedFd) -> Result<Box<dyn Sleeper>> {
        Ok(Box::new(GlibSleeper::new(self.0.clone(), poller)))
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        task::spawn(&self.0, driver);
        Ok(())
    }
}

/// If `host` is GLib and runs on this thread, a source serves the thread's `own` loop for as long as the
/// result lives. Its callbacks then run outside any glib future, where they may run a nested main loop.
pub(crate) fn serve_locals(
    host: &Arc<Box<dyn Host>>,
    own: &Arc<Core>,
) -> Result<Option<Box<dyn Any>>> {
    let Some(Glib(context)) = (&***host as &dyn Any).downcast_ref() else { return Ok(None) };
    if !context.is_owner() {
        return Ok(None);
    }
    let source = task::spawn(context, Driver::secondary(own.clone(), host.clone())?);
    Ok(source.map(|source| Box::new(scopeguard::guard(source, |it| it.destroy())) as _))
}
