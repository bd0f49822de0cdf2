//! Hosts and ports as text, and sockets that are prepared.

use std::net::SocketAddr;

use anyevent::net::{Listener, connect_endpoint, connect_to, resolve_endpoint};

use crate::common::*;

on_some_hosts!(text_is_bound_and_connected_to, a_socket_is_prepared_before_it_connects);
tests!(bad_text_is_named, a_service_has_its_port, a_port_that_is_taken_is_an_error);

async fn text_is_bound_and_connected_to(rig: Rig) -> Result<()> {
    for host in ["localhost", "127.0.0.1"] {
        let listener = Listener::bind_endpoint(&format!("{host}:0"))?;
        let address = listener.local_addr()?;
        let connection = rig.get(connect_endpoint(&format!("{host}:{}", address.port()))).await?;
        assert_eq!(connection.get_ref().peer_addr()?, address);
    }
    for text in ["[::1]:7", "[fe80::1%1]:65535", "127.0.0.1:0"] {
        assert_eq!(rig.get(resolve_endpoint(text)).await?, [text.parse::<SocketAddr>().unwrap()]);
    }
    Ok(())
}

fn bad_text_is_named() -> Result<()> {
    let bad =
        ["", "localhost", "localhost:", ":80", "::1", "::1:80", "[::1]", "[::1]80", "[::1:80"];
    for text in bad.into_iter().chain(["localhost:65536", "localhost:+1", "localhost:-1", "a:b c"])
    {
        let words = [&format!("{text:?}"), "[::1]:80"];
        fails(resolve_endpoint(text).recv(), ErrorKind::InvalidInput, &words);
        fails(connect_endpoint(text).wait(), ErrorKind::InvalidInput, &words);
        fails(Listener::bind_endpoint(text), ErrorKind::InvalidInput, &words);
    }
    fails(resolve_endpoint("[localhost]:80").recv(), ErrorKind::InvalidInput, &["[localhost]"]);
    fails(connect_endpoint("localhost:no-such").wait(), ErrorKind::Io, &["port of \"no-such\""]);
    Ok(())
}

fn a_service_has_its_port() -> Result<()> {
    for (text, port) in [("localhost:http", 80), ("[::1]:HTTPS", 443), ("127.0.0.1:finger", 79)] {
        let found = resolve_endpoint(text).recv();
        // A minimal system has no list of services, and then the error must say what is missing.
        match cfg!(windows) || std::fs::exists("/etc/services")? {
            true => assert!(found?.iter().all(|it| it.port() == port && it.ip().is_loopback())),
            false => _ = fails(found, ErrorKind::Io, &["no such service"]),
        }
    }
    Ok(())
}

fn a_port_that_is_taken_is_an_error() -> Result<()> {
    let first = Listener::bind_endpoint("localhost:0")?;
    let text = format!("localhost:{}", first.local_addr()?.port());
    fails(Listener::bind_endpoint(&text), ErrorKind::Io, &[&text, PORT_TAKEN]);
    Ok(())
}

async fn a_socket_is_prepared_before_it_connects(rig: Rig) -> Result<()> {
    let (listener, source) = (Listener::bind_endpoint("127.0.0.1:0")?, [127, 0, 0, 2]);
    let address = listener.local_addr()?;
    let bound = connect_to([address]).prepare(move |socket| {
        assert!(socket.peer_addr().is_err());
        socket.set_nodelay(true)?;
        socket2::SockRef::from(socket).bind(&SocketAddr::from((source, 0)).into())
    });
    let connection = rig.get(bound).await?;
    assert!(connection.get_ref().nodelay()?);
    let accepted = rig.get(listener.accept()).await?;
    assert_eq!(accepted.get_ref().peer_addr()?.ip(), std::net::IpAddr::from(source));

    let (tries, refuse) = (Count::default(), || Err(std::io::Error::other("not this one")));
    let second = move |_: &_| if tries.bump() == 1 { refuse() } else { Ok(()) };
    rig.get(connect_to([address, address]).prepare(second)).await?;
    #[cfg(unix)]
    fails(
        rig.get(net::connect_unix("/x").prepare(move |_| refuse())).await,
        ErrorKind::Io,
        &["not this"],
    );
    let panics = connect_to([address]).prepare(|_| panic!("boom"));
    let result = rig.get(capture_async(|done| panics.on_ready(done.callback()))).await?;
    fails(result, ErrorKind::Panicked, &["boom"]);
    Ok(())
}
