//! A view of a loop's live watchers.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::state::{Core, State, WatcherKind, flag};
use crate::error::Site;
use crate::sys::clock::NEVER;

/// How many watchers an error message names.
const BRIEF: usize = 5;

/// One watcher at one moment, from [`Loop::watchers`](crate::Loop::watchers).
///
/// ```
/// use anyevent::{Loop, Source, Timer, WatcherKind};
/// use std::time::Duration;
///
/// let _timer = Timer::after(Duration::from_secs(60)).watch(|_| {})?;
/// let info = &Loop::current()?.watchers()[0];
/// assert_eq!(info.kind(), WatcherKind::Timer);
/// assert!(info.is_active() && info.is_keepalive() && !info.is_pending() && !info.is_running());
/// assert_eq!((info.priority(), info.location().file()), (0, file!()));
/// assert!(info.remaining() <= Some(Duration::from_secs(60)));
/// println!("{info}"); // Timer (active, due in 60.0s) from src/main.rs:4
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug)]
pub struct WatcherInfo {
    kind: WatcherKind,
    flags: u16,
    priority: i8,
    remaining: Option<Duration>,
    site: Site,
}

impl WatcherInfo {
    /// What it waits for.
    pub fn kind(&self) -> WatcherKind {
        self.kind
    }

    /// Whether it was started and has not stopped.
    pub fn is_active(&self) -> bool {
        self.flags & flag::ACTIVE != 0
    }

    /// Whether it has an event that its callback has not got yet.
    pub fn is_pending(&self) -> bool {
        self.flags & (flag::PENDING | flag::DEFERRED) != 0
    }

    /// Whether its callback is running.
    pub fn is_running(&self) -> bool {
        self.flags & flag::RUNNING != 0
    }

    /// Whether it keeps [`Loop::run`](crate::Loop::run) running while it is active.
    pub fn is_keepalive(&self) -> bool {
        self.flags & flag::KEEPALIVE != 0
    }

    /// Its priority, from -2 to 2.
    pub fn priority(&self) -> i32 {
        self.priority.into()
    }

    /// The time to its deadline, if it is active and has one.
    pub fn remaining(&self) -> Option<Duration> {
        self.remaining
    }

    /// The file and line that made it.
    pub fn location(&self) -> &'static Location<'static> {
        self.site
    }
}

impl fmt::Display for WatcherInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let states = [
            (self.is_running(), "running"),
            (self.is_pending(), "pending"),
            (self.is_active(), "active"),
        ];
        let state = states.iter().find(|(holds, _)| *holds).map_or("stopped", |(_, name)| name);
        write!(f, "{:?} ({state}", self.kind)?;
        match self.remaining {
            Some(Duration::MAX) => f.write_str(", never due")?,
            Some(remaining) => write!(f, ", due in {remaining:.1?}")?,
            None => {}
        }
        write!(f, ") from {}:{}", self.site.file(), self.site.line())
    }
}

impl State {
    pub(super) fn remaining(&self, index: u32) -> Option<Duration> {
        Some(match self.deadline_of(index)? {
            NEVER => Duration::MAX,
            deadline => Duration::from_nanos(deadline.saturating_sub(self.clock.now())),
        })
    }

    pub(in crate::engine) fn inspect(&self) -> impl Iterator<Item = WatcherInfo> {
        let visible = self.slots.watchers().filter(|(_, slot)| !slot.has(flag::HIDDEN));
        visible.map(|(index, slot)| WatcherInfo {
            kind: slot.kind,
            flags: slot.flags,
            priority: slot.priority,
            remaining: self.remaining(index),
            site: self.sites.get(slot.site),
        })
    }
}

/// The first few watchers of these loops, for an error message.
pub(crate) fn summarize(loops: &[Arc<Core>]) -> String {
    let (mut text, mut count) = (String::new(), 0);
    for core in loops {
        for watcher in core.lock().inspect() {
            if count == BRIEF {
                return text + ", and more (see `Loop::watchers`)";
            }
            text += if count == 0 { "" } else { ", " };
            text += &watcher.to_string();
            count += 1;
        }
    }
    if count == 0 { "none".into() } else { text }
}
