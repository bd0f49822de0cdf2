//! Listeners that cannot accept, and addresses that cannot be had.

use std::net::TcpStream;
use std::os::fd::{AsFd, OwnedFd};

use anyevent::net::{Listener, connect_unix};
use rustix::net::{Shutdown, shutdown};

use crate::common::*;

on_some_hosts!(a_listener_that_is_shut_down_says_so_once);
tests!(a_path_is_never_cut_short);
lone_tests!(a_connections_network_error_is_not_the_listeners);

fn tcp() -> Result<Listener<TcpStream>> {
    Listener::bind(([127, 0, 0, 1], 0).into())
}

async fn shut_down<S>(rig: Rig, listener: Listener<S>, how: Shutdown) -> Result<()>
where
    S: From<OwnedFd> + AsFd + Send + Sync + 'static,
{
    let (mut log, mut incoming) = (Log::new(), listener.stream()?);
    let watcher = listener.watch(log.writer())?;
    shutdown(&listener, how).unwrap();
    let words = ["cannot accept", "not listening"];
    fails(log.next(rig).await, ErrorKind::Io, &words);
    fails(rig.get(incoming.next()).await.unwrap(), ErrorKind::Io, &words);
    assert!(rig.get(incoming.next()).await.is_none());
    fails(rig.get(listener.accept()).await, ErrorKind::Io, &words);
    assert!(!watcher.is_active() && log.rest(rig).await.is_empty());
    Ok(())
}

async fn a_listener_that_is_shut_down_says_so_once(rig: Rig) -> Result<()> {
    for how in [Shutdown::Read, Shutdown::Both] {
        let scratch = Scratch::new();
        shut_down(rig, tcp()?, how).await?;
        shut_down(rig, Listener::bind_unix(scratch.join("socket"))?, how).await?;
    }
    Ok(())
}

fn a_connections_network_error_is_not_the_listeners() -> Result<()> {
    use libc::{
        EHOSTDOWN, EHOSTUNREACH, ENETDOWN, ENETUNREACH, ENONET, ENOPROTOOPT, EOPNOTSUPP, EPROTO,
    };
    let listener = tcp()?;
    let _client = TcpStream::connect(listener.local_addr()?)?;
    for errno in
        [ENETDOWN, EPROTO, ENOPROTOOPT, EHOSTDOWN, ENONET, EHOSTUNREACH, EOPNOTSUPP, ENETUNREACH]
    {
        fail_calls(&[libc::SYS_accept4], errno);
        let (current, mut log) = (Loop::current()?, Log::new());
        let (clock, before) = (test_util::VirtualClock::pause(&current), current.iteration());
        let _watcher = listener.watch(log.writer())?;
        fails(Wait::new().timeout(ms(20)).event(Timer::after(HOUR)), ErrorKind::TimedOut, &[]);
        assert!(log.unread().is_empty() && current.iteration() - before < 50);
        // One that never passes is about the listener.
        clock.set_auto_advance(true);
        Timer::after(secs(60)).wait()?;
        let [error] = log.unread().try_into().unwrap();
        assert_eq!(error.unwrap_err().io_error().unwrap().raw_os_error(), Some(errno));
    }
    Ok(())
}

fn a_path_is_never_cut_short() -> Result<()> {
    let scratch = Scratch::new();
    let _short = Listener::bind_unix(scratch.join("a"))?;
    for path in [scratch.join("a\0b"), scratch.join("b\0"), "".into()] {
        fails(connect_unix(&path).wait(), ErrorKind::InvalidInput, &["NUL"]);
        fails(Listener::bind_unix(&path), ErrorKind::InvalidInput, &["NUL"]);
    }
    // One that begins with a NUL is an abstract name, which may have more.
    let name = format!("\0anyevent\0{}", std::process::id());
    let _abstract = Listener::bind_unix(&name)?;
    connect_unix(name).wait().map(drop)
}
