//! Sends what a closed connection still has queued, and keeps its socket open until the peer has that.
//!
//! A TCP socket answers with a reset if it is closed with unread bytes, or if more come afterwards. That
//! destroys what is still on its way to the peer. So whatever comes is read and dropped. If anything is
//! at risk, the sending side is shut down, and the socket is closed only when the peer ends too, or has
//! gone quiet and has everything.

use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::input::{CHUNK, Chunk};
use super::state::{Link, State};
use super::stream::{Shutdown, Stream};
use crate::bridge::{Sender, start_boxed};
use crate::engine::thread::{self, How};
use crate::engine::{Core, Options};
use crate::error::{Error, ErrorKind, Result};
use crate::source::following::within;
use crate::sys::clock::{self, NEVER};
use crate::threads::pool;
use crate::wait::{Helper, RuntimeGuard};

/// How many calls are made in one poll, in each direction.
const BUDGET: usize = 64;
/// A peer that has sent nothing for this long has gone quiet.
const QUIET: Duration = Duration::from_secs(2);
/// How often a thread that has no poller tries the stream.
const RETRY: Duration = Duration::from_millis(5);

pub(super) struct Linger {
    stream: Stream,
    queued: Vec<u8>,
    wants_shutdown: bool,
    /// How many bytes the connection has written in all.
    total: u64,
    /// The peer may not have read the last write, and may go on sending until it has.
    is_unanswered: bool,
    is_reading: bool,
    has_heard: bool,
    limit: Duration,
    deadline: u64,
    /// When the peer will have gone quiet. It is `NEVER` until all has been sent.
    quiet_at: u64,
    /// What a `flush` is to get, and what `Loop::run` waits for. The socket may stay open beyond it.
    result: Option<Result<()>>,
}

impl Linger {
    /// Takes the bytes that `state` has queued.
    pub(super) fn new(stream: Stream, state: &mut State) -> Self {
        Self {
            stream,
            queued: std::mem::take(&mut state.writing.queued),
            wants_shutdown: state.writing.wants_shutdown,
            total: state.writing.sent + state.writing.unsent as u64,
            is_unanswered: state.writing.is_unanswered,
            is_reading: !matches!(state.input.end, Some(Ok(()))),
            has_heard: false,
            limit: state.linger,
            deadline: clock::after(state.linger),
            quiet_at: NEVER,
            result: None,
        }
    }

    pub(super) fn take_result(&mut self) -> Option<Result<()>> {
        self.result.take()
    }

    /// It is ready when the stream can be dropped. It must also be polled when its time is up.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.discard_input(cx);
        let now = clock::now();
        if self.quiet_at == NEVER {
            let sent = match self.poll_sent(cx, !self.stream.is_plain()) {
                Poll::Pending if now < self.deadline => return Poll::Pending,
                Poll::Pending => Err(self.late()),
                Poll::Ready(sent) => sent,
            };
            let is_at_risk = self.has_heard
                || (self.is_unanswered && self.stream.is_tcp)
                || self.stream.is_delivered() != Some(true);
            if sent.is_err() || !self.is_reading || self.total == 0 || !is_at_risk {
                // A shutdown that the program has not asked for may fail.
                self.result = Some(if self.stream.has_work() { sent } else { Ok(()) });
                return Poll::Ready(());
            }
            self.result = (!std::mem::take(&mut self.has_heard)).then_some(Ok(()));
            self.quiet_at = clock::after(QUIET);
        }
        // The peer is told of the end, or it might never end its own side.
        let _ = self.poll_sent(cx, true);
        let mut is_over = !self.is_reading || now >= self.deadline;
        if is_over || now >= self.quiet_at {
            // Where the system does not say, only what fits any peer's buffer counts as delivered.
            let is_delivered = self.stream.is_delivered().unwrap_or(self.total <= CHUNK as u64);
            is_over |= !std::mem::take(&mut self.has_heard) && is_delivered;
            (self.result, self.quiet_at) = (Some(Ok(())), clock::after(QUIET));
        }
        if is_over { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Sends the rest, and then shuts the stream down if the program or the caller wants that.
    fn poll_sent(&mut self, cx: &mut Context<'_>, shuts_down: bool) -> Poll<Result<()>> {
        let stream = &mut self.stream;
        for _ in 0..BUDGET {
            stream.refill(&mut self.queued, self.wants_shutdown);
            if shuts_down && self.queued.is_empty() && !self.wants_shutdown {
                stream.shutdown = stream.shutdown.max(Shutdown::Optional);
            }
            if !stream.has_work() && stream.shutdown != Shutdown::Optional {
                return Poll::Ready(Ok(()));
            }
            ready!(stream.poll_send(cx))?;
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn discard_input(&mut self, cx: &mut Context<'_>) {
        let mut chunk = Chunk::take();
        for _ in 0..BUDGET {
            match self.is_reading.then(|| self.stream.poll_read(cx, chunk.room())) {
                None | Some(Poll::Pending) => return,
                Some(Poll::Ready(Ok(0) | Err(_))) => self.is_reading = false,
                Some(Poll::Ready(Ok(_))) => self.has_heard = true,
            }
        }
        cx.waker().wake_by_ref();
    }

    fn late(&self) -> Error {
        let (unsent, limit) = (self.stream.unsent() + self.queued.len(), self.limit);
        let cause = format!("{unsent} bytes were still unsent {limit:?} after the close");
        Error::new(ErrorKind::TimedOut, cause).with_remedy("check the peer, or raise `set_linger`")
    }

    fn poll_and_report(&mut self, cx: &mut Context<'_>, sender: &Option<Sender<()>>) -> Poll<()> {
        let poll = self.poll(cx);
        if let (Some(result), Some(sender)) = (self.result.take(), sender) {
            sender.complete(result);
        }
        poll
    }

    /// Goes on without this thread, which may never wait again. `sender` gets the result.
    pub(super) fn finish_elsewhere(
        mut self,
        link: &Arc<Link>,
        home: &Arc<Core>,
        sender: Option<Sender<()>>,
    ) {
        // The helper needs descriptors to start, and a thread of the pool needs none.
        let helper = Helper::shared().ok();
        let (link, home, (give, given)) =
            (link.clone(), home.clone(), mpsc::channel::<(Self, _)>());
        let retry = move || {
            let Ok((mut linger, sender)) = given.recv() else { return };
            let _current = thread::enter(&home, How::Entered);
            while link.with_context(&home, |cx| linger.poll_and_report(cx, &sender)).is_pending() {
                std::thread::sleep(RETRY);
            }
        };
        if helper.is_none() && pool::spawn(Box::new(retry)).is_ok() {
            let _ = give.send((self, sender));
            return;
        }
        // If no thread can be started either, the task runs on the current loop.
        let _helper = RuntimeGuard::for_a_value(helper.as_ref());
        let finishing = async move {
            loop {
                let left = clock::until(self.deadline.min(self.quiet_at))
                    .map_or(QUIET, |it| it.min(QUIET));
                match within(left, |cx| self.poll_and_report(cx, &sender)).await {
                    Ok(None) => {}
                    Ok(Some(())) => return,
                    Err(error) => return sender.map_or((), |sender| sender.complete(Err(error))),
                }
            }
        };
        if let Some(task) = start_boxed(Options::JOB, Box::pin(finishing)) {
            task.detach();
        }
    }
}
