//! The writes of a queued connection, and its end.

use std::io::{Read, Write};
use std::net::Shutdown;

use anyevent::fd::{Decoder, Handle, Queued};

use crate::common::*;

on_some_hosts!(
    writes_arrive_whole_before_the_shutdown,
    on_drain_paces_a_writer,
    a_failed_write_is_heard_once,
    a_reply_that_has_come_outlives_a_failed_write,
    a_write_times_out_or_overflows,
    a_write_after_the_shutdown_is_heard,
    a_drop_cancels_reads_and_sends_the_rest,
    a_drop_sends_all_to_a_peer_that_answers,
    lingering_has_a_limit,
    a_close_frees_what_callbacks_hold,
    a_detached_server_lives_for_its_exchange,
);

const LARGE: usize = 2 << 20;

async fn writes_arrive_whole_before_the_shutdown(rig: Rig) -> Result<()> {
    let ((link, peer), bytes, mut random) = (linked_pair(), pattern(LARGE), Random(1));
    let mut rest = &bytes[..];
    while !rest.is_empty() {
        let most = [1, 10, 1000, 100_000][random.below(4)];
        link.push_write(rest.split_off(..random.below(most + 1).min(rest.len())).unwrap());
    }
    link.push_shutdown();
    assert!(link.unsent() > 0 && !link.flush().is_ready());
    assert!(rig.get(peer.read(Decoder::to_end().limit(LARGE))).await? == bytes);
    rig.get(link.flush()).await?;
    peer.push_write("the other way stays open\n");
    assert!(link.unsent() == 0 && rig.get(link.read(Decoder::line())).await.is_ok());
    Ok(())
}

async fn on_drain_paces_a_writer(rig: Rig) -> Result<()> {
    let ((link, peer), drains) = (linked_pair(), Count::default());
    let counter = drains.clone();
    link.on_drain(move |link| match (link.unsent(), counter.bump()) {
        (0, ..=8) => link.push_write(vec![7; LARGE / 8]),
        (unsent, _) => (assert_eq!(unsent, 0), link.push_shutdown()).1,
    });
    assert_eq!(rig.get(peer.read(Decoder::to_end().limit(LARGE))).await?.len(), LARGE);
    rig.settle().await?;
    assert_eq!(drains.get(), 9);
    Ok(())
}

/// A connection whose first write fails. Over TCP, a peer that has gone would be heard of only later.
fn broken_link() -> Result<(Queued, LocalStream)> {
    let (ours, theirs) = stream_pair();
    if cfg!(unix) { theirs.shutdown(Shutdown::Read) } else { ours.shutdown(Shutdown::Write) }?;
    Ok((Queued::new(fd::Handle::new(ours)?)?, theirs))
}

async fn a_failed_write_is_heard_once(rig: Rig) -> Result<()> {
    let mut errors = hooked_errors();
    let broken = |error| _ = fails::<()>(Err(error), ErrorKind::Io, &["cannot write"]);
    let (link, _) = broken_link()?;
    for link in [link, Queued::new(Script([].into()))?] {
        (0..3).for_each(|_| link.push_write("lost"));
        broken(errors.next(rig).await);
        broken(rig.get(link.flush()).await.unwrap_err());
    }
    let (link, _) = broken_link()?;
    link.push_write("dropped at once");
    drop(link);
    broken(errors.next(rig).await);

    let ((link, peer), mut told) = (link_and_peer(), Log::new());
    let write = told.writer();
    link.on_error(move |link, error| (link.push_write("again"), write(error)).1);
    link.push_write(pattern(LARGE));
    #[cfg(unix)]
    peer.shutdown(Shutdown::Read).and_then(|()| (&peer).read_to_end(&mut Vec::new()))?;
    #[cfg(windows)]
    socket2::SockRef::from(&{ peer }).set_linger(Some(ZERO))?;
    broken(told.next(rig).await);

    let (link, peer) = link_and_peer();
    link.push_write(pattern(LARGE));
    let flushed = link.flush();
    drop(peer);
    broken(rig.get(flushed).await.unwrap_err());
    assert!(told.rest(rig).await.is_empty() && errors.rest(rig).await.is_empty());
    Ok(())
}

async fn a_reply_that_has_come_outlives_a_failed_write(rig: Rig) -> Result<()> {
    let ((link, mut peer), mut errors) = (broken_link()?, hooked_errors());
    peer.write_all(b"too large\n")?;
    link.push_write("request");
    errors.next(rig).await;
    assert_eq!(rig.get(link.read(Decoder::line())).await?, b"too large");
    fails(rig.get(link.read(Decoder::line())).await, ErrorKind::Io, &["cannot write"]);
    Ok(())
}

async fn a_write_times_out_or_overflows(rig: Rig) -> Result<()> {
    let ((link, _deaf), mut errors, start) = (link_and_peer(), hooked_errors(), Instant::now());
    link.set_read_timeout(Some(HOUR));
    link.set_write_timeout(Some(ms(20)));
    let reply = link.read(Decoder::line());
    link.push_write(pattern(LARGE));
    fails(rig.get(reply).await, ErrorKind::TimedOut, &["nothing was written for 20ms"]);
    assert!(start.elapsed() >= ms(20) && errors.next(rig).await.kind() == ErrorKind::TimedOut);

    let (link, _deaf) = link_and_peer();
    link.set_write_limit(LARGE);
    (0..4).for_each(|_| link.push_write(pattern(LARGE / 2)));
    fails::<()>(Err(errors.next(rig).await), ErrorKind::Overflow, &["set_write_limit"]);
    assert_eq!(link.unsent(), 0);
    Ok(())
}

async fn a_write_after_the_shutdown_is_heard(rig: Rig) -> Result<()> {
    let mut errors = hooked_errors();
    for end in [Queued::push_shutdown, Queued::close] {
        let (link, peer) = linked_pair();
        link.push_write("sent");
        end(&link);
        link.push_write("late");
        fails::<()>(Err(errors.next(rig).await), ErrorKind::InvalidInput, &["a write came after"]);
        assert_eq!(rig.get(peer.read(Decoder::to_end())).await?, b"sent");
    }
    Ok(())
}

async fn a_drop_cancels_reads_and_sends_the_rest(rig: Rig) -> Result<()> {
    let (link, mut peer) = link_and_peer();
    let (reply, clone) = (link.read(Decoder::line()), link.clone());
    link.push_write(pattern(LARGE));
    drop(link);
    clone.push_write("!");
    let flushed = clone.flush();
    drop(clone);
    // This blocks the thread, and so serves no loop.
    let mut bytes = Vec::new();
    peer.read_to_end(&mut bytes)?;
    assert!(bytes.pop() == Some(b'!') && bytes == pattern(LARGE));
    fails(rig.get(reply).await, ErrorKind::Cancelled, &["dropped"]);
    rig.get(flushed).await
}

async fn a_drop_sends_all_to_a_peer_that_answers(_: Rig) -> Result<()> {
    let (ours, peer) = tcp_pair();
    let link = Queued::new(Handle::new(ours)?)?;
    link.push_write(vec![7; 8 * LARGE]);
    drop(link);
    let echo = std::thread::spawn(move || std::io::copy(&mut &peer, &mut &peer));
    Loop::current()?.run()?;
    assert_eq!(echo.join().unwrap()?, 8 * LARGE as u64);
    Ok(())
}

async fn lingering_has_a_limit(_: Rig) -> Result<()> {
    let ((link, mut deaf), mut errors, start) = (link_and_peer(), hooked_errors(), Instant::now());
    link.set_linger(ms(20));
    link.push_write(pattern(LARGE));
    drop(link);
    assert!(!Loop::current()?.run()? && start.elapsed() >= ms(20));
    let unsent = LARGE - deaf.read_to_end(&mut Vec::new())?;
    let words = [&format!("{unsent} bytes were still unsent"), "set_linger"];
    fails::<()>(Err(errors.unread().remove(0)), ErrorKind::TimedOut, &words);
    Ok(())
}

async fn a_close_frees_what_callbacks_hold(rig: Rig) -> Result<()> {
    let ((link, peer), drops) = (linked_pair(), Count::default());
    let [a, b, c, d] = [(); 4].map(|()| (link.clone(), drops.on_drop()));
    link.on_read(Decoder::line(), move |link, _| (link.close(), &a).0);
    link.on_drain(move |_| _ = &b);
    link.on_end(move |_| drop(c));
    link.on_error(move |_, _| _ = &d);
    drop(link);
    peer.push_write("quit\n");
    assert_eq!(rig.get(peer.read(Decoder::to_end())).await?, b"");
    rig.settle().await?;
    assert_eq!(drops.get(), 4);
    Ok(())
}

async fn a_detached_server_lives_for_its_exchange(rig: Rig) -> Result<()> {
    let listener = net::Listener::bind_endpoint("127.0.0.1:0")?;
    let _server = listener.watch(|connection| {
        let link = Queued::new(connection.unwrap()).unwrap();
        link.push_read_line(|link, _| {
            link.push_read_line(|link, name| link.push_write(name.unwrap().repeat(LARGE / 2)));
        });
        link.detach();
    })?;
    let link = Queued::new(rig.get(net::connect_to([listener.local_addr()?])).await?)?;
    link.push_write("hello\nab\n");
    assert_eq!(rig.get(link.read(Decoder::to_end().limit(LARGE))).await?.len(), LARGE);
    Ok(())
}
