//! Hears of a plain socket's bytes through a watcher of the connection's own.
//!
//! A stream must be polled until it has nothing, which costs a read in vain for each message. This watcher
//! fires for as long as anything is unread, so a read that comes back short can be the last.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use super::driver::Dispatcher;
use super::input::Input;
use super::stream::{CHUNK, Stream};
use crate::engine::{After, Handler, Options, Watcher, WatcherKind};
use crate::error::Result;

impl Dispatcher<'_> {
    /// Reads once, and returns whether the stream goes on. The connection runs again when more has come.
    pub(super) fn read(
        &self,
        stream: &mut Stream,
        is_watched: bool,
        input: &mut Input,
    ) -> Poll<Result<bool>> {
        let mut is_short = false;
        let mut take = |bytes: &[u8]| {
            is_short = bytes.len() < CHUNK;
            input.append(bytes)
        };
        let poll = match stream.try_read(&mut take) {
            Some(poll) if poll.is_ready() || is_watched || self.watch(stream) => poll,
            // If the watcher could not start, the stream's own says why.
            _ => self.with_context(|cx| stream.poll_read(cx, take)),
        };
        if poll.is_ready() && !(is_short && is_watched) {
            self.link.may_read.store(true, SeqCst);
        }
        poll
    }

    /// Returns whether the watcher has started. It stops with those that run the connection, at the latest.
    fn watch(&self, stream: &Stream) -> bool {
        let (link, Some(trigger)) = (self.link.clone(), stream.when_readable()) else {
            return false;
        };
        let handler = Handler::new(move |fired| {
            // While a decoder waits nobody can read, and this would fire in every turn.
            let is_stuck =
                link.may_read.swap(true, SeqCst) && link.transport().try_lock().is_none();
            if is_stuck || fired.error.is_some() {
                let watcher = link.lock().driving.readable.take();
                drop(watcher);
            }
            link.fire();
            After::Delivered
        });
        let (trigger, options) =
            ((WatcherKind::Io, trigger), Options { keepalive: false, ..Options::JOB });
        let mut watcher =
            Watcher::new(self.home.clone(), trigger, handler, options, self.link.site).ok();
        let mut state = self.link.lock();
        let is_kept = watcher.is_some()
            && !state.driving.watchers.is_empty()
            && Arc::ptr_eq(&state.home, self.home);
        if is_kept {
            std::mem::swap(&mut state.driving.readable, &mut watcher);
        }
        is_kept
    }
}
