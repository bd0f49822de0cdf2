//! The reads of a queued connection.

use std::io::{ErrorKind as IoKind, Write};

use anyevent::fd::{Decoder, Queued};

use crate::common::*;

on_some_hosts!(
    pipelined_replies_stay_in_order,
    every_read_has_every_form,
    a_callback_can_wait_for_the_next_read,
    a_read_at_the_front_starts_afresh,
    on_read_gets_what_nobody_asked_for,
    a_pause_holds_reads_back,
    the_end_reaches_every_read,
    an_end_inside_a_message_is_an_error,
    limits_hold,
    a_read_times_out_after_silence,
    a_long_chain_stays_flat_and_fair,
    a_panic_loses_no_other_read,
    a_streams_failure_comes_after_its_bytes,
    a_run_lasts_while_a_read_waits,
);

fn text(result: Result<Vec<u8>>) -> String {
    result.map_or_else(|error| format!("{:?}", error.kind()), |it| String::from_utf8(it).unwrap())
}

fn logs(log: &Log<String>) -> impl Fn(&Queued, Result<Vec<u8>>) + Send + use<> {
    let write = log.writer();
    move |_, result| write(text(result))
}

async fn pipelined_replies_stay_in_order(rig: Rig) -> Result<()> {
    let ((link, mut peer), mut log, home) = (link_and_peer(), Log::new(), Loop::current()?);
    for _ in 0..3 {
        let (body, home) = (logs(&log), home.clone());
        link.push_read_line(move |link, length| {
            assert_eq!(Loop::current().unwrap(), home);
            link.unshift_read(Decoder::exact(text(length).parse().unwrap()), body);
        });
    }
    peer.write_all(b"3\r\na\nb0\n4\n\r\n")?;
    assert_eq!(log.take(rig, 2).await, ["a\nb", ""]);
    assert!(log.rest(rig).await.is_empty());
    peer.write_all(b"\r\n")?;
    assert_eq!(log.next(rig).await, "\r\n\r\n");
    Ok(())
}

async fn every_read_has_every_form(rig: Rig) -> Result<()> {
    type Case = (fn() -> Decoder, &'static [u8]);
    let cases: [Case; 8] = [
        (Decoder::line, b"hi\r\n!"),
        (|| Decoder::until("--"), b"hi--!"),
        (|| Decoder::exact(2), b"hi!"),
        (|| Decoder::frame_be(3), b"\0\0\x02hi!"),
        (|| Decoder::frame_le(8), b"\x02\0\0\0\0\0\0\0hi!"),
        (|| Decoder::new(|bytes, _| Ok(bytes.get(1..3).map(|it| (it.to_vec(), 3)))), b"<hi!"),
        (Decoder::some, b"hi"),
        (Decoder::to_end, b"hi"),
    ];
    for (decoder, bytes) in cases {
        let link = || {
            let (link, mut peer) = link_and_peer();
            peer.write_all(bytes).map(|()| link).unwrap()
        };
        let links = [link(), link(), link(), link()];
        let results = [
            capture(|done| links[0].push_read(decoder(), move |_, it| done.complete(it))),
            links[1].read(decoder()).recv(),
            rig.get(links[2].read(decoder())).await,
            capture(|done| links[3].read(decoder()).on_ready(done.callback()))?,
        ];
        assert_eq!(results.map(text), ["hi"; 4]);
    }
    Ok(())
}

async fn a_callback_can_wait_for_the_next_read(rig: Rig) -> Result<()> {
    fn nest(link: &Queued, depth: usize) -> Result<String> {
        link.push_write(format!("{depth}\n"));
        capture(|done| {
            link.push_read_line(move |link, line| match depth {
                0 => done.send(text(line)),
                _ => done.complete(nest(link, depth - 1).map(|inner| text(line) + &inner)),
            });
        })
    }
    let (link, echo) = linked_pair();
    echo.on_read(Decoder::some(), |echo, bytes| echo.push_write(bytes));
    for _ in 0..3 {
        assert_eq!(nest(&link, 4)?, "43210");
    }

    // The second read is queued, and its bytes are there, before the first callback begins to wait.
    let ((sender, second), (done, both)) = (condvar(), condvar());
    link.push_read_line(move |_, first| done.send(text(first) + &text(second.recv())));
    link.push_read_line(move |_, second| sender.complete(second));
    link.push_write("a\nb\n");
    assert_eq!(rig.get(both).await?, "ab");
    Ok(())
}

async fn a_read_at_the_front_starts_afresh(rig: Rig) -> Result<()> {
    let ((link, mut peer), mut log) = (link_and_peer(), Log::new());
    link.push_read_line(logs(&log));
    peer.write_all(b"12345678")?;
    while link.unread().len() < 8 {
        rig.settle().await?;
    }
    link.unshift_read(Decoder::exact(7), logs(&log));
    peer.write_all(b"\n23456789")?;
    assert_eq!(log.take(rig, 2).await, ["1234567", "8"]);
    Ok(())
}

async fn on_read_gets_what_nobody_asked_for(rig: Rig) -> Result<()> {
    let ((link, mut peer), mut log) = (link_and_peer(), Log::new());
    let (write, ended) = (log.writer(), log.writer());
    link.on_read(Decoder::line(), move |link, line| {
        let write = write.clone();
        match &line[..] {
            b"body" => link.push_read_exact(2, move |_, body| write(text(body))),
            b"switch" => link.on_read(Decoder::until(";"), move |_, word| write(text(Ok(word)))),
            _ => write(format!("line {}", text(Ok(line)))),
        }
    });
    link.on_end(move |_| ended("end".into()));
    peer.write_all(b"a\nbody\n\n\nb\nswitch\nc;d;")?;
    drop(peer);
    assert_eq!(log.take(rig, 6).await, ["line a", "\n\n", "line b", "c", "d", "end"]);
    assert!(log.rest(rig).await.is_empty());
    Ok(())
}

async fn a_pause_holds_reads_back(rig: Rig) -> Result<()> {
    let ((link, peer), mut log) = (linked_pair(), Log::new());
    let write = log.writer();
    link.on_read(Decoder::line(), move |link, line| (link.pause(), write(text(Ok(line)))).1);
    peer.push_write("a\nb\n");
    assert_eq!(log.next(rig).await, "a");
    link.set_read_timeout(Some(ms(1)));
    peer.push_write(pattern(4 << 20));
    rig.event(Timer::after(ms(10))).await?;
    assert!(log.rest(rig).await.is_empty() && link.unread() == b"b\n" && peer.unsent() > 0);

    link.set_read_timeout(None);
    link.resume();
    assert_eq!(log.next(rig).await, "b");
    link.clear_on_read();
    link.resume();
    assert!(rig.get(link.read(Decoder::exact(4 << 20))).await? == pattern(4 << 20));
    Ok(())
}

async fn the_end_reaches_every_read(rig: Rig) -> Result<()> {
    let ((link, mut peer), mut log) = (link_and_peer(), Log::new());
    let ended = log.writer();
    link.on_end(move |_| ended("end".into()));
    link.on_error(|_, error| unreachable!("{error}"));
    peer.write_all(b"last\n")?;
    drop(peer);
    assert!(log.rest(rig).await.is_empty(), "the end has overtaken a line");
    rig.inside({
        let (link, callbacks) = (link.clone(), [logs(&log), logs(&log), logs(&log)]);
        move || Ok(callbacks.map(|callback| link.push_read_line(callback)))
    })
    .await?;
    assert_eq!(log.take(rig, 4).await, ["last", "Io", "Io", "end"]);
    let late = fails(rig.get(link.read(Decoder::some())).await, ErrorKind::Io, &["has ended"]);
    assert_eq!(late.io_error().unwrap().kind(), IoKind::UnexpectedEof);
    Ok(())
}

async fn an_end_inside_a_message_is_an_error(rig: Rig) -> Result<()> {
    let mut errors = hooked_errors();
    let cut_short = || {
        let (link, mut peer) = link_and_peer();
        peer.write_all(b"half").map(|()| link).unwrap()
    };
    let link = cut_short();
    let (long, short) = (link.read(Decoder::exact(5)), link.read(Decoder::exact(1)));
    fails(rig.get(long).await, ErrorKind::Io, &["4 bytes into"]);
    fails(rig.get(short).await, ErrorKind::Io, &["4 bytes into"]);
    assert!(link.unread() == b"half" && errors.rest(rig).await.is_empty());

    let (unheard, heard, mut told) = (cut_short(), cut_short(), Log::new());
    let write = told.writer();
    heard.on_error(move |_, error| write(error));
    for link in [&unheard, &heard] {
        link.on_end(|_| unreachable!());
        link.on_read(Decoder::line(), |_, _| unreachable!());
    }
    for error in [errors.next(rig).await, told.next(rig).await] {
        fails::<()>(Err(error), ErrorKind::Io, &["4 bytes into"]);
    }
    Ok(())
}

async fn limits_hold(rig: Rig) -> Result<()> {
    const MIB: usize = 1 << 20;
    let (link, peer) = linked_pair();
    peer.push_write(
        [&vec![b'x'; MIB][..], b"\r\n", &pattern(3 * MIB), &vec![b'x'; MIB + 1]].concat(),
    );
    assert_eq!(rig.get(link.read(Decoder::line())).await?.len(), MIB);
    assert!(rig.get(link.read(Decoder::exact(3 * MIB))).await? == pattern(3 * MIB));
    fails(rig.get(link.read(Decoder::line())).await, ErrorKind::Overflow, &["1048576", "limit"]);
    link.push_write("too long\n");
    assert_eq!(rig.get(peer.read(Decoder::line())).await?, b"too long");

    let bad = [
        (Decoder::frame_be(8), ErrorKind::Overflow),
        (Decoder::to_end().limit(8), ErrorKind::Overflow),
        (Decoder::new(|_, _| Ok(None)).limit(8), ErrorKind::Overflow),
        (Decoder::frame_be(0), ErrorKind::InvalidInput),
        (Decoder::frame_le(9), ErrorKind::InvalidInput),
        (Decoder::until(""), ErrorKind::InvalidInput),
        (Decoder::new(|_, _| Ok(Some((vec![], 99)))), ErrorKind::InvalidInput),
        (Decoder::new(|_, _| Err(IoKind::InvalidData.into())), ErrorKind::Io),
        (Decoder::new(|_, _| panic!("boom")), ErrorKind::Panicked),
    ];
    for (decoder, kind) in bad {
        let (link, mut peer) = link_and_peer();
        peer.write_all(&[0xFF; 9])?;
        fails(rig.get(link.read(decoder)).await, kind, &[]);
    }

    let ((link, mut peer), mut errors) = (link_and_peer(), hooked_errors());
    link.on_read(Decoder::exact(0), |_, _| unreachable!());
    peer.write_all(b"x")?;
    fails::<()>(Err(errors.next(rig).await), ErrorKind::InvalidInput, &["no bytes"]);
    Ok(())
}

async fn a_read_times_out_after_silence(rig: Rig) -> Result<()> {
    let ((link, peer), clock) = (linked_pair(), test_util::VirtualClock::pause(&Loop::current()?));
    link.set_read_timeout(Some(secs(10)));
    rig.pass(&clock, HOUR).await?;
    let line = link.read(Decoder::line());
    for sent in 1..=3 {
        rig.pass(&clock, secs(9)).await?;
        peer.push_write("x");
        while link.unread().len() < sent {
            rig.settle().await?;
        }
    }
    rig.pass(&clock, secs(9)).await?;
    link.push_write("a write is no sign of life");
    assert!(!line.is_ready());
    rig.pass(&clock, secs(1)).await?;
    fails(rig.get(line).await, ErrorKind::TimedOut, &["nothing was read for 10s"]);
    Ok(())
}

async fn a_long_chain_stays_flat_and_fair(rig: Rig) -> Result<()> {
    fn chain(link: &Queued, left: usize, turns: Count, done: Sender<usize>) {
        link.push_read_line(move |link, line| match (line.unwrap().len(), left) {
            (0, 1) => done.send(turns.get()),
            _ => chain(link, left - 1, turns, done),
        });
    }
    let link = Queued::new(futures::io::Cursor::new(vec![b'\n'; 20_000]))?;
    let turns = Count::default();
    let counter = turns.clone();
    let _check = Check::new().watch(move |_| _ = counter.bump())?;
    assert!(rig.get(capture_async(|done| chain(&link, 20_000, turns, done))).await? > 100);
    Ok(())
}

async fn a_panic_loses_no_other_read(rig: Rig) -> Result<()> {
    let ((link, mut peer), mut errors, mut log) = (link_and_peer(), hooked_errors(), Log::new());
    let write = log.writer();
    link.push_read_line(|_, _| panic!("boom"));
    link.on_read(Decoder::line(), move |_, line| (assert!(line != b"2"), write(line)).1);
    peer.write_all(b"1\n2\n3\n")?;
    assert_eq!(log.next(rig).await, b"3");
    assert!(errors.take(rig, 2).await.iter().all(|error| error.kind() == ErrorKind::Panicked));
    Ok(())
}

async fn a_streams_failure_comes_after_its_bytes(rig: Rig) -> Result<()> {
    let ends = [
        (Answer::Fail(IoKind::ConnectionReset), ErrorKind::Io),
        (Answer::Panic, ErrorKind::Panicked),
    ];
    for (end, kind) in ends {
        let answers = [Answer::Fail(IoKind::Interrupted), Answer::Bytes(b"a\nb".into()), end];
        let link = Queued::new(Script(answers.into()))?;
        assert_eq!(rig.get(link.read(Decoder::line())).await?, b"a");
        fails(rig.get(link.read(Decoder::to_end())).await, kind, &["the stream"]);
    }
    Ok(())
}

async fn a_run_lasts_while_a_read_waits(_: Rig) -> Result<()> {
    let ((link, peer), event_loop) = (linked_pair(), Loop::current()?);
    assert!(!event_loop.run()?);
    let (line, late) = (link.read(Decoder::line()), peer.clone());
    let _late = Timer::after(ms(5)).keepalive(false).once(move |_| late.push_write("\n"))?;
    assert!(!event_loop.run()? && line.is_ready());
    drop((link, peer));
    event_loop.run()?;
    assert!(event_loop.watchers().iter().all(|left| left.kind() == WatcherKind::Timer));
    Ok(())
}
