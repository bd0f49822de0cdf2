//! Sends what a closed connection still has queued.
//!
//! It also reads, and drops what comes. Otherwise a peer that answers would stop reading, and closing a
//! socket that has unread bytes would reset it, which destroys those that are still on their way.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::stream::{Shutdown, Stream};
use crate::error::{Error, ErrorKind, Result};
use crate::source::following::within;

/// How many calls are made in one poll.
const BUDGET: usize = 64;
/// How long a peer that has been answering is given to read the last bytes.
const LAST_ANSWERS: Duration = Duration::from_secs(2);

pub(super) struct Linger {
    stream: Stream,
    is_reading: bool,
    has_heard: bool,
}

impl Linger {
    pub(super) fn new(mut stream: Stream, is_reading: bool) -> Self {
        if stream.shutdown == Shutdown::No && !stream.is_plain() {
            stream.shutdown = Shutdown::Optional;
        }
        Self { stream, is_reading, has_heard: false }
    }

    pub(super) fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let _ = self.poll_discard(cx);
        for _ in 0..BUDGET {
            match ready!(self.stream.poll_send(cx)) {
                Ok(Some(_)) => {}
                result => return Poll::Ready(self.if_it_matters(result.map(drop))),
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Ends with the stream.
    fn poll_discard(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        for _ in 0..BUDGET {
            if !self.is_reading {
                return Poll::Ready(());
            }
            self.is_reading = ready!(self.stream.poll_read(cx, |_| Ok(()))).unwrap_or(false);
            self.has_heard = true;
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn if_it_matters(&self, result: Result<()>) -> Result<()> {
        if self.stream.has_work() { result } else { Ok(()) }
    }

    pub(super) async fn finish(mut self, limit: Duration) -> Result<()> {
        if let Some(sent) = within(limit, |cx| self.poll_sent(cx)).await? {
            sent?;
        } else {
            let cause = format!(
                "{} bytes were still unsent {limit:?} after the close",
                self.stream.unsent()
            );
            let late = Error::new(ErrorKind::TimedOut, cause);
            return self
                .if_it_matters(Err(late.with_remedy("check the peer, or raise `set_linger`")));
        }
        if self.has_heard && self.is_reading {
            if self.stream.shutdown == Shutdown::No {
                self.stream.shutdown = Shutdown::Optional;
            }
            within(LAST_ANSWERS.min(limit), |cx| {
                let _ = self.stream.poll_send(cx);
                self.poll_discard(cx)
            })
            .await?;
        }
        Ok(())
    }
}
