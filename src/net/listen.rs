//! Incoming connections.

use std::future::poll_fn;
use std::io;
use std::marker::PhantomData;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::Location;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::Stream;
use socket2::{SockAddr, Socket, Type};

use crate::fd::{self, Handle};
use crate::sys::errors;
use crate::{Error, Event, EventStream, Io, Result, Source, Watcher};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A listening socket, whose connections are `S`. Clones share it, also between loops.
///
/// When accepting fails, as it does once descriptors run out, the callback or stream gets that error
/// once. The listener then pauses and tries again, for 10 ms at first and a second at most.
///
/// ```
/// use anyevent::{await_value, net::Listener};
///
/// let listener = Listener::bind("127.0.0.1:0".parse().unwrap())?;
/// let client = std::net::TcpStream::connect(listener.local_addr()?)?;
/// let connection = await_value(listener.accept())??;
/// assert_eq!(connection.get_ref().peer_addr()?, client.local_addr()?);
/// let _server = listener.watch(|connection| println!("{connection:?}"))?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "tcp_server", alias = "tcp_bind")]
#[derive(Debug)]
pub struct Listener<S> {
    socket: Arc<Socket>,
    _stream: PhantomData<fn() -> S>,
}

impl Listener<TcpStream> {
    /// Listens for TCP, with `SO_REUSEADDR` and the longest backlog that the system allows.
    #[track_caller]
    pub fn bind(address: SocketAddr) -> Result<Self> {
        Self::listen(Ok(address.into()), &address)
    }

    /// The address that it listens on.
    #[track_caller]
    pub fn local_addr(&self) -> Result<SocketAddr> {
        let address = self.socket.local_addr()?.as_socket();
        Ok(address.ok_or(io::Error::from(io::ErrorKind::InvalidInput))?)
    }
}

impl Listener<UnixStream> {
    /// Listens on a Unix socket. The path must not exist, and is not removed afterwards.
    ///
    /// ```
    /// let path = std::env::temp_dir().join(format!("anyevent-{}.socket", std::process::id()));
    /// let _listener = anyevent::net::Listener::bind_unix(&path)?;
    /// anyevent::net::connect_unix(&path).wait()?;
    /// std::fs::remove_file(path)?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn bind_unix(path: impl AsRef<Path>) -> Result<Self> {
        Self::listen(SockAddr::unix(&path), &path.as_ref().display())
    }
}

impl<S: From<OwnedFd> + AsFd + Send + Sync + 'static> Listener<S> {
    #[track_caller]
    fn listen(address: io::Result<SockAddr>, name: &dyn std::fmt::Display) -> Result<Self> {
        let listening = address.and_then(|address| {
            let socket = Socket::new(address.domain(), Type::STREAM, None)?;
            socket.set_reuse_address(!address.is_unix())?;
            socket.bind(&address)?;
            socket.listen(i32::MAX).map(|()| socket)
        });
        match listening {
            Ok(socket) => Self::adopt(socket),
            Err(error) => Err(Error::io(format!("cannot listen on {name}"), error)),
        }
    }

    #[track_caller]
    fn adopt(socket: Socket) -> Result<Self> {
        fd::set_nonblocking(&socket, true)?;
        Ok(Self { socket: Arc::new(socket), _stream: PhantomData })
    }

    /// Calls `callback` for each connection, on the current loop.
    #[track_caller]
    pub fn watch(
        &self,
        mut callback: impl FnMut(Result<Handle<S>>) + Send + 'static,
    ) -> Result<Watcher> {
        let mut acceptor = self.acceptor();
        Io::readable(self.socket.clone())
            .watch(move |event| acceptor.accept(&event).into_iter().for_each(&mut callback))
    }

    /// The connections as a stream. See [`Incoming`] for an example.
    #[track_caller]
    pub fn stream(&self) -> Result<Incoming<S>> {
        Ok(Incoming {
            events: Some(Io::readable(self.socket.clone()).stream()?),
            acceptor: self.acceptor(),
        })
    }

    /// The next connection. Only the other two forms can pause after an error.
    #[track_caller]
    pub fn accept(&self) -> impl Future<Output = Result<Handle<S>>> + Send + use<S> {
        let incoming = self.stream();
        async move {
            let mut incoming = incoming?;
            let next = poll_fn(|cx| Pin::new(&mut incoming).poll_next(cx)).await;
            next.unwrap_or_else(|| {
                Err(Error::new(crate::ErrorKind::Closed, "the listener's watcher is gone"))
            })
        }
    }

    #[track_caller]
    fn acceptor(&self) -> Acceptor<S> {
        Acceptor { listener: self.clone(), pause: None, site: Location::caller() }
    }
}

impl<S> Clone for Listener<S> {
    fn clone(&self) -> Self {
        Self { socket: self.socket.clone(), _stream: PhantomData }
    }
}

impl<S> AsFd for Listener<S> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Makes it non-blocking.
impl TryFrom<TcpListener> for Listener<TcpStream> {
    type Error = Error;

    #[track_caller]
    fn try_from(listener: TcpListener) -> Result<Self> {
        Self::adopt(listener.into())
    }
}

/// Makes it non-blocking.
impl TryFrom<UnixListener> for Listener<UnixStream> {
    type Error = Error;

    #[track_caller]
    fn try_from(listener: UnixListener) -> Result<Self> {
        Self::adopt(OwnedFd::from(listener).into())
    }
}

#[derive(Debug)]
struct Acceptor<S> {
    listener: Listener<S>,
    /// While accepting fails.
    pause: Option<Duration>,
    site: &'static Location<'static>,
}

impl<S: From<OwnedFd> + AsFd + Send + Sync + 'static> Acceptor<S> {
    fn accept(&mut self, event: &Event<Io>) -> Option<Result<Handle<S>>> {
        let socket = &self.listener.socket;
        let (before, mut outcome) = (self.pause.take(), None);
        match socket.accept() {
            Ok((connection, _)) => outcome = Some(Handle::new(S::from(connection.into()))),
            Err(error) if is_transient(&error) => {}
            Err(error) => {
                self.pause =
                    Some(before.map_or(FIRST_PAUSE, |pause| (2 * pause).min(LONGEST_PAUSE)));
                outcome =
                    before.is_none().then(|| Err(Error::io("cannot accept a connection", error)));
            }
        }
        if self.pause != before {
            // A listening socket is never writable, so the first is a plain timeout.
            let pausing = self.pause.map(|pause| Io::writable(socket.clone()).timeout(pause));
            let changed =
                event.watcher().set(pausing.unwrap_or_else(|| Io::readable(socket.clone())));
            outcome = outcome.or(changed.err().map(Err));
        }
        outcome.map(|outcome| outcome.map_err(|error| error.with_location(self.site)))
    }
}

/// Whether the failure concerns one connection at most, and not the listener.
fn is_transient(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionAborted, ConnectionReset, Interrupted, WouldBlock};
    matches!(error.kind(), WouldBlock | Interrupted | ConnectionAborted | ConnectionReset)
        || errors::is_protocol_error(error)
}

/// A [`Listener`]'s connections. It goes on after an error, unless its loop has closed.
///
/// ```
/// let listener = anyevent::net::Listener::bind("127.0.0.1:0".parse().unwrap())?;
/// let _client = std::net::TcpStream::connect(listener.local_addr()?)?;
/// for connection in anyevent::blocking_iter(listener.stream()?).take(1) {
///     println!("{:?}", connection??);
/// }
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Debug)]
#[must_use = "streams do nothing unless polled"]
pub struct Incoming<S> {
    events: Option<EventStream<Io>>,
    acceptor: Acceptor<S>,
}

impl<S: From<OwnedFd> + AsFd + Send + Sync + 'static> Stream for Incoming<S> {
    type Item = Result<Handle<S>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while let Some(events) = &mut self.events {
            let outcome = match ready!(Pin::new(events).poll_next(cx)) {
                Some(event) => self.acceptor.accept(&event),
                None => self.events.take().and_then(|ended| ended.error().cloned()).map(Err),
            };
            if outcome.is_some() {
                return Poll::Ready(outcome);
            }
        }
        Poll::Ready(None)
    }
}
