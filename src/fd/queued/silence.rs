//! The timeout of one direction.

use std::task::{Context, Poll};
use std::time::Duration;

use crate::source::following::Following;
use crate::{Error, ErrorKind, Setup, Source, Timer};

/// Runs while a read or a write waits for the peer.
#[derive(Default)]
pub(super) struct Silence {
    timer: Following<Timer>,
    length: Duration,
    /// Bytes have come, so it must count afresh from the next wait.
    pub(super) is_stale: bool,
}

impl Silence {
    pub(super) fn stop(&mut self) {
        self.timer.0 = None;
    }

    /// Returns the error, once nothing has been `done` for `length`.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        length: Option<Duration>,
        done: &str,
    ) -> Option<Error> {
        let Some(length) = length else {
            self.stop();
            return None;
        };
        let is_stale = std::mem::take(&mut self.is_stale) || self.length != length;
        self.timer.0.take_if(|timer| is_stale && timer.watcher().reset(length).is_err());
        self.length = length;
        let timer = |left: Option<_>| {
            Setup::for_a_job(Timer::after(left.unwrap_or(length)).keepalive(false))
        };
        let Poll::Ready(fired) = self.timer.poll(cx, timer) else { return None };
        self.stop();
        let late = Error::new(ErrorKind::TimedOut, format!("nothing was {done} for {length:?}"));
        fired.err().or(Some(late.with_remedy("check the peer, or raise the timeout")))
    }
}
