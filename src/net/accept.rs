//! Takes connections from a listening socket, and decides what each failure means.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;

use crate::engine::WatcherRef;
use crate::error::{Error, Result};
use crate::source::Io;
use crate::sys::{errors, fd};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// After so many network errors in a row it pauses, since they may not be about single connections.
const STREAK: u8 = 16;

#[derive(Debug)]
pub(super) struct Acceptor {
    socket: Arc<Socket>,
    /// The last pause, while accepting fails.
    pause: Option<Duration>,
    is_pausing: bool,
    has_reported: bool,
    network_errors: u8,
    /// The socket is not listening, and the watcher has been stopped.
    pub(super) has_stopped: bool,
}

impl Acceptor {
    pub(super) fn new(socket: Arc<Socket>) -> Self {
        Self {
            socket,
            pause: None,
            is_pausing: false,
            has_reported: false,
            network_errors: 0,
            has_stopped: false,
        }
    }

    /// What to wait for before the next try.
    pub(super) fn source(&self) -> Io {
        match self.pause.filter(|_| self.is_pausing) {
            Some(pause) => Io::neither(self.socket.clone()).timeout(pause),
            None => Io::readable(self.socket.clone()),
        }
    }

    /// Answers an event of `watcher`. Returns what the program is to get, if anything.
    pub(super) fn accept(&mut self, watcher: &WatcherRef) -> Option<Result<Socket>> {
        let was_pausing = std::mem::take(&mut self.is_pausing);
        self.has_stopped = false;
        let outcome = match fd::with_close_on_exec_lock(|| self.socket.accept()) {
            Ok((connection, _)) => {
                self.recover();
                Some(Ok(connection))
            }
            Err(error) => self.on_error(error).map(Err),
        };
        let changed = (was_pausing || self.is_pausing).then(|| watcher.set(self.source()));
        if self.has_stopped {
            watcher.stop();
        }
        outcome.or_else(|| changed?.err().map(Err))
    }

    fn recover(&mut self) {
        (self.pause, self.has_reported, self.network_errors) = (None, false, 0);
    }

    fn on_error(&mut self, error: io::Error) -> Option<Error> {
        let is_network_error = errors::is_network_error(&error);
        match error.kind() {
            ErrorKind::Interrupted | ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset => {
                return None;
            }
            ErrorKind::WouldBlock if !fd::has_hung_up(&self.socket) => {
                self.recover();
                return None;
            }
            // After a `shutdown`, TCP says the second, and a Unix socket the first.
            ErrorKind::WouldBlock | ErrorKind::InvalidInput => {
                self.has_stopped = true;
                let attempt = "cannot accept a connection, because the socket is not listening";
                return Some(Error::io(attempt, errors::invalid_argument()));
            }
            _ if is_network_error && self.network_errors < STREAK => {
                self.network_errors += 1;
                return None;
            }
            _ => {}
        }
        let pause = self.pause.map_or(FIRST_PAUSE, |pause| (2 * pause).min(LONGEST_PAUSE));
        (self.pause, self.is_pausing, self.network_errors) = (Some(pause), true, 0);
        let is_news = (!is_network_error || pause == LONGEST_PAUSE) && !self.has_reported;
        self.has_reported |= is_news;
        is_news.then(|| Error::io("cannot accept a connection", error))
    }
}
