//! Connecting and listening.

use std::net::{SocketAddr, TcpListener, TcpStream};

use anyevent::net::{Listener, connect, connect_to};
use futures::{AsyncReadExt, AsyncWriteExt};
use socket2::{Domain, Socket, Type};

use crate::common::*;

on_some_hosts!(
    tcp_works_in_every_form,
    each_address_is_tried,
    a_silent_address_only_has_a_head_start,
    #[cfg(unix)]
    unix_sockets_wait_for_room,
    failures_are_named,
);

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

/// A socket that holds a port, and refuses connections to it.
fn refusing() -> Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&loopback().into())?;
    let address = socket.local_addr()?.as_socket().unwrap();
    Ok((socket, address))
}

/// A port that never answers, because its backlog is full.
fn silent() -> Result<(impl Sized, SocketAddr)> {
    let (socket, address) = refusing()?;
    socket.listen(0)?;
    let (filler, socket) = (TcpStream::connect(address)?, Arc::new(socket));
    Io::readable(socket.clone()).wait()?;
    Ok(((socket, filler), address))
}

async fn tcp_works_in_every_form(rig: Rig) -> Result<()> {
    let (listener, mut log) = (Listener::try_from(TcpListener::bind(loopback())?)?, Log::new());
    let port = listener.local_addr()?.port();

    let watcher = listener.watch(log.writer())?;
    let mut client = if rig.blocking {
        connect("localhost", port).wait()?
    } else {
        connect("localhost", port).await?
    };
    let (mut served, mut text) = (log.next(rig).await?, String::new());
    rig.get(async { client.write_all(b"hello").await.and(client.close().await) }).await?;
    rig.get(served.read_to_string(&mut text)).await?;
    assert_eq!(text, "hello");
    drop(watcher);

    let mut incoming = listener.stream()?;
    for _ in 0..3 {
        let client = rig
            .get(capture_async(|done| connect("127.0.0.1", port).on_ready(done.callback())))
            .await??;
        assert_eq!(
            rig.get(incoming.next()).await.unwrap()?.get_ref().peer_addr()?,
            client.get_ref().local_addr()?
        );
    }
    Ok(())
}

async fn each_address_is_tried(rig: Rig) -> Result<()> {
    let ((_held, refused), listener) = (refusing()?, Listener::bind(loopback())?);
    let other_family = (std::net::Ipv6Addr::LOCALHOST, refused.port()).into();
    let addresses = [other_family, refused, refused, listener.local_addr()?];
    // A failure starts the next attempt at once.
    let connected = rig.get(connect_to(addresses).stagger(HOUR)).await?;
    assert_eq!(connected.get_ref().peer_addr()?, listener.local_addr()?);
    Ok(())
}

async fn a_silent_address_only_has_a_head_start(rig: Rig) -> Result<()> {
    let ((_held, silent), listener, start) =
        (silent()?, Listener::bind(loopback())?, Instant::now());
    let addresses = [silent, listener.local_addr()?];
    let connected = rig.get(connect_to(addresses).stagger(ms(20))).await?;
    assert!(connected.get_ref().peer_addr()? == addresses[1] && start.elapsed() >= ms(20));
    let late = rig.get(connect_to(addresses).stagger(HOUR).timeout(ms(20))).await;
    fails(late, ErrorKind::TimedOut, &[&silent.to_string(), "20ms"]);
    rig.settle().await?;
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}

#[cfg(unix)]
async fn unix_sockets_wait_for_room(rig: Rig) -> Result<()> {
    let (scratch, socket) = (Scratch::new(), Socket::new(Domain::UNIX, Type::STREAM, None)?);
    let path = scratch.join("socket");
    socket.bind(&socket2::SockAddr::unix(&path)?).and_then(|()| socket.listen(0))?;
    let listener = Listener::try_from(std::os::unix::net::UnixListener::from(
        std::os::fd::OwnedFd::from(socket),
    ))?;
    let _fills_the_backlog = rig.get(net::connect_unix(&path)).await?;
    fails(rig.get(net::connect_unix(&path).timeout(ms(5))).await, ErrorKind::TimedOut, &["socket"]);
    let make_room = async { Timer::after(ms(5)).await.and(listener.accept().await) };
    rig.get(futures::future::try_join(net::connect_unix(&path).into_future(), make_room))
        .await
        .map(drop)
}

async fn failures_are_named(rig: Rig) -> Result<()> {
    let (_held, refused) = refusing()?;
    let error = fails(
        rig.get(connect("localhost", refused.port())).await,
        ErrorKind::Io,
        &["localhost", &refused.to_string()],
    );
    assert_eq!(error.io_error().unwrap().kind(), std::io::ErrorKind::ConnectionRefused);
    fails(rig.get(connect_to([])).await, ErrorKind::InvalidInput, &["no address"]);
    #[cfg(unix)]
    fails(rig.get(net::connect_unix("x".repeat(200))).await, ErrorKind::Io, &["xxx"]);
    let taken = Listener::bind(loopback())?;
    fails(
        Listener::bind(taken.local_addr()?),
        ErrorKind::Io,
        &["cannot listen on 127.0.0.1", PORT_TAKEN],
    );
    Ok(())
}
