//! Hands the queued writes to the stream.

use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use super::driver::Dispatcher;
use super::state::Transport;

/// How many calls are made before the reads get their turn.
const BUDGET: usize = 16;

impl Dispatcher<'_> {
    /// Sends what can be sent now. Returns whether anything has changed.
    pub(super) fn send(&mut self) -> bool {
        (0..BUDGET).take_while(|_| self.send_once()).count() > 0
    }

    fn send_once(&mut self) -> bool {
        let (link, mut state) = (self.link, self.lock());
        if !state.writing.is_busy && state.writing.failure.is_none() {
            return self.pass(state);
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
        let sent = match may_write.then(|| self.with_context(|cx| stream.poll_send(cx))) {
            Some(Poll::Ready(result)) => result,
            _ => match write_timer.check(link, self.home, timeout, "written") {
                Err(late) => Err(late),
                Ok(()) => return false,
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
        !self.pass(state)
    }
}
