//! A connection with a queue of reads and a queue of writes.
//!
//! This file has the public calls. Each changes the [state](state), and asks for a [run](driver), which
//! does the work on the connection's loop.

mod close;
mod decoder;
mod driver;
mod home;
mod input;
mod linger;
mod messages;
mod reads;
mod state;
mod stream;
mod taken;
mod timeouts;
mod writes;

use std::fmt;
use std::mem::replace;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use futures_core::FusedStream;
use futures_io::{AsyncRead, AsyncWrite};

pub use decoder::Decoder;
use messages::Messages;
use reads::Read;
use state::{Link, Phase, Standing, State};
use stream::Stream;
use timeouts::Kind;

use crate::bridge::{CondVar, Sender, condvar};
use crate::error::{Error, ErrorKind, Result};
use crate::host;

/// A connection for protocols in callbacks: queue the writes, and queue a callback for each reply.
///
/// It works over any stream with the `futures` crate's traits, such as a [`Handle`](super::Handle), a
/// TLS stream, or one of tokio's in a `TokioIo`.
///
/// ```
/// use anyevent::fd::{Handle, Queued};
///
/// let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
/// let (ours, theirs) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
/// let server = Queued::new(Handle::new(theirs)?)?;
/// server.push_read_line(|server, _request| server.push_write("5\r\nhello"));
///
/// let link = Queued::new(Handle::new(ours)?)?;
/// link.push_write("STATUS\r\n");
/// let status = anyevent::capture(|done| {
///     link.push_read_line(|link, length| {
///         let length = String::from_utf8(length.unwrap()).unwrap().parse().unwrap();
///         link.push_read_exact(length, move |_, body| done.complete(body));
///     });
/// })?;
/// assert_eq!(status, b"hello");
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Reads
///
/// Each read's callback is called exactly once, in order, and never inside the call that queues it. It
/// may queue more, and may wait for them. Once a read has failed, the place in the stream is lost, so
/// every later read gets the same error. Writes go on, for a last word to the peer, unless that has reset
/// the connection.
///
/// Memory is taken only as bytes arrive, and at most 65 KiB more are read than a callback needs.
///
/// # Writes
///
/// A write begins at once, or inside one of this connection's callbacks when that returns. If it fails,
/// the error goes to [`on_error`](Self::on_error) and to any [`flush`](Self::flush), or without those
/// to the loop's [error hook](crate::Loop::set_error_hook). Reads then get what has already come, and
/// after that the same error. A stream other than a plain socket is given half a second to bring that out.
///
/// It joins writes itself, and so turns Nagle's algorithm off. It can do that for a [`Handle`](super::Handle),
/// even beneath TLS, and for tokio's and async-io's own TCP streams. For any other, call `set_nodelay` first.
///
/// # Its life
///
/// Dropping the last clone [closes](Self::close) it. A callback is lent the connection, and so needs no
/// clone. One that a callback holds keeps it open for as long as that callback can still be called, which
/// for `on_error` and `on_drain` is as long as it can be written to. See also [`detach`](Self::detach).
///
/// Its callbacks belong to the loop that was current when it was made. While one that was given on
/// another loop is outstanding, that loop serves the first if nobody else does. If local watchers forbid
/// that, a read moves the connection, unless it has a *listener*: the callback of `on_read`, `on_bytes`,
/// `on_end` or `on_silence`. A callback that is not `Send` keeps its state in a [`Local`](crate::Local).
///
/// If its loop ends while something is queued or it has a listener, the connection closes, as
/// [`Closed`](ErrorKind::Closed). Otherwise it moves to the loop of its next user. In a forked
/// child it is closed, and sends nothing.
#[doc(alias = "AnyEvent::Handle", alias = "Framed", alias = "bufferevent")]
pub struct Queued {
    link: Arc<Link>,
    /// The one that a callback is lent does not keep the connection open.
    is_counted: bool,
}

impl Queued {
    /// Wraps a stream, on the current loop. Nothing is read until a callback asks for it.
    #[track_caller]
    pub fn new(io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Result<Self> {
        let link =
            Arc::new(Link::new(Stream::new(Box::new(io)), host::current()?, Location::caller()));
        // A close must be able to send the rest even if no descriptor is free by then. If this fails,
        // so does the first call that has to wait.
        let _ = link.watcher(link.lock())?.core().open();
        Ok(Self { link, is_counted: true })
    }

    /// Queues bytes to send. See [`Queued`] for an example.
    #[track_caller]
    pub fn push_write(&self, bytes: impl Into<Vec<u8>>) {
        self.push_slice(&bytes.into());
    }

    /// As [`push_write`](Self::push_write), without an allocation. What the stream cannot take at once is
    /// copied into a buffer that the connection keeps. See [`on_bytes`](Self::on_bytes) for an example.
    #[track_caller]
    pub fn push_slice(&self, bytes: &[u8]) {
        let mut state = self.link.lock();
        state.write(bytes, Location::caller());
        self.link.send_now(state);
    }

    /// Shuts the sending side down after the writes that are queued. A later write is an error.
    ///
    /// ```
    /// # use anyevent::fd::{Decoder, Handle, Queued};
    /// # let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// # let (ours, theirs) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    /// # let (link, peer) = (Queued::new(Handle::new(ours)?)?, Queued::new(Handle::new(theirs)?)?);
    /// link.push_write("bye");
    /// link.push_shutdown();
    /// assert_eq!(peer.read(Decoder::to_end()).recv()?, b"bye");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn push_shutdown(&self) {
        let mut state = self.link.lock();
        if state.takes_writes() {
            (state.writing.wants_shutdown, state.writing.is_busy) = (true, true);
            // If reading is over too, a run has callbacks to drop.
            state.is_dirty = true;
            self.link.send_now(state);
        }
    }

    /// How many queued bytes the stream has not taken yet. A writer holds back while that is high.
    ///
    /// ```
    /// # use anyevent::fd::{Handle, Queued};
    /// # let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// # let (ours, mut theirs) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    /// # std::thread::spawn(move || std::io::copy(&mut theirs, &mut std::io::sink()));
    /// # let link = Queued::new(Handle::new(ours)?)?;
    /// for _ in 0..1000 {
    ///     link.push_write([0; 1000]);
    ///     if link.unsent() > 64_000 {
    ///         link.flush().recv()?;
    ///     }
    /// }
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn unsent(&self) -> usize {
        self.link.lock().writing.unsent
    }

    /// Completes when the queue of writes is next empty and flushed, with any shutdown done, or when a
    /// write has failed. See [`unsent`](Self::unsent) for an example.
    #[track_caller]
    pub fn flush(&self) -> CondVar<()> {
        let (home, (sender, flushed)) = (self.link.home(), condvar());
        let mut state = self.link.lock();
        if state.writing.is_busy {
            state.writing.flushes.push(sender);
        } else {
            let result = state.writing.failure.clone().map_or(Ok(()), Err);
            drop(state);
            sender.complete(result);
        }
        flushed.of_loop(&home)
    }

    /// Queues a read of whatever `decoder` takes.
    ///
    /// ```
    /// # use anyevent::fd::{Decoder, Queued};
    /// let link = Queued::new(futures::io::Cursor::new(b"first,second,".to_vec()))?;
    /// link.push_read(Decoder::until(","), |_, word| assert_eq!(word.unwrap(), b"second"));
    /// link.unshift_read(Decoder::until(","), |_, word| assert_eq!(word.unwrap(), b"first"));
    /// anyevent::Loop::current()?.run()?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn push_read<T: Send + 'static>(
        &self,
        decoder: Decoder<T>,
        callback: impl FnOnce(&Queued, Result<T>) + Send + 'static,
    ) {
        let read = self.one_read(decoder, callback);
        self.change(|state| state.reading.queue.push_back(read));
    }

    /// As [`push_read`](Self::push_read), which has an example, at the front of the queue.
    ///
    /// Use it for the rest of a reply, when the reads of later replies may be queued already.
    #[track_caller]
    pub fn unshift_read<T: Send + 'static>(
        &self,
        decoder: Decoder<T>,
        callback: impl FnOnce(&Queued, Result<T>) + Send + 'static,
    ) {
        let read = self.one_read(decoder, callback);
        self.change(|state| {
            state.reading.queue.push_front(read);
            state.reading.unshifted += 1;
        });
    }

    /// Queues a read of [one line](Decoder::line). See [`Queued`] for an example.
    #[track_caller]
    pub fn push_read_line(&self, callback: impl FnOnce(&Queued, Result<Vec<u8>>) + Send + 'static) {
        self.push_read(Decoder::line(), callback);
    }

    /// Queues a read of [this many bytes](Decoder::exact). See [`Queued`] for an example.
    #[track_caller]
    pub fn push_read_exact(
        &self,
        count: usize,
        callback: impl FnOnce(&Queued, Result<Vec<u8>>) + Send + 'static,
    ) {
        self.push_read(Decoder::exact(count), callback);
    }

    /// Queues a read now, and returns its result to come: await it, or block for it. See [`Decoder`] for
    /// an example.
    ///
    /// # Cancel safety
    ///
    /// It is not cancel safe. The read takes its message even if the condvar is dropped, so later
    /// replies stay in step. In a `select!` or under a timeout, use [`messages`](Self::messages).
    #[track_caller]
    pub fn read<T: Send + 'static>(&self, decoder: Decoder<T>) -> CondVar<T> {
        let (sender, message) = self.condvar();
        let read = self.one_read(decoder, move |_, result| sender.complete(result));
        self.change(|state| state.reading.queue.push_back(read));
        message
    }

    /// Queues a write and the read of its reply in one step, so that threads which share the connection
    /// each get their own reply. If reading has failed or writing is over, it fails and sends nothing.
    ///
    /// ```
    /// # use anyevent::fd::{Decoder, Handle, Queued};
    /// # let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// # let (ours, theirs) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    /// # std::thread::spawn(move || std::io::copy(&mut &theirs, &mut &theirs));
    /// # let echo = Queued::new(Handle::new(ours)?)?;
    /// let first = echo.request("one\n", Decoder::line());
    /// let second = echo.request("two\n", Decoder::line());
    /// assert_eq!((second.recv()?, first.recv()?), (b"two".to_vec(), b"one".to_vec()));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the condvar does not take the request back. Its reply is read and dropped, so later
    /// replies stay in step. To come back to the reply, keep the condvar and await a `&mut` of it.
    #[track_caller]
    pub fn request<T: Send + 'static>(
        &self,
        bytes: impl Into<Vec<u8>>,
        decoder: Decoder<T>,
    ) -> CondVar<T> {
        let (bytes, (sender, reply)) = (bytes.into(), self.condvar());
        let read = self.one_read(decoder, move |_, result| sender.complete(result));
        let mut state = self.link.lock();
        let refusal = (!state.takes_writes()).then(|| state.refusal());
        if let Some(error) = state.reading.failure.clone().or(refusal) {
            drop(state);
            // `read` has the first sender, and will never be called.
            let (sender, refused) = self.condvar();
            sender.complete(Err(error.with_location(Location::caller())));
            return refused;
        }
        state.write(&bytes, Location::caller());
        state.reading.queue.push_back(read);
        state.is_dirty = true;
        self.link.send_now(state);
        reply
    }

    /// The messages that no queued read has asked for, as a stream. It reads only as fast as it is polled,
    /// so a slow consumer holds the peer back.
    ///
    /// It ends when the peer ends between two messages. After any other end, its last item is the error.
    /// It keeps the connection open, and while it lives [`on_read`](Self::on_read) gets nothing.
    ///
    /// ```
    /// use anyevent::fd::{Decoder, Queued};
    /// use futures::TryStreamExt;
    ///
    /// let link = Queued::new(futures::io::Cursor::new(b"one\ntwo\n".to_vec()))?;
    /// let lines: Vec<_> = anyevent::await_value(link.messages(Decoder::line()).try_collect())??;
    /// assert_eq!(lines, [b"one", b"two"]);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    ///
    /// # Cancel safety
    ///
    /// It is cancel safe. A message stays with the connection until a poll returns it, even if the stream
    /// is dropped.
    #[track_caller]
    pub fn messages<T: Send + 'static>(
        &self,
        decoder: Decoder<T>,
    ) -> impl FusedStream<Item = Result<T>> + Send + Unpin + use<T> {
        Messages::new(self.clone(), decoder, Location::caller())
    }

    /// A copy of the bytes that have come and that no read has taken, such as a last line without its end.
    ///
    /// ```
    /// # use anyevent::fd::{Decoder, Queued};
    /// let link = Queued::new(futures::io::Cursor::new(b"cut sho".to_vec()))?;
    /// assert!(link.read(Decoder::line()).recv().is_err());
    /// assert_eq!(link.unread(), b"cut sho");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "rbuf")]
    pub fn unread(&self) -> Vec<u8> {
        self.link.lock().input.bytes().to_vec()
    }

    /// Calls `callback` for each message that no queued read has asked for. It replaces any earlier one,
    /// and is dropped when no more can come.
    ///
    /// ```
    /// # use anyevent::fd::{Decoder, Handle, Queued};
    /// # let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// # let (ours, theirs) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    /// # let (server, client) = (Queued::new(Handle::new(ours)?)?, Queued::new(Handle::new(theirs)?)?);
    /// server.on_read(Decoder::some(), |server, bytes| {
    ///     server.push_write(bytes);
    ///     if server.unsent() > 64_000 {
    ///         server.pause();
    ///     }
    /// });
    /// server.on_drain(Queued::resume);
    /// server.on_end(|server| server.push_write(", bye"));
    /// server.on_error(|_, error| eprintln!("{error}"));
    /// server.detach();
    ///
    /// client.push_write("echo");
    /// client.push_shutdown();
    /// assert_eq!(client.read(Decoder::to_end()).recv()?, b"echo, bye");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn on_read<T: Send + 'static>(
        &self,
        decoder: Decoder<T>,
        mut callback: impl FnMut(&Queued, T) + Send + 'static,
    ) {
        let read = Read::new(decoder, move |link, result: Result<T>| {
            if let Ok(message) = result {
                callback(link, message);
            }
        });
        self.set_callback(|state| replace(&mut state.reading.on_read, Standing::Set(read)));
    }

    /// As [`on_read`](Self::on_read), whose place it takes, without a copy or an allocation. `callback` sees
    /// the unread bytes, and returns how many it has used.
    ///
    /// It is called again with the rest, or if it has used none, when more have come. Its panic fails
    /// reading. It may queue a read, which begins behind the bytes that it uses. A wait for that read is
    /// therefore [`Refused`](ErrorKind::Refused), as it is in a decoder.
    ///
    /// ```
    /// # use anyevent::fd::{Decoder, Handle, Queued};
    /// # let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// # let (ours, theirs) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    /// # let (server, client) = (Queued::new(Handle::new(ours)?)?, Queued::new(Handle::new(theirs)?)?);
    /// server.set_read_limit(4096);
    /// server.on_bytes(|server, bytes| {
    ///     let lines = bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
    ///     server.push_slice(&bytes[..lines]);
    ///     lines
    /// });
    /// assert_eq!(client.request("echo\nand half", Decoder::line()).recv()?, b"echo");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn on_bytes(&self, callback: impl FnMut(&Queued, &[u8]) -> usize + Send + 'static) {
        let read = Read::of_bytes(callback);
        self.set_callback(|state| replace(&mut state.reading.on_read, Standing::Set(read)));
    }

    /// Takes the callback of [`on_read`](Self::on_read) or [`on_bytes`](Self::on_bytes) away, so that bytes
    /// wait for a queued read.
    ///
    /// ```
    /// # use anyevent::fd::{Decoder, Queued};
    /// let link = Queued::new(futures::io::Cursor::new(b"header\n\nbody\n".to_vec()))?;
    /// link.on_read(Decoder::line(), |link, line| if line.is_empty() { link.clear_on_read() });
    /// anyevent::Loop::current()?.run()?;
    /// assert_eq!(link.read(Decoder::line()).recv()?, b"body");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn clear_on_read(&self) {
        self.change(|state| std::mem::take(&mut state.reading.on_read));
    }

    /// Calls `callback` whenever the queue of writes has become empty, and once if it is empty now. See
    /// [`on_read`](Self::on_read) for an example.
    pub fn on_drain(&self, callback: impl FnMut(&Queued) + Send + 'static) {
        self.set_callback(|State { writing, .. }| {
            writing.owes_drain = writing.failure.is_none();
            replace(&mut writing.on_drain, Standing::Set(Box::new(callback)))
        });
    }

    /// Calls `callback` when the peer has ended the stream and every byte has been read. If that end cuts a
    /// message short, or leaves a queued read without its answer, [`on_error`](Self::on_error) is called
    /// instead. Without `on_end`, nobody is told of a clean end. See [`on_read`](Self::on_read) for an example.
    #[doc(alias = "on_eof")]
    pub fn on_end(&self, callback: impl FnOnce(&Queued) + Send + 'static) {
        self.set_callback(|state| state.reading.on_end.replace(Box::new(callback)));
    }

    /// Calls `callback` when reading fails, and when writing does. It also gets a failure that came before
    /// any `on_error` was set. Without it, a failure that no read or flush gets goes to the loop's error
    /// hook. See [`on_read`](Self::on_read) for an example.
    pub fn on_error(&self, callback: impl FnMut(&Queued, Error) + Send + 'static) {
        self.set_callback(|state| replace(&mut state.on_error, Standing::Set(Box::new(callback))));
    }

    /// Calls `callback` each time that the peer has sent nothing for `period`, as a heartbeat needs. Unlike
    /// the [read timeout](Self::set_read_timeout), it fails nothing, and counts while no read waits too. It
    /// replaces any earlier one.
    ///
    /// ```
    /// # use anyevent::fd::{Decoder, Handle, Queued};
    /// # use std::time::Duration;
    /// # let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// # let (ours, theirs) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    /// # let (link, peer) = (Queued::new(Handle::new(ours)?)?, Queued::new(Handle::new(theirs)?)?);
    /// link.on_silence(Duration::from_millis(1), |link| link.push_write("PING\n"));
    /// assert_eq!(peer.read(Decoder::line()).recv()?, b"PING");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "on_rtimeout", alias = "on_read_timeout", alias = "heartbeat")]
    pub fn on_silence(&self, period: Duration, callback: impl FnMut(&Queued) + Send + 'static) {
        self.set_callback(|state| {
            state.timeouts.set(Kind::Silence, Some(period));
            replace(&mut state.reading.on_silence, Standing::Set(Box::new(callback)))
        });
    }

    /// Stops reading from the stream, calling reads back, and counting the read timeout. Writes go on.
    /// See [`on_read`](Self::on_read) for an example.
    #[doc(alias = "stop_read")]
    pub fn pause(&self) {
        self.change(|state| state.reading.is_paused = true);
    }

    /// Ends a [`pause`](Self::pause).
    #[doc(alias = "start_read")]
    pub fn resume(&self) {
        self.change(|state| state.reading.is_paused = false);
    }

    /// Fails reading as [`TimedOut`](ErrorKind::TimedOut) once a read of any form has waited this long
    /// without a byte. The default is no limit.
    ///
    /// An upload that moves starts it afresh, and a small write does not. What the system still holds of
    /// an upload is looked at only when the time is up, so the timeout after one may take twice as long.
    ///
    /// ```
    /// # use anyevent::{ErrorKind, fd::{Decoder, Handle, Queued}};
    /// # use std::time::Duration;
    /// # let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// # let (ours, _silent) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    /// # let link = Queued::new(Handle::new(ours)?)?;
    /// link.set_read_timeout(Some(Duration::from_millis(1)));
    /// link.set_write_timeout(Some(Duration::from_secs(10)));
    /// link.set_write_limit(1 << 20);
    /// link.set_linger(Duration::from_secs(5));
    /// assert_eq!(link.read(Decoder::line()).recv().unwrap_err().kind(), ErrorKind::TimedOut);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "rtimeout")]
    pub fn set_read_timeout(&self, timeout: Option<Duration>) {
        self.change(|state| state.timeouts.set(Kind::Read, timeout));
    }

    /// Fails writing as [`TimedOut`](ErrorKind::TimedOut) once the stream has taken no byte for
    /// this long. The default is no limit. See [`set_read_timeout`](Self::set_read_timeout).
    #[doc(alias = "wtimeout")]
    pub fn set_write_timeout(&self, timeout: Option<Duration>) {
        self.change(|state| state.timeouts.set(Kind::Write, timeout));
    }

    /// Fails writing as [`Overflow`](ErrorKind::Overflow) if more than this would be
    /// [`unsent`](Self::unsent). The default is 1 GiB. See [`set_read_timeout`](Self::set_read_timeout).
    #[doc(alias = "wbuf_max")]
    pub fn set_write_limit(&self, bytes: usize) {
        self.link.lock().writing.limit = bytes;
    }

    /// Fails reading as [`Overflow`](ErrorKind::Overflow) if [`on_bytes`](Self::on_bytes), which has an
    /// example, leaves more than this unused. The default is 128 MiB. A [`Decoder`] has a limit of its own.
    pub fn set_read_limit(&self, bytes: usize) {
        self.link.lock().reading.limit = bytes;
    }

    /// Sets how long a [`close`](Self::close) goes on sending. The default is 30 seconds. See
    /// [`set_read_timeout`](Self::set_read_timeout).
    pub fn set_linger(&self, limit: Duration) {
        self.link.lock().linger = limit;
    }

    /// Closes the connection for every clone. Queued reads get [`Cancelled`](ErrorKind::Cancelled).
    ///
    /// The queued writes are still sent, [within a limit](Self::set_linger), even if this thread never
    /// waits again. A process that ends takes them along, so first wait for a [`flush`](Self::flush) or
    /// for [`Loop::run`](crate::Loop::run).
    ///
    /// A closed TCP socket answers more bytes with a reset, which destroys what the peer has not got yet.
    /// So unless the peer has answered the last write and has everything, this shuts the socket down, and
    /// drops what comes until the peer ends too, or has everything and has been quiet for two seconds. To
    /// go on using the stream, or a duplicate of its socket, call [`take_io`](Self::take_io) instead.
    ///
    /// Only Linux says how much a socket still holds for its peer, and only of a socket that the connection
    /// can reach. Without that, a close that follows more than 64 KiB waits for the peer's end or the linger
    /// time, and a timeout does not see that last part of an upload move.
    ///
    /// ```
    /// # use anyevent::fd::{Handle, Queued};
    /// # let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// # let (ours, theirs) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    /// # let link = Queued::new(Handle::new(ours)?)?;
    /// link.push_write("x".repeat(1_000_000));
    /// link.close();
    /// assert_eq!(std::io::read_to_string(theirs)?.len(), 1_000_000);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "destroy")]
    pub fn close(&self) {
        let mut state = self.link.lock();
        state.cancel();
        self.link.close_now(state);
    }

    /// Ends the connection for every clone, and gives its stream back, for STARTTLS or another protocol.
    ///
    /// The queued writes are sent first. Queued reads get [`Cancelled`](ErrorKind::Cancelled), and no
    /// callback gets another byte: the stream begins with those that are [unread](Self::unread). Before
    /// STARTTLS, check that there are none, since they have come without protection.
    ///
    /// ```
    /// use anyevent::fd::{Decoder, Queued};
    /// use futures::AsyncReadExt;
    ///
    /// let link = Queued::new(futures::io::Cursor::new(b"UPGRADE\nnext protocol".to_vec()))?;
    /// link.read(Decoder::line()).recv()?;
    /// let (mut stream, mut rest) = (link.take_io().recv()?, String::new());
    /// anyevent::await_value(stream.read_to_string(&mut rest))??;
    /// assert_eq!(rest, "next protocol");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the condvar closes the stream. To come back to it, keep the condvar and await a `&mut` of it.
    #[doc(alias = "starttls", alias = "into_inner")]
    #[track_caller]
    pub fn take_io(
        &self,
    ) -> CondVar<impl AsyncRead + AsyncWrite + fmt::Debug + Send + Unpin + use<>> {
        let (sender, taken) = self.condvar();
        let mut state = self.link.lock();
        if let Some(why) = state.reading.failure.clone().filter(|_| state.phase != Phase::Open) {
            drop(state);
            sender.complete(Err(why.with_location(Location::caller())));
            return taken;
        }
        state.begin_close(Error::new(ErrorKind::Cancelled, "the connection's stream was taken"));
        state.taker = Some(sender);
        self.link.schedule(state);
        taken
    }

    /// Lets the connection stay open without a handle, for as long as it has something to write or a
    /// callback that waits for the peer. See [`on_read`](Self::on_read) for an example.
    pub fn detach(self) {
        self.link.lock().is_detached = true;
    }

    /// What a callback is lent.
    fn lent(link: Arc<Link>) -> Self {
        Self { link, is_counted: false }
    }

    /// For a result that needs the unread bytes. If this thread has them in a decoder, it must not wait.
    #[track_caller]
    fn condvar<T: Send + 'static>(&self) -> (Sender<T>, CondVar<T>) {
        let (home, (sender, result)) = (self.link.home(), condvar());
        let mut state = self.link.lock();
        if state.input.is_lent_here() {
            let (sender, site) = (sender.clone(), Location::caller());
            // A run comes to this either after the decoder has returned, or because it waits.
            state.notices.push_back(Box::new(move |link| {
                if link.link.lock().input.is_lent_here() && sender.is_awaited() {
                    let cause =
                        "`on_bytes` or a decoder cannot wait for bytes of its own connection";
                    let refused = Error::new(ErrorKind::Refused, cause).with_location(site);
                    sender
                        .complete(Err(refused.with_remedy("use `on_ready`, or wait in `on_read`")));
                }
            }));
        }
        drop(state);
        (sender, result.of_loop(&home))
    }

    #[track_caller]
    fn one_read<T: Send + 'static>(
        &self,
        decoder: Decoder<T>,
        callback: impl FnOnce(&Queued, Result<T>) + Send + 'static,
    ) -> Read {
        let mut callback = Some((callback, self.link.serve_from_here(true)));
        Read::new(decoder, move |link, result| {
            if let Some((callback, _server)) = callback.take() {
                callback(link, result);
            }
        })
    }

    /// As `change`, for a callback that stays set. `set` returns the old one.
    fn set_callback<R>(&self, set: impl FnOnce(&mut State) -> R) {
        self.link.keep_serving_from_here();
        self.change(set);
    }

    /// What `change` returns is dropped after the lock has been released.
    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) {
        let mut state = self.link.lock();
        let _replaced = change(&mut state);
        self.link.schedule(state);
    }
}

impl Clone for Queued {
    fn clone(&self) -> Self {
        self.link.lock().handles += 1;
        Self { link: self.link.clone(), is_counted: true }
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        if !self.is_counted {
            return;
        }
        let mut state = self.link.lock();
        state.handles = state.handles.saturating_sub(1);
        // If a callback is on some stack, its run looks again when that returns.
        state.is_dirty |= state.handles == 0;
        if !state.is_unreferenced() {
            return;
        } else if state.phase == Phase::Open && state.is_detached {
            return self.link.schedule(state);
        } else if state.phase == Phase::Open {
            state.cancel();
        }
        self.link.close_now(state);
    }
}

impl fmt::Debug for Queued {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.link.lock();
        let (reads, unsent) = (state.reading.queue.len(), state.writing.unsent);
        drop(state);
        f.debug_struct("Queued").field("reads", &reads).field("unsent", &unsent).finish()
    }
}
