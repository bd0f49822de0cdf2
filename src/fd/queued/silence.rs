//! The timeout of one direction.

use std::sync::Arc;
use std::task::Wake;
use std::time::Duration;

use super::state::Link;
use crate::engine::{After, Core, First, Handler, Options, Trigger, Watcher, WatcherKind};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::clock;

/// Runs while a read or a write waits for the peer.
#[derive(Default)]
pub(super) struct Silence {
    timer: Option<Watcher>,
    length: Duration,
    /// Bytes have come, so it must count afresh from the next wait.
    pub(super) is_stale: bool,
}

impl Silence {
    #[inline]
    pub(super) fn stop(&mut self) {
        self.timer = None;
    }

    /// Fails once nothing has been `done` for `length`, and has the connection run then.
    pub(super) fn check(
        &mut self,
        link: &Arc<Link>,
        home: &Arc<Core>,
        length: Option<Duration>,
        done: &str,
    ) -> Result<()> {
        let Some(length) = length else {
            self.stop();
            return Ok(());
        };
        let is_stale = std::mem::take(&mut self.is_stale) || self.length != length;
        self.length = length;
        let mut left = length;
        match &self.timer {
            Some(timer) if !Arc::ptr_eq(timer.core(), home) => {
                left = timer.remaining().filter(|_| !is_stale).unwrap_or(length);
            }
            Some(timer) if is_stale => return timer.reset(length),
            Some(timer) if timer.is_active() => return Ok(()),
            // Otherwise it has gone with its loop, and has not fired.
            Some(timer) if timer.kind().is_some() => {
                self.stop();
                let late =
                    Error::new(ErrorKind::TimedOut, format!("nothing was {done} for {length:?}"));
                return Err(late.with_remedy("check the peer, or raise the timeout"));
            }
            _ => {}
        }
        self.timer = Some(start(link, home, left)?);
        Ok(())
    }
}

fn start(link: &Arc<Link>, home: &Arc<Core>, delay: Duration) -> Result<Watcher> {
    let (site, link) = (link.site, Arc::downgrade(link));
    let handler = Handler::new(move |_| {
        link.upgrade().into_iter().for_each(Wake::wake);
        After::Delivered
    });
    let trigger = Trigger::Timer { first: First::After(clock::nanos(delay)), interval: 0 };
    let options = Options { keepalive: false, ..Options::JOB };
    Watcher::new(home.clone(), (WatcherKind::Timer, trigger), handler, options, site)
}
