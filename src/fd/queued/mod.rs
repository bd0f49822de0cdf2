//! A connection with a queue of reads and a queue of writes.

mod close;
mod decoder;
mod driver;
mod foreign;
mod input;
mod linger;
mod readable;
mod reads;
mod silence;
mod state;
mod stream;
mod writes;

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use futures_io::{AsyncRead, AsyncWrite};

pub use decoder::Decoder;
use state::{Link, Read, Standing, State};
use stream::Stream;

use crate::bridge::{CondVar, condvar};
use crate::error::{Error, Result};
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
/// every later read gets the same error. Writes go on, for a last word to the peer.
///
/// # Writes
///
/// A write begins at once, or inside one of this connection's callbacks when that returns. If it fails,
/// the error goes to [`on_error`](Self::on_error) and to any [`flush`](Self::flush), or without those
/// to the loop's [error hook](crate::Loop::set_error_hook). Reads then get what has already come, and
/// after that the same error.
///
/// # Its life
///
/// Dropping the last clone [closes](Self::close) it. A callback is lent the connection, and so needs no
/// clone; one that a standing callback holds keeps it open. See also [`detach`](Self::detach).
///
/// Its callbacks belong to the loop that was current when it was made. While one that was given on
/// another loop is outstanding, that loop serves the first if nobody else does. If local watchers forbid
/// that, a read moves the connection, unless [`on_read`](Self::on_read) or [`on_end`](Self::on_end) is set.
///
/// If its loop ends while something is queued or one of those two is set, the connection closes, as
/// [`Closed`](crate::ErrorKind::Closed). Otherwise it moves to the loop of its next user. In a forked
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
        link.driver()?;
        Ok(Self { link, is_counted: true })
    }

    /// Queues bytes to send. See [`Queued`] for an example.
    #[track_caller]
    pub fn push_write(&self, bytes: impl Into<Vec<u8>>) {
        let bytes = bytes.into();
        self.link.lock().push_write(bytes, Location::caller());
        self.link.send_now();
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
            drop(state);
            self.link.send_now();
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
            state.reading.unshifted = state.reading.unshifted.wrapping_add(1);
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
    /// replies stay in step. To race it against something else and come back to it, keep the condvar and
    /// await a `&mut` of it.
    #[track_caller]
    pub fn read<T: Send + 'static>(&self, decoder: Decoder<T>) -> CondVar<T> {
        let (home, (sender, message)) = (self.link.home(), condvar());
        let read = self.one_read(decoder, move |_, result| sender.complete(result));
        self.change(|state| state.reading.queue.push_back(read));
        message.of_loop(&home)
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
        self.link.transport().lock().input.bytes().to_vec()
    }

    /// Calls `callback` for each message that no queued read has asked for. It replaces any earlier one.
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
        let server = self.link.serve_from_here(false);
        let read = new_read(decoder, move |link, result: Result<T>| {
            let _ = &server;
            result.into_iter().for_each(|message| callback(link, message));
        });
        self.change(|state| std::mem::replace(&mut state.reading.on_read, Standing::Set(read)));
    }

    /// Takes the callback of [`on_read`](Self::on_read) away, so that bytes wait for a queued read.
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
    pub fn on_drain(&self, mut callback: impl FnMut(&Queued) + Send + 'static) {
        let server = self.link.serve_from_here(false);
        let callback = Box::new(move |link: &_| (callback(link), &server).0);
        self.change(|State { writing, .. }| {
            writing.owes_drain = writing.failure.is_none();
            std::mem::replace(&mut writing.on_drain, Standing::Set(callback))
        });
    }

    /// Calls `callback` when the peer has ended the stream and every byte has been read. An end in the
    /// middle of a message is an error instead. See [`on_read`](Self::on_read) for an example.
    #[doc(alias = "on_eof")]
    pub fn on_end(&self, callback: impl FnOnce(&Queued) + Send + 'static) {
        let server = self.link.serve_from_here(false);
        let callback = Box::new(move |link: &_| (callback(link), server).0);
        self.change(|state| state.reading.on_end.replace(callback));
    }

    /// Calls `callback` when reading fails, and when writing does. Without it, a failure that no read or
    /// flush gets goes to the loop's error hook. See [`on_read`](Self::on_read) for an example.
    pub fn on_error(&self, mut callback: impl FnMut(&Queued, Error) + Send + 'static) {
        let server = self.link.serve_from_here(false);
        let callback = Box::new(move |link: &_, error| (callback(link, error), &server).0);
        self.change(|state| std::mem::replace(&mut state.on_error, Standing::Set(callback)));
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

    /// Fails reading as [`TimedOut`](crate::ErrorKind::TimedOut) once a read or
    /// [`on_read`](Self::on_read) has waited this long without a byte. The default is no limit.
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
        self.change(|state| state.reading.timeout = timeout);
    }

    /// Fails writing as [`TimedOut`](crate::ErrorKind::TimedOut) once the stream has taken no byte for
    /// this long. The default is no limit. See [`set_read_timeout`](Self::set_read_timeout).
    #[doc(alias = "wtimeout")]
    pub fn set_write_timeout(&self, timeout: Option<Duration>) {
        self.change(|state| state.writing.timeout = timeout);
    }

    /// Fails writing as [`Overflow`](crate::ErrorKind::Overflow) if more than this would be
    /// [`unsent`](Self::unsent). The default is 1 GiB. See [`set_read_timeout`](Self::set_read_timeout).
    #[doc(alias = "wbuf_max")]
    pub fn set_write_limit(&self, bytes: usize) {
        self.link.lock().writing.limit = bytes;
    }

    /// Sets how long a [`close`](Self::close) goes on sending. The default is 30 seconds. See
    /// [`set_read_timeout`](Self::set_read_timeout).
    pub fn set_linger(&self, limit: Duration) {
        self.link.lock().linger = limit;
    }

    /// Closes the connection for every clone. Queued reads get [`Cancelled`](crate::ErrorKind::Cancelled).
    ///
    /// The queued writes are still sent, [within a limit](Self::set_linger), even if this thread never
    /// waits again. A process that ends takes them along, so first wait for a [`flush`](Self::flush) or
    /// for [`Loop::run`](crate::Loop::run).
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
        let is_running = state.driving.calls > 0;
        drop(state);
        if is_running { self.link.schedule() } else { self.link.close_now() }
    }

    /// Lets the connection stay open without a handle, for as long as it has something to write or a
    /// callback that waits for the peer. See [`on_read`](Self::on_read) for an example.
    pub fn detach(self) {
        self.link.lock().is_detached = true;
    }

    #[track_caller]
    fn one_read<T: Send + 'static>(
        &self,
        decoder: Decoder<T>,
        callback: impl FnOnce(&Queued, Result<T>) + Send + 'static,
    ) -> Read {
        let mut callback = Some((callback, self.link.serve_from_here(true)));
        new_read(decoder, move |link, result| {
            if let Some((callback, _server)) = callback.take() {
                callback(link, result);
            }
        })
    }

    /// What `change` returns is dropped after the lock has been released.
    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) {
        let _replaced = change(&mut self.link.lock());
        self.link.schedule();
    }
}

#[track_caller]
fn new_read<T: Send + 'static>(
    decoder: Decoder<T>,
    callback: impl FnMut(&Queued, Result<T>) + Send + 'static,
) -> Read {
    Read { reader: Box::new((decoder, None, callback)), tried: None, site: Location::caller() }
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
        let (is_last, is_detached) = (state.is_unreferenced(), state.is_detached);
        drop(state);
        match (is_last, is_detached) {
            (true, true) => self.link.schedule(),
            (true, false) => self.close(),
            (false, _) => {}
        }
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
