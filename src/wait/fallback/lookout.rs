//! The watcher, on the watchdog's loop, that sleeps for one other loop.

use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{
    After, Armed, Core, Fired, Handler, NestedPoller, Options, Recipe, Trigger, Watcher,
    WatcherKind, WatcherRef, ready,
};
use crate::error::Result;
use crate::sys::clock::{self, NOW};
use crate::threads::watchdog;

/// How often a loop counts as readable while its poller cannot be watched, as for want of a descriptor.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// When the watcher fires next, unless it is asked to recheck sooner.
pub(super) struct Sleep {
    /// A real time.
    pub(super) until: u64,
    /// Whether it also fires when the other loop's poller is readable.
    pub(super) listens: bool,
}

/// Has the watchdog call `look` now, and again after each sleep that it returns, until that is `None`.
/// `look` is told whether the poller of `watched` may be readable.
pub(super) fn start(
    watched: Arc<Core>,
    mut look: impl FnMut(bool) -> Option<Sleep> + Send + 'static,
) -> Result<WatcherRef> {
    let mut lookout = Lookout { watched, poller: None, is_blind: false };
    let handler = Handler::new(move |fired| {
        let Some(sleep) = look(lookout.is_blind || fired.ready & ready::READ != 0) else {
            return After::Spent;
        };
        lookout.is_blind = lookout.arm(fired, &sleep).is_err();
        if lookout.is_blind {
            let until = sleep.until.min(clock::after(POLL_INTERVAL));
            let armed = lookout.arm(fired, &Sleep { until, listens: false });
            armed.unwrap_or_else(|error| fired.core.report(error));
        }
        After::Delivered
    });
    let event_loop = watchdog::event_loop()?;
    let trigger = (WatcherKind::Embed, Trigger::Compound(Arc::new(AtOnce)));
    let options = Options { per_process: true, ..Options::INTERNAL };
    Watcher::new(event_loop.core().clone(), trigger, handler, options, Location::caller())
        .map(Watcher::into_detached)
}

struct Lookout {
    watched: Arc<Core>,
    /// Opened when it is first needed.
    poller: Option<NestedPoller>,
    /// The last attempt to watch the poller has failed.
    is_blind: bool,
}

impl Lookout {
    fn arm(&mut self, fired: &Fired, sleep: &Sleep) -> Result<()> {
        let Some(live) = fired.live::<AtOnce>() else { return Ok(()) };
        let poller = match &self.poller {
            _ if !sleep.listens => None,
            Some(old) => Some(old.renewed(&self.watched)?),
            None => Some(NestedPoller::new(&self.watched)?),
        };
        let parts = NestedPoller::parts(poller.as_ref(), sleep.until, fired.core);
        let armed = fired.watcher().rearm(live, parts);
        self.poller = poller.or(self.poller.take());
        armed
    }
}

/// A trigger that fires as it starts, and afterwards as its callback arms it.
struct AtOnce;

impl Recipe for AtOnce {
    fn arm(&self, watcher: &WatcherRef) -> Result<Armed> {
        Ok(Armed { live: Arc::new(Self), parts: NestedPoller::parts(None, NOW, watcher.core()) })
    }
}
