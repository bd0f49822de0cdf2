//! Incoming connections.

use std::future::poll_fn;
use std::io;
use std::marker::PhantomData;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use socket2::{SockAddr, Socket, Type};

use super::accept::Acceptor;
use crate::engine::Watcher;
use crate::error::{Error, ErrorKind, Result, Site};
use crate::fd::{self, Handle};
use crate::source::following::Following;
use crate::source::{Io, Source};
use crate::sys::fd::{AsFd, OwnedFd, REUSES_ADDRESSES, lend_descriptor, with_close_on_exec_lock};

/// A listening socket, whose connections are `S`. Clones share it, also between loops.
///
/// When accepting fails, as it does once descriptors run out, the callback or stream gets that error
/// once. The listener then pauses and tries again, for 10 ms at first and a second at most. An error of
/// one new connection is passed over. If the socket is shut down, one error says so, and the watcher
/// stops or the stream ends.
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
    /// Listens for TCP, with the longest backlog that the system allows, and on Unix with `SO_REUSEADDR`.
    #[track_caller]
    pub fn bind(address: SocketAddr) -> Result<Self> {
        Self::listen(Ok(address.into()), &address)
    }

    /// As [`bind`](Self::bind), on the first address of `endpoint` that this machine has. That is text
    /// which [`resolve_endpoint`](super::resolve_endpoint) understands.
    ///
    /// It waits for the look-up, while watchers keep firing. Async code can await that, and call `bind`.
    ///
    /// ```
    /// let listener = anyevent::net::Listener::bind_endpoint("localhost:0")?;
    /// assert!(listener.local_addr()?.ip().is_loopback());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn bind_endpoint(endpoint: &str) -> Result<Self> {
        let mut result = Err(Error::new(ErrorKind::InvalidInput, "there is no address"));
        for address in super::resolve_endpoint(endpoint).recv()? {
            result = Self::listen(Ok(address.into()), &format_args!("{endpoint}, at {address}"));
            // If the port is taken, clients would reach the other server before this one.
            let is_taken = |it: &io::Error| it.kind() == io::ErrorKind::AddrInUse;
            if result.as_ref().err().is_none_or(|error| error.io_error().is_some_and(is_taken)) {
                break;
            }
        }
        result
    }

    /// The address that it listens on.
    #[track_caller]
    pub fn local_addr(&self) -> Result<SocketAddr> {
        let address = self.socket.local_addr()?.as_socket();
        Ok(address.ok_or(io::Error::from(io::ErrorKind::InvalidInput))?)
    }
}

impl<S: From<OwnedFd> + AsFd + Send + Sync + 'static> Listener<S> {
    #[track_caller]
    pub(super) fn listen(
        address: io::Result<SockAddr>,
        name: &dyn std::fmt::Display,
    ) -> Result<Self> {
        let listening = address.and_then(|address| {
            let socket =
                with_close_on_exec_lock(|| Socket::new(address.domain(), Type::STREAM, None))?;
            socket.set_reuse_address(REUSES_ADDRESSES && !address.is_unix())?;
            socket.bind(&address)?;
            socket.listen(i32::MAX).map(|()| socket)
        });
        match listening {
            Ok(socket) => Self::adopt(socket),
            Err(error) => Err(Error::io(format!("cannot listen on {name}"), error)),
        }
    }

    #[track_caller]
    pub(super) fn adopt(socket: Socket) -> Result<Self> {
        fd::set_nonblocking(&socket, true)?;
        Ok(Self { socket: Arc::new(socket), _stream: PhantomData })
    }

    /// Calls `callback` for each connection, on the current loop.
    #[track_caller]
    pub fn watch(
        &self,
        mut callback: impl FnMut(Result<Handle<S>>) + Send + 'static,
    ) -> Result<Watcher> {
        let (mut acceptor, site) = (Acceptor::new(self.socket.clone()), Location::caller());
        acceptor.source().watch(move |event| {
            acceptor.accept(event.watcher()).into_iter().for_each(|it| callback(wrap(it, site)));
        })
    }

    /// The connections as a stream. See [`Incoming`] for an example.
    #[track_caller]
    pub fn stream(&self) -> Result<Incoming<S>> {
        let acceptor = Acceptor::new(self.socket.clone());
        let events = Some(Following(Some(acceptor.source().stream()?)));
        Ok(Incoming { events, acceptor, site: Location::caller(), _stream: PhantomData })
    }

    /// The next connection. Only the other two forms can pause after an error.
    ///
    /// # Cancel safety
    ///
    /// It is cancel safe: if it is dropped unfinished, it has accepted nothing.
    #[track_caller]
    pub fn accept(&self) -> impl Future<Output = Result<Handle<S>>> + Send + use<S> {
        let incoming = self.stream();
        async move {
            let mut incoming = incoming?;
            let next = poll_fn(|cx| Pin::new(&mut incoming).poll_next(cx)).await;
            next.unwrap_or_else(|| {
                Err(Error::new(ErrorKind::Closed, "the listener's watcher is gone"))
            })
        }
    }
}

impl<S> Clone for Listener<S> {
    fn clone(&self) -> Self {
        Self { socket: self.socket.clone(), _stream: PhantomData }
    }
}

lend_descriptor!([S] Listener<S>, socket);

/// Makes it non-blocking.
impl TryFrom<TcpListener> for Listener<TcpStream> {
    type Error = Error;

    #[track_caller]
    fn try_from(listener: TcpListener) -> Result<Self> {
        Self::adopt(listener.into())
    }
}

fn wrap<S: From<OwnedFd> + AsFd + Send + Sync + 'static>(
    accepted: Result<Socket>,
    site: Site,
) -> Result<Handle<S>> {
    let connection = accepted.and_then(|socket| Handle::new(S::from(socket.into())));
    connection.map_err(|error| error.with_location(site))
}

/// A [`Listener`]'s connections. It goes on after an error, unless its loop has closed or the socket
/// has been shut down.
///
/// ```
/// let listener = anyevent::net::Listener::bind("127.0.0.1:0".parse().unwrap())?;
/// let _client = std::net::TcpStream::connect(listener.local_addr()?)?;
/// for connection in anyevent::blocking_iter(listener.stream()?).take(1) {
///     println!("{:?}", connection??);
/// }
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// It is cancel safe: a connection stays in the socket's backlog until a poll returns it.
#[derive(Debug)]
#[must_use = "streams do nothing unless polled"]
pub struct Incoming<S> {
    /// Empty once it has ended.
    events: Option<Following<Io>>,
    acceptor: Acceptor,
    site: Site,
    _stream: PhantomData<fn() -> S>,
}

impl<S: From<OwnedFd> + AsFd + Send + Sync + 'static> Stream for Incoming<S> {
    type Item = Result<Handle<S>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { events, acceptor, site, .. } = self.get_mut();
        while let Some(following) = events {
            let outcome = match ready!(following.poll(cx, |_| acceptor.source())) {
                Ok(event) => acceptor.accept(event.watcher()),
                Err(error) => Some(Err(error)),
            };
            events.take_if(|following| following.0.is_none() || acceptor.has_stopped);
            if let Some(outcome) = outcome {
                return Poll::Ready(Some(wrap(outcome, site)));
            }
        }
        Poll::Ready(None)
    }
}
