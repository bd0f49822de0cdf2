//! Requests, streams of messages, borrowed bytes, heartbeats, and giving the stream back.

use std::io::{ErrorKind as IoKind, Read, Write};

use anyevent::fd::{Decoder, Handle, Queued};
use futures::{AsyncReadExt, AsyncWriteExt, TryStreamExt};

use crate::common::*;

on_some_hosts!(
    a_dropped_request_keeps_later_ones_in_step,
    a_request_that_cannot_be_answered_sends_nothing,
    a_stream_that_is_given_up_takes_nothing,
    a_stream_holds_its_peer_back,
    a_stream_ends_with_its_reason,
    a_stream_comes_after_reads_and_before_on_read,
    a_stream_times_out_only_while_it_is_pending,
    a_stream_that_is_always_ready_yields,
    on_bytes_sees_what_it_has_left,
    on_bytes_fails_clearly,
    on_bytes_cannot_wait_for_its_own_bytes,
    a_failure_ends_a_stream_over_on_read,
    silence_calls_back_and_fails_nothing,
    take_io_sends_first_and_keeps_the_unread_bytes,
    take_io_works_in_a_callback,
    take_io_fails_clearly,
    a_take_that_is_given_up_closes,
    netstrings_are_strict,
);

async fn until_unread(rig: Rig, link: &Queued, count: usize) -> Result<()> {
    while link.unread().len() < count {
        rig.settle().await?;
    }
    Ok(())
}

async fn a_dropped_request_keeps_later_ones_in_step(rig: Rig) -> Result<()> {
    let (link, echo) = linked_pair();
    echo.on_read(Decoder::some(), |echo, bytes| echo.push_write(bytes));
    drop(link.request("dropped\n", Decoder::line()));
    let _ = link.request("polled\n", Decoder::line()).now_or_never();
    assert_eq!(rig.get(link.request("kept\n", Decoder::line())).await?, b"kept");
    Ok(())
}

async fn a_request_that_cannot_be_answered_sends_nothing(rig: Rig) -> Result<()> {
    let (link, peer) = linked_pair();
    link.push_shutdown();
    fails(rig.get(link.request("late", Decoder::line())).await, ErrorKind::InvalidInput, &["shut"]);
    peer.push_write("no reply\n");
    assert_eq!(rig.get(link.read(Decoder::line())).await?, b"no reply");

    let (link, peer) = linked_pair();
    peer.push_write("too long\n");
    fails(rig.get(link.read(Decoder::line().limit(1))).await, ErrorKind::Overflow, &[]);
    fails(rig.get(link.request("late", Decoder::line())).await, ErrorKind::Overflow, &[]);
    link.close();
    assert_eq!(rig.get(peer.read(Decoder::to_end())).await?, b"");

    let (link, _deaf) = link_and_peer();
    link.on_error(|_, _| {});
    link.set_write_limit(1);
    fails(rig.get(link.request("large", Decoder::line())).await, ErrorKind::Overflow, &["sent"]);
    Ok(())
}

async fn a_stream_that_is_given_up_takes_nothing(rig: Rig) -> Result<()> {
    let (link, mut peer) = link_and_peer();
    for keeps_the_stream in [true, false] {
        let mut lines = link.messages(Decoder::line());
        assert!(lines.next().now_or_never().is_none());
        peer.write_all(b"one\ntwo\n")?;
        until_unread(rig, &link, 8).await?;
        if keeps_the_stream {
            assert_eq!(rig.get(lines.next()).await.unwrap()?, b"one");
        } else {
            drop(lines);
            assert_eq!(rig.get(link.read(Decoder::line())).await?, b"one");
        }
        assert_eq!(rig.get(link.messages(Decoder::line()).next()).await.unwrap()?, b"two");
    }
    Ok(())
}

async fn a_stream_holds_its_peer_back(rig: Rig) -> Result<()> {
    let ((link, peer), bytes) = (linked_pair(), pattern(8 << 20));
    link.on_error(|_, error| unreachable!("{error}"));
    link.on_end(|_| {});
    let mut pieces = link.messages(Decoder::exact(4096));
    peer.push_slice(&bytes);
    peer.push_shutdown();
    for (at, piece) in bytes.chunks(4096).enumerate() {
        assert!(rig.get(pieces.next()).await.unwrap()? == piece);
        if at < 20 {
            rig.settle().await?;
            assert!(link.unread().len() < 70_000 && peer.unsent() > 0);
        }
    }
    assert!(rig.get(pieces.next()).await.is_none());
    Ok(())
}

async fn a_stream_ends_with_its_reason(rig: Rig) -> Result<()> {
    let ends = [
        (None, None),
        (Some(Answer::Bytes(b"half".into())), Some(ErrorKind::Io)),
        (Some(Answer::Bytes(b"much too long".into())), Some(ErrorKind::Overflow)),
        (Some(Answer::Fail(IoKind::ConnectionReset)), Some(ErrorKind::Io)),
        (Some(Answer::Panic), Some(ErrorKind::Panicked)),
    ];
    for (end, kind) in ends {
        let answers = [Answer::Bytes(b"a\nb".into()), Answer::Later, Answer::Bytes(b"\n".into())];
        // The stream is all that keeps the connection open.
        let lines = Queued::new(Script(answers.into_iter().chain(end).collect()))?
            .messages(Decoder::line().limit(5));
        let got: Vec<_> = rig.get(lines.map_err(|error| error.kind()).collect()).await;
        let expected = [Ok(b"a".to_vec()), Ok(b"b".to_vec())].into_iter().chain(kind.map(Err));
        assert_eq!(got, expected.collect::<Vec<_>>());
    }

    let (link, mut peer) = link_and_peer();
    let mut lines = link.messages(Decoder::line());
    let _closer = Timer::after(ms(1)).once(move |_| link.close())?;
    fails(rig.get(lines.next()).await.unwrap(), ErrorKind::Cancelled, &[]);
    assert!(rig.get(lines.next()).await.is_none() && peer.read(&mut [0])? == 0);

    let mut empty = Queued::new(futures::io::Cursor::new(vec![1]))?.messages(Decoder::exact(0));
    fails(rig.get(empty.next()).await.unwrap(), ErrorKind::InvalidInput, &["no bytes"]);
    Ok(())
}

async fn a_stream_comes_after_reads_and_before_on_read(rig: Rig) -> Result<()> {
    let ((link, mut peer), mut log) = (link_and_peer(), Log::new());
    let (mut lines, [body, rest]) = (link.messages(Decoder::line()), [log.writer(), log.writer()]);
    link.on_read(Decoder::line(), move |_, line| rest(line));
    link.push_read_line(|link, _| link.push_read_line(move |_, line| body(line.unwrap())));
    peer.write_all(b"head\nbody\nevent\nrest\n")?;
    assert_eq!(rig.get(lines.next()).await.unwrap()?, b"event");
    assert_eq!(log.rest(rig).await, [b"body"]);
    drop(lines);
    assert_eq!(log.next(rig).await, b"rest");
    Ok(())
}

async fn a_stream_times_out_only_while_it_is_pending(rig: Rig) -> Result<()> {
    let ((link, peer), clock) = (linked_pair(), test_util::VirtualClock::pause(&Loop::current()?));
    let mut lines = link.messages(Decoder::line());
    link.set_read_timeout(Some(secs(10)));
    for _ in 0..2 {
        rig.pass(&clock, HOUR).await?;
        peer.push_write("in time\n");
        assert_eq!(rig.get(lines.next()).await.unwrap()?, b"in time");
    }
    assert!(lines.next().now_or_never().is_none());
    rig.pass(&clock, secs(10)).await?;
    fails(rig.get(lines.next()).await.unwrap(), ErrorKind::TimedOut, &["nothing was read"]);
    Ok(())
}

async fn a_stream_that_is_always_ready_yields(rig: Rig) -> Result<()> {
    let (link, mut peer) = link_and_peer();
    std::thread::spawn(move || while peer.write_all(&[b'\n'; 50_000]).is_ok() {});
    let endless = link.messages(Decoder::line()).try_for_each(async |_| Ok(()));
    fails(rig.get(timeout(ms(20), endless)).await, ErrorKind::TimedOut, &[]);
    Ok(())
}

async fn on_bytes_sees_what_it_has_left(rig: Rig) -> Result<()> {
    let answers = ["ab", "c;d;e", ";LEN3;xyzf;"].map(|piece| Answer::Bytes(piece.into()));
    let (link, mut log) = (Queued::new(Script(answers.into()))?, Log::new());
    let (seen, ended) = (log.writer(), log.writer());
    link.on_bytes(move |link, bytes| {
        assert_eq!(link.unread(), bytes);
        seen(String::from_utf8_lossy(bytes).into_owned());
        if bytes.starts_with(b"LEN3;") {
            let seen = seen.clone();
            link.push_read_exact(3, move |_, body| seen(String::from_utf8(body.unwrap()).unwrap()));
        }
        bytes.iter().position(|&byte| byte == b';').map_or(0, |at| at + 1)
    });
    link.on_end(move |_| ended("end".into()));
    let expected = ["ab", "abc;d;e", "d;e", "e", "e;LEN3;xyzf;", "LEN3;xyzf;", "xyz", "f;", "end"];
    assert_eq!(log.take(rig, expected.len()).await, expected);
    Ok(())
}

async fn on_bytes_fails_clearly(rig: Rig) -> Result<()> {
    type Case = (usize, fn(&Queued, &[u8]) -> usize, ErrorKind, &'static str);
    let cases: [Case; 4] = [
        (9, |_, _| 0, ErrorKind::Io, "5 bytes into"),
        (4, |_, _| 0, ErrorKind::Overflow, "set_read_limit"),
        (9, |_, _| 6, ErrorKind::InvalidInput, "used 6 bytes of 5"),
        (9, |_, _| panic!("boom"), ErrorKind::Panicked, "boom"),
    ];
    let mut errors = hooked_errors();
    for (limit, callback, kind, words) in cases {
        let link = Queued::new(futures::io::Cursor::new(b"bytes".to_vec()))?;
        link.set_read_limit(limit);
        link.on_end(|_| unreachable!());
        link.on_bytes(callback);
        fails::<()>(Err(errors.next(rig).await), kind, &[words]);
        assert_eq!(link.unread(), b"bytes");
    }
    Ok(())
}

async fn on_bytes_cannot_wait_for_its_own_bytes(rig: Rig) -> Result<()> {
    let ((link, mut peer), mut log) = (link_and_peer(), Log::new());
    let heard = log.writer();
    link.on_bytes(move |link, _| {
        link.clear_on_read();
        // A wait for anything else is fine, and refuses no read.
        let (later, heard_later) = (link.read(Decoder::line()), heard.clone());
        later.on_ready(heard_later);
        Timer::after(ms(1)).wait().unwrap();
        heard(link.read(Decoder::line()).recv());
        heard(smol::future::block_on(link.request("?", Decoder::line())));
        1
    });
    peer.write_all(b"!one\ntwo\nthree\nfour\n")?;
    for _ in 0..2 {
        fails(log.next(rig).await, ErrorKind::Refused, &["own connection"]);
    }
    assert_eq!(log.next(rig).await?, b"one");
    assert_eq!(rig.get(link.read(Decoder::line())).await?, b"four");
    Ok(())
}

async fn a_failure_ends_a_stream_over_on_read(rig: Rig) -> Result<()> {
    for end in [Answer::Bytes(b"half".into()), Answer::Fail(IoKind::ConnectionReset)] {
        let link = Queued::new(Script([Answer::Bytes(b"a\n".into()), end].into()))?;
        link.on_error(|_, _| {});
        let mut lines: Emitted<_, ()> = capture_stream(16, WhenFull::Fail, |emitter| {
            link.on_read(Decoder::line(), move |_, line| emitter.emit(line));
        });
        assert_eq!(rig.get(lines.next()).await.unwrap()?, b"a");
        fails(rig.get(lines.next()).await.unwrap(), ErrorKind::Io, &["the stream"]);
    }
    Ok(())
}

async fn silence_calls_back_and_fails_nothing(rig: Rig) -> Result<()> {
    let ((link, peer), clock) = (linked_pair(), test_util::VirtualClock::pause(&Loop::current()?));
    let (calls, drops) = (Count::default(), Count::default());
    let (counter, held) = (calls.clone(), drops.on_drop());
    link.on_silence(secs(10), move |link| {
        let _dropped_with_the_callback = &held;
        link.push_write(format!("ping {}\n", counter.bump()));
    });
    for (time, expected) in [(9, 0), (1, 1), (9, 1), (1, 2), (9, 2)] {
        rig.pass(&clock, secs(time)).await?;
        assert_eq!(calls.get(), expected);
    }
    peer.push_write("pong\n");
    assert_eq!(rig.get(link.read(Decoder::line())).await?, b"pong");
    rig.pass(&clock, secs(9)).await?;
    link.pause();
    rig.pass(&clock, HOUR).await?;
    assert_eq!(calls.get(), 2);

    // The fatal timeout counts on through the heartbeats.
    link.resume();
    link.set_read_timeout(Some(secs(25)));
    let reply = link.read(Decoder::line());
    for time in [10, 10, 5] {
        rig.pass(&clock, secs(time)).await?;
    }
    fails(rig.get(reply).await, ErrorKind::TimedOut, &[]);
    rig.settle().await?;
    assert_eq!((calls.get(), drops.get()), (4, 1));
    Ok(())
}

async fn take_io_sends_first_and_keeps_the_unread_bytes(rig: Rig) -> Result<()> {
    for wrap in wrappers() {
        let (ours, mut peer) = tcp_pair();
        let link = wrap(Handle::new(ours)?);
        peer.write_all(b"UPGRADE\nnext ")?;
        rig.get(link.read(Decoder::line())).await?;
        let unanswered = link.read(Decoder::line());
        link.push_write(pattern(8 << 20));
        let (taken, clone) = (link.take_io(), link.clone());
        drop(link);
        let got = background::run(move || {
            let mut bytes = Vec::new();
            peer.write_all(b"protocol").and(peer.read_to_end(&mut bytes)).map(|_| bytes)
        });
        fails(rig.get(unanswered).await, ErrorKind::Cancelled, &["taken"]);
        fails(rig.get(clone.take_io()).await, ErrorKind::Cancelled, &["taken"]);
        drop(clone);
        let (mut stream, mut rest) = (rig.get(taken).await?, [0; 13]);
        rig.get(stream.read_exact(&mut rest)).await?;
        assert_eq!(&rest, b"next protocol");
        rig.get(async { stream.write_all(b"!").await.and(stream.close().await) }).await?;
        assert!(rig.get(got).await?? == [&pattern(8 << 20)[..], b"!"].concat());
    }
    Ok(())
}

async fn take_io_works_in_a_callback(rig: Rig) -> Result<()> {
    for form in ["on_read", "on_read that waits", "on_bytes"] {
        let ((link, mut peer), (done, taken)) = (link_and_peer(), condvar());
        let take = move |link: &Queued| {
            link.push_write("ready");
            let done = done.clone();
            match form {
                "on_read that waits" => done.complete(link.take_io().recv()),
                _ => link.take_io().on_ready(move |stream| done.complete(stream)),
            }
        };
        match form {
            "on_bytes" => link.on_bytes(move |link, _| {
                take(link);
                3
            }),
            _ => link.on_read(Decoder::line(), move |link, _| take(link)),
        }
        link.detach();
        peer.write_all(b"go\nnot a line\n")?;
        let link = Queued::new(rig.get(taken).await?)?;
        assert_eq!(rig.get(link.read(Decoder::line())).await?, b"not a line");
        drop(link);
        assert_eq!(std::io::read_to_string(peer)?, "ready");
    }
    Ok(())
}

async fn take_io_fails_clearly(rig: Rig) -> Result<()> {
    let link = Queued::new(Script([].into()))?;
    link.on_error(|_, _| {});
    link.push_write("refused");
    fails(rig.get(link.take_io()).await, ErrorKind::Io, &["cannot write"]);

    type End = fn(Queued);
    let ends: [(End, _); 2] =
        [(|link| link.close(), ErrorKind::Cancelled), (drop, ErrorKind::TimedOut)];
    for (end, kind) in ends {
        let (link, _deaf) = link_and_peer();
        link.on_error(|_, _| {});
        link.set_linger(ms(1));
        link.push_write(pattern(8 << 20));
        let taken = link.take_io();
        end(link);
        fails(rig.get(taken).await, kind, &[]);
    }

    // A failure that came behind the unread bytes is not lost.
    let answers = [Answer::Bytes(b"a\nb".into()), Answer::Fail(IoKind::InvalidData)];
    let link = Queued::new(Script(answers.into()))?;
    rig.get(link.read(Decoder::line())).await?;
    fails(rig.get(link.read(Decoder::line())).await, ErrorKind::Io, &[]);
    let (mut stream, mut rest) = (rig.get(link.take_io()).await?, Vec::new());
    assert_eq!(
        rig.get(stream.read_to_end(&mut rest)).await.unwrap_err().kind(),
        IoKind::InvalidData
    );
    assert_eq!(rest, b"b");
    Ok(())
}

async fn a_take_that_is_given_up_closes(_: Rig) -> Result<()> {
    let (link, mut peer) = link_and_peer();
    link.push_write(pattern(2 << 20));
    drop(link.take_io());
    drop(link);
    // This blocks the thread, and so serves no loop.
    let mut bytes = Vec::new();
    peer.read_to_end(&mut bytes)?;
    assert!(bytes == pattern(2 << 20));
    Ok(())
}

async fn netstrings_are_strict(rig: Rig) -> Result<()> {
    let (invalid, cut) = (Err(Some(IoKind::InvalidData)), Err(Some(IoKind::UnexpectedEof)));
    let cases = [
        ("0:,", Ok("")),
        ("12:hello,:world,", Ok("hello,:world")),
        ("13:", Err(None)),
        ("99999999999999999999999", Err(None)),
        ("01:a,", invalid),
        ("00", invalid),
        (":,", invalid),
        ("-1:a,", invalid),
        ("1;a,", invalid),
        ("1:ab", invalid),
        ("1:a", cut),
        ("1", cut),
    ];
    for (bytes, expected) in cases {
        let pieces = bytes.bytes().map(|byte| Answer::Bytes(vec![byte]));
        let link = Queued::new(Script(pieces.collect()))?;
        let got = rig.get(link.read(Decoder::netstring().limit(12))).await;
        let got = got.map_err(|error| error.io_error().map(std::io::Error::kind));
        assert_eq!(got, expected.map(Vec::from), "{bytes}");
    }
    let link = Queued::new(futures::io::Cursor::new(vec![b'9'; 30]))?;
    let huge = link.read(Decoder::netstring().limit(usize::MAX));
    fails(rig.get(huge).await, ErrorKind::Overflow, &["netstring"]);
    Ok(())
}
