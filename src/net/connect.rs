//! Outgoing connections.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::io;
use std::marker::PhantomData;
use std::net::{SocketAddr, TcpStream};
use std::panic::{AssertUnwindSafe, Location};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use socket2::{SockAddr, SockRef, Socket, Type};

use crate::bridge::{Guard, spawn};
use crate::error::{Error, ErrorKind, Result};
use crate::fd::Handle;
use crate::fork::PerProcess;
use crate::source::Io;
use crate::source::following::{first_event, sleep, within};
use crate::sys::errors;
use crate::sys::fd::{AsFd, OwnedFd, PrivateSocket, try_clone};
use crate::sys::socket::is_backlog_full;
use crate::wait::await_value;

/// Connects to a host, as [`resolve`](super::resolve) understands it, over TCP.
///
/// It tries every address, alternating between the families. Each attempt starts when the one before
/// has failed or has had a [head start](Connect::stagger), and the first to succeed wins (RFC 8305).
///
/// ```
/// use anyevent::net;
/// use std::time::Duration;
///
/// let server = std::net::TcpListener::bind("127.0.0.1:0")?;
/// let address = server.local_addr()?;
/// let connection = net::connect("localhost", address.port()).timeout(Duration::from_secs(5)).wait()?;
/// assert_eq!(connection.get_ref().peer_addr()?, address);
/// net::connect_to([address]).stagger(Duration::ZERO).on_ready(|connection| println!("{connection:?}"));
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "tcp_connect")]
#[track_caller]
pub fn connect(host: &str, port: u16) -> Connect<TcpStream> {
    Connect::new(Target::Host(host.into(), port))
}

/// As [`connect`], for text that [`resolve_endpoint`](super::resolve_endpoint) understands, such as
/// `"localhost:http"` or `"[::1]:8080"`.
///
/// ```
/// let server = std::net::TcpListener::bind("127.0.0.1:0")?;
/// anyevent::net::connect_endpoint(&format!("localhost:{}", server.local_addr()?.port())).wait()?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn connect_endpoint(endpoint: &str) -> Connect<TcpStream> {
    Connect::new(Target::Endpoint(endpoint.into()))
}

/// As [`connect`], which has an example, for addresses that are known already.
#[track_caller]
pub fn connect_to(addresses: impl IntoIterator<Item = SocketAddr>) -> Connect<TcpStream> {
    Connect::new(Target::Addresses(addresses.into_iter().collect()))
}

/// A connection to be made: await it, [`wait`](Self::wait) for it, or give it a
/// [callback](Self::on_ready). See [`connect`] for an example.
///
/// # Cancel safety
///
/// Dropping its future closes every attempt, even one that the server has just accepted. No data is lost,
/// but a new one starts from the beginning. To come back to it, await a `&mut` of its `into_future()`.
#[derive(Debug)]
#[must_use = "nothing connects until this is awaited, waited for or given a callback"]
pub struct Connect<S> {
    target: Target,
    timeout: Duration,
    stagger: Duration,
    prepare: Prepare,
    site: &'static Location<'static>,
    _stream: PhantomData<fn() -> S>,
}

type Hook = Box<dyn Fn(OwnedFd) -> io::Result<()> + Send + Sync>;

/// What is done to each new socket. The hook is given a duplicate.
#[derive(Default)]
struct Prepare(AssertUnwindSafe<Option<Hook>>);

impl fmt::Debug for Prepare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.is_some().fmt(f)
    }
}

#[derive(Debug)]
pub(super) enum Target {
    Host(String, u16),
    Endpoint(String),
    Addresses(Vec<SocketAddr>),
    #[cfg(unix)]
    Path(std::path::PathBuf),
}

impl<S: From<OwnedFd> + AsFd + Send + Sync + 'static> Connect<S> {
    #[track_caller]
    pub(super) fn new(target: Target) -> Self {
        let (timeout, stagger) = (Duration::from_secs(60), Duration::from_millis(250));
        let (prepare, site) = (Prepare::default(), Location::caller());
        Self { target, timeout, stagger, prepare, site, _stream: PhantomData }
    }

    /// Limits the whole of it, the look-up included. The default is 60 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets each attempt's head start on the next. The default is 250 ms.
    pub fn stagger(self, stagger: Duration) -> Self {
        Self { stagger, ..self }
    }

    /// Calls `hook` with each attempt's socket before that connects, to set its options or to bind it.
    /// An error fails that attempt. `socket2::SockRef` has the options that std lacks.
    ///
    /// ```
    /// let server = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// let connect = anyevent::net::connect_to([server.local_addr()?]);
    /// let connection = connect.prepare(|socket| socket.set_nodelay(true)).wait()?;
    /// assert!(connection.get_ref().nodelay()?);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "on_prepare", alias = "prepare_cb")]
    pub fn prepare(self, hook: impl Fn(&S) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let hook: Hook = Box::new(move |socket| hook(&S::from(socket)));
        Self { prepare: Prepare(AssertUnwindSafe(Some(hook))), ..self }
    }

    /// Blocks until it has connected or failed.
    #[track_caller]
    pub fn wait(self) -> Result<Handle<S>> {
        await_value(self)?
    }

    /// Connects on the current loop, and calls `callback` with the result.
    #[track_caller]
    pub fn on_ready(self, callback: impl FnOnce(Result<Handle<S>>) + Send + 'static) {
        spawn(self).on_ready(|result| callback(result.and_then(|connected| connected)));
    }

    /// As [`on_ready`](Self::on_ready), until the guard is dropped. That closes every attempt.
    ///
    /// ```
    /// let server = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// let connect = anyevent::net::connect_to([server.local_addr()?]);
    /// anyevent::capture(|done| connect.on_ready_guarded(done.callback()))??;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn on_ready_guarded(
        self,
        callback: impl FnOnce(Result<Handle<S>>) + Send + 'static,
    ) -> Guard {
        spawn(self).on_ready_guarded(|result| callback(result.and_then(|connected| connected)))
    }

    async fn run(self) -> Result<Handle<S>> {
        let mut connecting = pin!(self.target.connect(self.stagger, &self.prepare));
        let Some(socket) = within(self.timeout, |cx| connecting.as_mut().poll(cx)).await? else {
            let cause =
                format!("connecting to {} took over {:?}", self.target.name(), self.timeout);
            return Err(Error::new(ErrorKind::TimedOut, cause));
        };
        Handle::new(S::from(socket?.into_owned()?))
    }
}

impl<S: From<OwnedFd> + AsFd + Send + Sync + 'static> IntoFuture for Connect<S> {
    type Output = Result<Handle<S>>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let (site, process) = (self.site, PerProcess::new(()));
        Box::pin(async move {
            let mut running = pin!(self.run());
            let result = poll_fn(|cx| {
                process.try_get("this attempt to connect")?;
                running.as_mut().poll(cx)
            });
            result.await.map_err(|error| error.with_location(site))
        })
    }
}

impl Target {
    fn name(&self) -> String {
        match self {
            Self::Host(host, port) => format!("{host} port {port}"),
            Self::Endpoint(endpoint) => endpoint.clone(),
            Self::Addresses(addresses) => format!("{addresses:?}"),
            #[cfg(unix)]
            Self::Path(path) => path.display().to_string(),
        }
    }

    async fn connect(&self, stagger: Duration, prepare: &Prepare) -> Result<PrivateSocket> {
        let addresses = match self {
            Self::Host(host, port) => super::resolve(host, *port).await?,
            Self::Endpoint(endpoint) => super::resolve_endpoint(endpoint).await?,
            Self::Addresses(addresses) => addresses.clone(),
            #[cfg(unix)]
            Self::Path(path) => {
                super::unix_path::check_path(path)?;
                let connected = async { attempt(SockAddr::unix(path)?, prepare).await }.await;
                return connected.map_err(|error| {
                    Error::io(format!("cannot connect to {}", self.name()), error)
                });
            }
        };
        self.race(&addresses, stagger, prepare).await
    }

    async fn race(
        &self,
        addresses: &[SocketAddr],
        stagger: Duration,
        prepare: &Prepare,
    ) -> Result<PrivateSocket> {
        let mut untried = interleave(addresses);
        let (mut attempts, mut failures, mut head_start) = (Vec::new(), Vec::new(), None);
        poll_fn(|cx| {
            loop {
                let mut at = 0;
                while let Some((address, attempt)) = attempts.get_mut(at) {
                    match Future::poll(Pin::as_mut(attempt), cx) {
                        Poll::Ready(Ok(socket)) => return Poll::Ready(Ok(socket)),
                        Poll::Ready(Err(error)) => {
                            failures.push((*address, error));
                            drop(attempts.remove(at));
                            head_start = None;
                        }
                        Poll::Pending => at += 1,
                    }
                }
                if let Some(timer) = head_start.as_mut().filter(|_| !untried.is_empty()) {
                    std::task::ready!(Future::poll(Pin::new(timer), cx))?;
                }
                match untried.pop_front() {
                    Some(address) => {
                        attempts.push((address, Box::pin(attempt(address.into(), prepare))))
                    }
                    None if attempts.is_empty() => {
                        return Poll::Ready(Err(self.failed(&mut failures)));
                    }
                    None => return Poll::Pending,
                }
                head_start = Some(sleep(stagger));
            }
        })
        .await
    }

    fn failed(&self, failures: &mut Vec<(SocketAddr, io::Error)>) -> Error {
        if failures.is_empty() {
            return Error::new(ErrorKind::InvalidInput, "there is no address to connect to");
        }
        // A machine without IPv6 fails those addresses at once, which says little about the server.
        let telling =
            failures.iter().position(|(_, error)| error.kind() == io::ErrorKind::ConnectionRefused);
        let (address, error) = failures.remove(telling.unwrap_or(0));
        let others: String =
            failures.iter().map(|(address, error)| format!("at {address}: {error}; ")).collect();
        Error::io(format!("cannot connect to {}: {others}at {address}", self.name()), error)
    }
}

/// Alternates the families, beginning with that of the first address.
fn interleave(addresses: &[SocketAddr]) -> VecDeque<SocketAddr> {
    let (first, second): (Vec<SocketAddr>, _) =
        addresses.iter().partition(|it| it.is_ipv6() == addresses[0].is_ipv6());
    (0..addresses.len()).flat_map(|at| [first.get(at), second.get(at)]).flatten().copied().collect()
}

async fn attempt(address: SockAddr, prepare: &Prepare) -> io::Result<PrivateSocket> {
    let socket = PrivateSocket::open(|| Socket::new(address.domain(), Type::STREAM, None))?;
    if let Some(hook) = &*prepare.0 {
        hook(try_clone(&socket)?)?;
    }
    SockRef::from(&socket).set_nonblocking(true)?;
    let mut pause = Duration::from_millis(1);
    loop {
        let connected = SockRef::from(&socket).connect(&address);
        match connected {
            Ok(()) => return Ok(socket),
            Err(error) if errors::is_connecting(&error) => {
                break;
            }
            // Nothing announces room in a Unix socket's backlog.
            Err(error) if address.is_unix() && is_backlog_full(&error, &address) => {
                sleep(pause).await?;
                pause = (2 * pause).min(Duration::from_millis(100));
            }
            Err(error) => return Err(error),
        }
    }
    let socket = Arc::new(socket);
    first_event(|_| Io::writable(socket.clone())).await?;
    SockRef::from(&socket).take_error()?.map_or(Ok(()), Err)?;
    Arc::try_unwrap(socket).or_else(|shared| PrivateSocket::open(|| try_clone(&shared)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn families_take_turns() {
        let [a, b, c, x] =
            ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:1"].map(|text| text.parse().unwrap());
        assert_eq!(super::interleave(&[a, b, c, x]), [a, x, b, c]);
    }
}
