//! The timeouts of reading and of writing, and the one that only calls back.
//!
//! Each has a timer while its direction waits for the peer, and starts afresh at a sign of life. For reading
//! that is a byte, or an *upload* that moves: a reply cannot come before the request has gone. A small
//! write is no sign, since the system takes that whether or not the peer lives.

use std::sync::Arc;
use std::task::Wake;
use std::time::Duration;

use super::driver::Driver;
use super::state::{Link, Phase, State};
use super::stream::Stream;
use crate::engine::{
    After, Core, First, Handler, Options, Trigger, Watcher, WatcherKind, WatcherRef,
};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::clock;

/// So many bytes are an upload, even if the stream has had room for them all.
const UPLOAD: usize = 4 << 10;
/// After a failed write, a stream that is polled gets this long to bring out what has already come.
/// That it is pending proves nothing, because its reactor may not have looked yet.
const LAST_BYTES: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Kind {
    Read,
    Write,
    /// For `on_silence`.
    Silence,
}

const KINDS: [Kind; 3] = [Kind::Read, Kind::Write, Kind::Silence];

#[derive(Default)]
pub(super) struct Timeouts {
    /// How many bytes the stream had taken when the read timeout began to count.
    sent_before: u64,
    /// An upload has been seen to move since then.
    has_moved: bool,
    /// The stream has refused the last write.
    is_full: bool,
    each: [Timeout; 3],
}

#[derive(Default)]
struct Timeout {
    /// The program's setting.
    length: Option<Duration>,
    timer: Option<Watcher>,
    /// What `timer` was last set to.
    counting: Duration,
    /// There has been a sign of life since then.
    is_stale: bool,
    has_expired: bool,
    /// How much the system held for the peer then, if an upload was under way.
    backlog: usize,
}

/// Timers to start afresh once the connection is unlocked.
#[derive(Default)]
pub(super) struct Restarts([Option<(WatcherRef, Duration)>; 3]);

impl Restarts {
    pub(super) fn apply(&mut self) {
        for (timer, length) in self.0.iter_mut().filter_map(Option::take) {
            timer.touch(length);
            timer.recycle();
        }
    }
}

impl Timeouts {
    fn of(&mut self, kind: Kind) -> &mut Timeout {
        &mut self.each[kind as usize]
    }

    pub(super) fn set(&mut self, kind: Kind, length: Option<Duration>) {
        self.of(kind).length = length;
    }

    pub(super) fn note_reading(&mut self) {
        self.of(Kind::Read).is_stale = true;
        self.of(Kind::Silence).is_stale = true;
    }

    pub(super) fn note_writing(&mut self) {
        if std::mem::take(&mut self.is_full) {
            self.of(Kind::Read).is_stale = true;
            self.of(Kind::Write).is_stale = true;
        }
    }

    pub(super) fn note_full(&mut self) {
        self.is_full = true;
    }

    pub(super) fn take_timers(&mut self) -> [Option<Watcher>; 3] {
        self.each.each_mut().map(|timeout| timeout.timer.take())
    }
}

impl State {
    fn has_uploaded(&self) -> bool {
        self.timeouts.has_moved || self.writing.sent - self.timeouts.sent_before >= UPLOAD as u64
    }

    /// Whether an upload has moved while a reply is being waited for, so that the read timeout must
    /// start afresh.
    pub(super) fn is_upload_news(&self) -> bool {
        self.has_uploaded()
            && !self.reading.queue.is_empty()
            && self.timeouts.each[Kind::Read as usize].timer.is_some()
    }

    /// How long this timeout is, if it is to count now.
    fn timeout(&self, kind: Kind) -> Option<Duration> {
        let length = self.timeouts.each[kind as usize].length;
        match kind {
            Kind::Read if self.writing.failure.is_some() && self.should_receive() => {
                Some(length.map_or(LAST_BYTES, |length| length.min(LAST_BYTES)))
            }
            Kind::Read => length.filter(|_| self.wants_bytes()),
            Kind::Silence => length.filter(|_| self.is_listening()),
            Kind::Write if !self.writing.is_busy || self.phase > Phase::Closing => None,
            // Nobody could end the wait of a `take_io` whose connection has been dropped.
            Kind::Write if self.taker.is_some() && self.handles == 0 => {
                length.or(Some(self.linger))
            }
            Kind::Write => length,
        }
    }

    fn backlog(&self) -> usize {
        self.stream.as_deref().and_then(Stream::backlog).unwrap_or(0)
    }

    /// For the end of a run: the timers that have had a sign of life.
    pub(super) fn take_restarts(&mut self) -> Restarts {
        let is_uploading = self.writing.is_busy || self.has_uploaded();
        let mut restarts = Restarts::default();
        for kind in KINDS {
            let timeout = self.timeouts.of(kind);
            let Some(timer) = timeout.timer.as_ref().filter(|_| timeout.is_stale) else { continue };
            restarts.0[kind as usize] = Some((timer.recycled_clone(), timeout.counting));
            let backlog = if is_uploading && kind != Kind::Silence { self.backlog() } else { 0 };
            if kind == Kind::Read {
                (self.timeouts.sent_before, self.timeouts.has_moved) = (self.writing.sent, false);
            }
            let timeout = self.timeouts.of(kind);
            (timeout.is_stale, timeout.has_expired, timeout.backlog) = (false, false, backlog);
        }
        restarts
    }
}

impl Driver<'_> {
    /// Starts and stops the timers, and acts on one that has expired.
    pub(super) fn check_timeouts(&mut self) -> bool {
        self.state.timeouts.of(Kind::Read).is_stale |= self.state.is_upload_news();
        for kind in KINDS {
            let length = self.state.timeout(kind);
            let timeout = self.state.timeouts.of(kind);
            if length != timeout.timer.as_ref().map(|_| timeout.counting) {
                self.replace_timer(kind, length);
                return true;
            } else if length.is_some() && timeout.has_expired && !timeout.is_stale {
                self.expire(kind);
                return true;
            }
        }
        false
    }

    fn replace_timer(&mut self, kind: Kind, length: Option<Duration>) {
        let (link, home, old) = (self.link, self.home, self.state.timeouts.of(kind).timer.take());
        let started = self.state.unlocked(|| {
            drop(old);
            length.map(|length| start_timer(link, home, kind, length)).transpose()
        });
        let timeout = self.state.timeouts.of(kind);
        (timeout.counting, timeout.is_stale) = (length.unwrap_or_default(), true);
        match started {
            Ok(timer) => timeout.timer = timer,
            Err(error) => self.fail_to_watch(error),
        }
    }

    #[cold]
    fn expire(&mut self, kind: Kind) {
        let (site, backlog, state) = (self.link.site, self.state.backlog(), &mut *self.state);
        let timeout = state.timeouts.of(kind);
        timeout.is_stale = true;
        let (has_moved, length) = (backlog < timeout.backlog, timeout.counting);
        let late = |done| {
            Error::new(ErrorKind::TimedOut, format!("nothing was {done} for {length:?}"))
                .with_remedy("check the peer, or raise the timeout")
                .with_location(site)
        };
        match (kind, state.writing.failure.clone()) {
            (Kind::Silence, _) => {
                self.call_standing(|state| &mut state.reading.on_silence, |it, link| it(link));
            }
            (_, Some(failure)) => state.input.end = Some(Err(failure)),
            // The system may hold megabytes, and a socket is writable again only when half have gone.
            _ if has_moved => state.timeouts.has_moved = true,
            (Kind::Read, _) => state.input.end = Some(Err(late("read"))),
            (Kind::Write, _) => state.fail_writes(late("written")),
        }
    }
}

fn start_timer(link: &Arc<Link>, home: &Arc<Core>, kind: Kind, delay: Duration) -> Result<Watcher> {
    let (site, link) = (link.site, Arc::downgrade(link));
    let handler = Handler::new(move |_| {
        if let Some(link) = link.upgrade() {
            link.lock().timeouts.of(kind).has_expired = true;
            // The stream gets one more try, in case the loop has not got round to its event.
            link.wake();
        }
        After::Delivered
    });
    let trigger = Trigger::Timer { first: First::After(clock::nanos(delay)), interval: 0 };
    let options = Options { keepalive: false, ..Options::JOB };
    Watcher::new(home.clone(), (WatcherKind::Timer, trigger), handler, options, site)
}
