//! Watchers that the turn itself fires.

use super::event::Kind;
use super::setup::source;
use crate::engine::{Fired, Trigger, WatcherKind};
use crate::error::Result;

macro_rules! phase {
    ($(#[$docs:meta])* $name:ident) => {
        $(#[$docs])*
        #[derive(Clone, Copy, Debug, Default)]
        #[must_use = "a source does nothing until it is watched or awaited"]
        pub struct $name(());

        impl $name {
            /// The source.
            pub fn new() -> Self {
                Self(())
            }
        }

        #[allow(private_interfaces)]
        impl Kind for $name {
            type Data = ();
            const KIND: WatcherKind = WatcherKind::$name;

            fn trigger(self) -> Result<Trigger> {
                Ok(Trigger::Phase)
            }

            fn interpret(_: &Fired) -> Result<Option<()>> {
                Ok(Some(()))
            }
        }

        source!($name);
    };
}

phase! {
    /// Fires in each turn that has no event of its priority or higher. While it is active the loop
    /// does not sleep, so it takes a whole core.
    ///
    /// ```
    /// use anyevent::{Idle, Source};
    ///
    /// Idle::new().wait()?; // until there is nothing else to do
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "ev_idle", alias = "AE::idle")]
    Idle
}

phase! {
    /// Fires before each poll. The watchers that it starts or stops count for that poll.
    ///
    /// ```
    /// use anyevent::{Prepare, Source, Timer};
    /// use std::io::Write;
    ///
    /// let _flush_before_sleeping = Prepare::new().watch(|_| _ = std::io::stdout().flush())?;
    /// Timer::after(std::time::Duration::from_millis(1)).wait()?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "ev_prepare")]
    Prepare
}

phase! {
    /// Fires after each poll, before the other events of its priority. As a callback it does not
    /// keep the loop from sleeping.
    ///
    /// ```
    /// use anyevent::{Check, Source, Timer};
    ///
    /// let _first_of_all = Check::new().priority(2).watch(|_| println!("awake"))?;
    /// Timer::after(std::time::Duration::from_millis(1)).wait()?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "ev_check")]
    Check
}

#[cfg(unix)]
phase! {
    /// Fires in the child after a `fork`, first in its next turn.
    ///
    /// A loop notices the fork by itself, and rebuilds its kernel state; the parent is unharmed. A
    /// host's threads and reactor do not survive a fork, so in the child every loop runs as a native
    /// one, and the host must not be used. Commands and other jobs stay with the parent.
    ///
    /// ```
    /// use anyevent::{Fork, Source};
    ///
    /// let _reseed = Fork::new().keepalive(false).watch(|_| println!("now {}", std::process::id()))?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "ev_fork", alias = "loop_fork")]
    Fork
}
