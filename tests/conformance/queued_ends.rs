//! What a queued connection says and frees when its peer ends or fails.

use std::io::{ErrorKind as IoKind, Read, Write};
use std::net::Shutdown;

use anyevent::fd::{Decoder, Handle, Queued};

use crate::common::*;

on_some_hosts!(
    an_end_with_a_read_outstanding_is_not_clean,
    an_end_that_nothing_listens_for_is_silent,
    the_end_frees_the_callbacks_that_cannot_come,
    a_reset_frees_every_callback,
    an_end_in_both_directions_frees_every_callback,
    a_callback_can_wait_for_its_close_to_be_seen,
    a_stream_over_on_read_ends,
    writes_keep_their_callbacks_after_the_end,
    a_late_on_error_hears_once,
    a_close_sends_all_to_a_peer_that_is_still_sending,
    a_peer_that_never_stops_is_cut_off_after_the_linger_time,
    a_decoder_can_use_its_connection,
);

fn logs_its_end(link: &Queued) -> Log<Result<()>> {
    let log = Log::new();
    let (ended, failed) = (log.writer(), log.writer());
    link.on_error(move |_, error| failed(Err(error)));
    link.on_end(move |_| ended(Ok(())));
    log
}

async fn an_end_with_a_read_outstanding_is_not_clean(rig: Rig) -> Result<()> {
    for (sent, is_heard_late) in [("", false), ("5\n", false), ("", true)] {
        let (link, mut peer) = link_and_peer();
        let early = (!is_heard_late).then(|| logs_its_end(&link));
        let reply = capture_async(|done| {
            link.push_read_line(|link, _| link.push_read_exact(5, move |_, it| done.complete(it)))
        });
        peer.write_all(sent.as_bytes())?;
        drop(peer);
        fails(rig.get(reply).await, ErrorKind::Io, &["has ended"]);
        let mut log = early.unwrap_or_else(|| logs_its_end(&link));
        let error = fails(log.next(rig).await, ErrorKind::Io, &["has ended"]);
        assert_eq!(error.io_error().unwrap().kind(), IoKind::UnexpectedEof);
        assert!(log.rest(rig).await.is_empty());
    }
    Ok(())
}

async fn an_end_that_nothing_listens_for_is_silent(rig: Rig) -> Result<()> {
    let (link, _) = link_and_peer();
    link.on_error(|_, error| unreachable!("{error}"));
    fails(rig.get(link.read(Decoder::line())).await, ErrorKind::Io, &["has ended"]);
    rig.settle().await
}

async fn the_end_frees_the_callbacks_that_cannot_come(rig: Rig) -> Result<()> {
    for sent in ["", "whole\n", "half"] {
        let (link, mut peer) = link_and_peer();
        let [a, b] = [(); 2].map(|()| link.clone());
        link.on_error(|_, _| {});
        link.on_read(Decoder::line(), move |_, _| _ = &a);
        link.on_end(move |_| drop(b));
        drop(link);
        peer.write_all(sent.as_bytes())?;
        peer.shutdown(Shutdown::Write)?;
        // The peer sees the end only once the clones are gone.
        assert_eq!(rig.get(background::run(move || peer.read(&mut [0]))).await??, 0);
    }
    Ok(())
}

async fn a_reset_frees_every_callback(rig: Rig) -> Result<()> {
    let link = Queued::new(Script([Answer::Fail(IoKind::ConnectionReset)].into()))?;
    let (sender, all_dropped) = condvar::<()>();
    let [a, b, c] = [(); 3].map(|()| (link.clone(), sender.clone()));
    drop(sender);
    link.pause();
    link.on_error(move |_, _| _ = &a);
    link.on_drain(move |_| _ = &b);
    link.on_read(Decoder::line(), move |_, _| _ = &c);
    link.resume();
    drop(link);
    fails(rig.get(all_dropped).await, ErrorKind::Abandoned, &[]);
    Ok(())
}

async fn an_end_in_both_directions_frees_every_callback(rig: Rig) -> Result<()> {
    for is_in_a_callback in [true, false] {
        let ((link, _), (sender, all_dropped)) = (link_and_peer(), condvar::<()>());
        let [a, b] = [sender.clone(), sender].map(|sender| (link.clone(), sender));
        link.on_error(move |_, _| _ = &a);
        if is_in_a_callback {
            link.on_drain(move |_| _ = &b);
            link.on_end(Queued::push_shutdown);
        } else {
            drop(b);
            rig.get(capture_async(|done| link.on_end(move |_| done.send(())))).await?;
            rig.settle().await?;
            link.push_shutdown();
        }
        fails(rig.get(all_dropped).await, ErrorKind::Abandoned, &[]);
        assert!(rig.get(link.messages(Decoder::line()).next()).await.is_none());
    }
    Ok(())
}

async fn a_callback_can_wait_for_its_close_to_be_seen(rig: Rig) -> Result<()> {
    let ((link, peer), (done, rest)) = (linked_pair(), condvar());
    let watcher = peer.clone();
    link.push_read_line(move |link, _| {
        link.close();
        done.complete(watcher.read(Decoder::to_end()).recv());
    });
    rig.settle().await?;
    peer.push_write("\n");
    assert_eq!(rig.get(rest).await?, b"");
    Ok(())
}

async fn a_stream_over_on_read_ends(rig: Rig) -> Result<()> {
    let (link, mut peer) = link_and_peer();
    let lines: Emitted<_, ()> = capture_stream(16, WhenFull::Fail, |emitter| {
        link.on_read(Decoder::line(), move |_, line| emitter.emit(line));
    });
    peer.write_all(b"a\nb\n")?;
    drop(peer);
    let lines: Vec<_> = rig.get(lines.map(Result::unwrap).collect()).await;
    assert_eq!(lines, [b"a", b"b"]);
    Ok(())
}

async fn writes_keep_their_callbacks_after_the_end(rig: Rig) -> Result<()> {
    let (link, mut drains) = (Queued::new(Script([].into()))?, Log::new());
    let (mut log, drained) = (logs_its_end(&link), drains.writer());
    log.next(rig).await?;
    link.on_drain(move |_| drained(()));
    drains.next(rig).await;
    link.push_write("");
    drains.next(rig).await;
    link.push_write("refused");
    fails(log.next(rig).await, ErrorKind::Io, &["cannot write"]);
    Ok(())
}

async fn a_late_on_error_hears_once(rig: Rig) -> Result<()> {
    type Case = (Answer, fn(&Queued) -> CondVar<()>, ErrorKind);
    let read = |link: &Queued| link.read(Decoder::new(|_, _| Ok(None)));
    let cases: [Case; 4] = [
        (Answer::Fail(IoKind::ConnectionReset), read, ErrorKind::Io),
        (Answer::Panic, read, ErrorKind::Panicked),
        (Answer::Bytes(b"half".into()), read, ErrorKind::Io),
        (Answer::Later, |link| (link.push_write("refused"), link.flush()).1, ErrorKind::Io),
    ];
    let mut hooked = hooked_errors();
    for (answer, provoke, kind) in cases {
        let link = Queued::new(Script([answer].into()))?;
        let inner = link.clone();
        let failed = rig.inside(move || Ok(provoke(&inner))).await?;
        fails(rig.get(failed).await, kind, &[]);
        rig.settle().await?;
        let mut log = Log::new();
        let heard = log.writer();
        link.on_error(move |_, error| heard(error));
        assert_eq!(log.next(rig).await.kind(), kind);
        link.on_error(|_, error| unreachable!("{error}"));
        assert!(log.rest(rig).await.is_empty());
    }
    fails::<()>(Err(hooked.next(rig).await), ErrorKind::Io, &["cannot write"]);
    Ok(())
}

async fn a_close_sends_all_to_a_peer_that_is_still_sending(rig: Rig) -> Result<()> {
    const SIZE: usize = 500_000;
    for (wrap, has_begun) in wrappers().into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let (ours, mut peer) = tcp_pair();
        // The bytes must fit the system's buffers, so that the flush is over before the peer reads.
        socket2::SockRef::from(&ours).set_send_buffer_size(SIZE)?;
        let link = wrap(Handle::new(ours)?);
        peer.write_all(&[0; 100][..100 * usize::from(has_begun)])?;
        link.push_write(pattern(SIZE / 2));
        rig.get(link.flush()).await?;
        link.close();
        let got = background::run(move || {
            let mut bytes = Vec::new();
            while peer.write_all(b"more").and((&peer).take(5000).read_to_end(&mut bytes))? > 0 {}
            std::io::Result::Ok(bytes)
        });
        assert!(rig.get(got).await?? == pattern(SIZE / 2));
    }
    Ok(())
}

async fn a_peer_that_never_stops_is_cut_off_after_the_linger_time(rig: Rig) -> Result<()> {
    let ((ours, mut peer), start) = (tcp_pair(), Instant::now());
    let link = Queued::new(Handle::new(ours)?)?;
    link.set_linger(ms(50));
    link.push_write("too large\n");
    drop(link);
    rig.get(background::run(move || while peer.write_all(&[0; 10_000]).is_ok() {})).await?;
    assert!(start.elapsed() >= ms(50));
    Ok(())
}

async fn a_decoder_can_use_its_connection(rig: Rig) -> Result<()> {
    let (link, mut peer) = link_and_peer();
    peer.write_all(b"abc")?;
    let inner = link.clone();
    let decoder = Decoder::new(move |bytes, _| {
        if bytes.len() < 3 {
            return Ok(None);
        }
        inner.push_write(format!("{inner:?}\n"));
        inner.flush().recv()?;
        let elsewhere = std::thread::scope(|scope| scope.spawn(|| inner.unread()).join().unwrap());
        Ok(Some(([inner.unread(), elsewhere], 1)))
    });
    assert_eq!(rig.get(link.read(decoder)).await?, [b"abc"; 2]);
    assert_eq!(link.unread(), b"bc");
    Ok(())
}
