//! Hands the queued writes to the stream.

use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};

use super::driver::Run;
use super::state::Transport;

/// How many calls are made before the reads get their turn.
const BUDGET: usize = 16;

impl Run<'_> {
    /// Sends what can be sent now. Returns whether anything has changed.
    pub(super) fn send(&mut self, cx: &mut Context<'_>) -> bool {
        (0..BUDGET).take_while(|_| self.send_once(cx)).count() > 0
    }

    fn send_once(&mut self, cx: &mut Context<'_>) -> bool {
        let (link, mut state) = (self.link, self.link.lock());
        if !state.writing.is_busy && state.writing.failure.is_none() {
            return false;
        }
        let Some(mut transport) = self.transport() else { return false };
        let Transport { stream: Some(stream), write_timer, .. } = &mut *transport else {
            return false;
        };
        if state.writing.failure.is_some() {
            drop(state);
            stream.give_up_writing();
            write_timer.stop();
            return false;
        }
        if stream.chunks.is_empty() {
            state.writing.hand_over(stream);
        }
        if !stream.has_work() {
            state.end_writes(Ok(()));
            return true;
        }
        let timeout = state.writing.timeout;
        drop(state);

        let may_write = link.may_write.swap(false, SeqCst);
        let sent = match if may_write { stream.poll_send(cx) } else { Poll::Pending } {
            Poll::Ready(result) => result,
            Poll::Pending => match write_timer.poll(cx, timeout, "written") {
                Some(late) => Err(late),
                None => return false,
            },
        };
        link.may_write.store(true, SeqCst);
        write_timer.stop();
        let mut state = link.lock();
        match sent {
            _ if state.writing.failure.is_some() => {}
            Ok(count) => state.writing.unsent -= count.unwrap_or(0),
            Err(error) => state.fail_writes(error.with_location(link.site)),
        }
        true
    }
}
