//! Turns the calls on a descriptor that does not block into polls.

use std::io;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use crate::error::{Error, ErrorKind, Result, Site};
use crate::fork::PerProcess;
use crate::source::following::Following;
use crate::source::{Io, Setup, Source, Timer};
use crate::sys::fd::RawFd;
use crate::sys::poller::WRITE;
use crate::wait::Budget;

pub(crate) struct Polled<T> {
    reading: Direction,
    writing: Direction,
    pub(super) io: Arc<T>,
    number: RawFd,
    pub(super) timeout: Option<Duration>,
    /// The one process that has the descriptor, if it is a job's.
    process: Option<PerProcess<()>>,
    site: Site,
}

#[derive(Default)]
struct Direction {
    /// Made when a call first has to wait, and kept, so that the next wait costs no system call.
    ready: Following<Io>,
    /// Runs while a call waits.
    silence: Following<Timer>,
    budget: Budget,
}

impl<T: Send + Sync + 'static> Polled<T> {
    #[track_caller]
    pub(crate) fn new(number: RawFd, io: T, process: Option<PerProcess<()>>) -> Self {
        let ((reading, writing), site) = (Default::default(), Location::caller());
        Self { reading, writing, io: Arc::new(io), number, timeout: None, process, site }
    }

    pub(super) fn set_timeout(&mut self, timeout: Option<Duration>) {
        (self.timeout, self.reading.silence.0, self.writing.silence.0) = (timeout, None, None);
    }

    /// Stops the watchers of writing. A poller must forget a pipe before that is closed.
    pub(super) fn stop_writing(&mut self) {
        self.writing = Direction::default();
    }

    pub(super) fn into_inner(self) -> T {
        let Self { reading, writing, mut io, .. } = self;
        drop((reading, writing));
        loop {
            match Arc::try_unwrap(io) {
                Ok(io) => return io,
                // A loop that is closing on another thread is about to let go.
                Err(shared) => io = shared,
            }
            std::thread::yield_now();
        }
    }

    /// Makes `call` once the descriptor is ready for it.
    pub(crate) fn poll_io(
        &mut self,
        cx: &mut Context<'_>,
        interest: u8,
        mut call: impl FnMut(&T) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let Self { reading, writing, io, timeout, number, process, site } = self;
        if let Some(process) = process {
            process.try_get("this command's pipe").map_err(|error| error.with_location(site))?;
        }
        let (this, other) = if interest == WRITE { (writing, reading) } else { (reading, writing) };
        ready!(this.budget.poll_proceed(cx));
        let result = loop {
            match call(io) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => this.budget.end_streak(),
                result => break result,
            }
            let source = || Io::by_number(*number, io.clone(), interest);
            let setup =
                || if process.is_some() { Setup::for_a_job(source()) } else { source().into() };
            if let Err(error) = ready!(this.poll_ready(cx, &setup, *timeout)) {
                (this.ready.0, this.silence.0) = (None, None);
                return Poll::Ready(Err(error.with_location(site).into()));
            }
        };
        this.budget.spend();
        this.silence.0 = None;
        if let (Some(silence), Some(timeout)) = (&other.silence.0, *timeout) {
            silence.watcher().touch(timeout);
        }
        Poll::Ready(result)
    }
}

impl Direction {
    fn poll_ready(
        &mut self,
        cx: &mut Context<'_>,
        source: &dyn Fn() -> Setup<Io>,
        timeout: Option<Duration>,
    ) -> Poll<Result<()>> {
        if self.ready.poll_renewing(cx, |_| source().keepalive(false))?.is_ready() {
            return Poll::Ready(Ok(()));
        }
        let Some(timeout) = timeout else { return Poll::Pending };
        let timer = |left: Option<_>| Timer::after(left.unwrap_or(timeout)).keepalive(false);
        ready!(self.silence.poll_renewing(cx, timer))?;
        let silent =
            Error::new(ErrorKind::TimedOut, format!("nothing was read or written for {timeout:?}"));
        Poll::Ready(Err(silent.with_remedy("check the peer, or raise `Handle::set_timeout`")))
    }
}
