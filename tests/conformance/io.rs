//! Descriptors.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};

use crate::common::*;

on_every_host!(
    an_event_lends_its_descriptor,
    readiness_is_level_triggered,
    watchers_share_a_descriptor,
    a_descriptor_can_be_shared_with_tokio,
    files_are_always_ready,
    hang_up_and_errors_count_as_ready,
    io_or_a_timeout_whichever_is_first,
    a_descriptor_event_can_be_fed,
    an_unread_stream_does_not_spin,
);
on_every_host!(alone: a_reused_number_gets_no_stale_event);

async fn readiness_is_level_triggered(rig: Rig) -> Result<()> {
    let (mut log, (ours, mut theirs)) = (Log::new(), socket_pair());
    let write = log.writer();
    let _reader = Io::readable(ours.clone()).watch(move |event| {
        let mut byte = [0];
        (&*ours).read_exact(&mut byte).unwrap();
        write((byte[0], event.is_readable(), event.is_writable()));
    })?;
    theirs.write_all(&[1, 2, 3])?;
    assert_eq!(log.take(rig, 3).await, [1, 2, 3].map(|byte| (byte, true, false)));
    assert!(log.rest(rig).await.is_empty());
    Ok(())
}

async fn watchers_share_a_descriptor(rig: Rig) -> Result<()> {
    let (mut log, (ours, mut theirs)) = (Log::new(), socket_pair());
    let mut readers = (0..10)
        .map(|n| Io::readable(ours.clone()).once(log.says(n)))
        .collect::<Result<Vec<_>>>()?;
    let _writer = Io::writable(ours.clone()).once(log.says(99))?;
    assert_eq!(log.rest(rig).await, [99]);
    readers.drain(..5);
    theirs.write_all(b"x")?;
    let mut fired = log.rest(rig).await;
    fired.sort();
    assert_eq!(fired, [5, 6, 7, 8, 9]);
    Ok(())
}

async fn a_descriptor_can_be_shared_with_tokio(rig: Rig) -> Result<()> {
    let runtime = scopeguard::guard(multi_thread(1), tokio::runtime::Runtime::shutdown_background);
    // Where tokio hosts the loop, it is that very runtime that owns the socket.
    let hosting = tokio::runtime::Handle::try_current().ok().filter(|_| !rig.blocking);
    let (ours, mut theirs) = std::os::unix::net::UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let ours = {
        let _inside = hosting.as_ref().unwrap_or(runtime.handle()).enter();
        Arc::new(tokio::net::UnixStream::from_std(ours)?)
    };
    let ready = Io::readable(ours.clone()).into_future();
    theirs.write_all(b"x")?;
    rig.get(ready).await?;
    rig.get(ours.readable()).await?;
    assert_eq!(ours.try_read(&mut [0; 8])?, 1);
    Ok(())
}

async fn files_are_always_ready(rig: Rig) -> Result<()> {
    for path in ["/dev/null", "Cargo.toml"] {
        let file = Arc::new(File::open(path)?);
        assert_eq!(rig.get(Io::readable(file.clone()).stream()?.take(3).count()).await, 3);
        assert!(rig.event(Io::either(file)).await?.is_writable());
    }
    Ok(())
}

async fn hang_up_and_errors_count_as_ready(rig: Rig) -> Result<()> {
    let (reader, writer) = std::io::pipe()?;
    let hung_up = Io::readable(reader).into_future();
    drop(writer);
    assert!(rig.get(hung_up).await?.is_readable());

    let (reader, mut writer) = std::io::pipe()?;
    fd::set_nonblocking(&writer, true)?;
    while writer.write(&[0; 4096]).is_ok() {}
    let broken = Io::writable(writer).into_future();
    drop(reader);
    assert!(rig.get(broken).await?.is_writable());
    Ok(())
}

async fn a_reused_number_gets_no_stale_event(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let (old, new) = (log.says("old"), log.says("new"));
    let (done, replaced) = condvar();
    let _first = rig
        .inside(move || {
            let (ours, mut theirs) = socket_pair();
            theirs.write_all(b"x")?;
            let number = ours.as_raw_fd();
            let doomed = Io::readable(ours).watch(old)?;
            Check::new().once(move |_| {
                assert!(doomed.is_pending());
                drop((doomed, theirs));
                let (ours, theirs) = socket_pair();
                assert_eq!(ours.as_fd().as_raw_fd(), number);
                done.send((Io::readable(ours).watch(new), theirs));
            })
        })
        .await?;
    let (watcher, _theirs) = rig.get(replaced).await?;
    assert!(log.rest(rig).await.is_empty() && watcher?.is_active());
    Ok(())
}

async fn io_or_a_timeout_whichever_is_first(rig: Rig) -> Result<()> {
    let ((ours, mut theirs), start) = (socket_pair(), Instant::now());
    let mut events = Io::readable(ours.clone()).timeout(ms(3)).stream()?;
    for count in 1..=2 {
        assert!(
            rig.get(events.next()).await.unwrap().is_timeout() && start.elapsed() >= count * ms(3)
        );
    }
    theirs.write_all(b"x")?;
    assert!(rig.get(events.next()).await.unwrap().is_readable());
    for timeout in [ZERO, Duration::MAX] {
        let event = rig.event(Io::readable(ours.clone()).timeout(timeout)).await?;
        assert!(event.is_readable() && !event.is_timeout());
    }
    Ok(())
}

async fn a_descriptor_event_can_be_fed(rig: Rig) -> Result<()> {
    let (ours, _theirs) = socket_pair();
    let mut readable = Io::readable(ours.clone()).into_future();
    Loop::current()?.feed_writable(&ours);
    rig.settle().await?;
    assert!((&mut readable).now_or_never().is_none());
    Loop::current()?.feed_readable(&ours);
    let event = rig.get(readable).await?;
    assert!(event.is_fed() && event.is_readable() && !event.is_writable());
    Ok(())
}

async fn an_unread_stream_does_not_spin(rig: Rig) -> Result<()> {
    let (ours, _theirs) = socket_pair();
    let mut writable = Io::writable(ours).stream()?;
    rig.settle().await?;
    let before = Loop::current()?.iteration();
    rig.event(Timer::after(ms(30))).await?;
    let polls_unasked = rig.blocking && rig.on == On::Smol;
    assert!(Loop::current()?.iteration() - before < if polls_unasked { 3000 } else { 20 });
    assert_eq!(rig.get((&mut writable).take(3).count()).await, 3);
    Ok(())
}

async fn an_event_lends_its_descriptor(rig: Rig) -> Result<()> {
    let ((reader, mut writer), mut errors) = (std::io::pipe()?, hooked_errors());
    let mut log = Log::new();
    let write = log.writer();
    let watcher = IoWith::readable(reader).watch(move |event| {
        let mut byte = [0];
        event.get_ref().read_exact(&mut byte).unwrap();
        write((byte[0], event.is_readable(), event.is_writable()));
    })?;
    writer.write_all(&[1, 2])?;
    assert_eq!(log.take(rig, 2).await, [(1, true, false), (2, true, false)]);

    let (reader, mut second) = std::io::pipe()?;
    watcher.set(IoWith::readable(reader))?;
    assert!(rig.event(IoWith::either(writer)).await?.get_ref().write_all(&[0]).is_err());
    second.write_all(&[3])?;
    assert_eq!(log.next(rig).await.0, 3);

    let (quiet, _peer) = socket_pair();
    assert!(rig.event(IoWith::readable(quiet.clone()).timeout(ms(1))).await?.is_timeout());
    watcher.set(IoWith::writable(quiet))?;
    fails::<()>(Err(errors.next(rig).await), ErrorKind::InvalidInput, &["PipeReader"]);
    Ok(())
}
