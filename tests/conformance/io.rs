//! Descriptors.

use std::io::{Read, Write};
use std::net::UdpSocket;

use crate::common::*;

on_every_host!(
    an_event_lends_its_descriptor,
    readiness_is_level_triggered,
    watchers_share_a_descriptor,
    a_descriptor_can_be_shared_with_tokio,
    #[cfg(unix)]
    files_are_always_ready,
    #[cfg(unix)]
    hang_up_and_errors_count_as_ready,
    io_or_a_timeout_whichever_is_first,
    a_descriptor_event_can_be_fed,
    #[cfg(unix)]
    a_terminal_is_watched_as_any_other_descriptor,
    a_reset_counts_as_ready_and_a_half_close_does_not,
    what_has_been_read_already_is_no_event,
    an_unread_stream_does_not_spin,
);
on_every_host!(alone:
    a_reused_number_gets_no_stale_event,
    // Over epoll, which the forced build uses, the `polling` crate calls an urgent byte readable.
    #[cfg(not(all(unix, anyevent_portable)))]
    an_urgent_byte_is_no_event_and_is_kept,
);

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
    assert_eq!((log.next(rig).await, log.rest(rig).await), (99, vec![]));
    readers.drain(..5);
    theirs.write_all(b"x")?;
    let mut fired = log.take(rig, 5).await;
    fired.sort();
    assert_eq!((fired, log.rest(rig).await), (vec![5, 6, 7, 8, 9], vec![]));
    Ok(())
}

async fn a_descriptor_can_be_shared_with_tokio(rig: Rig) -> Result<()> {
    let runtime = scopeguard::guard(multi_thread(1), tokio::runtime::Runtime::shutdown_background);
    // Where tokio hosts the loop, it is that very runtime that owns the socket.
    let hosting = tokio::runtime::Handle::try_current().ok().filter(|_| !rig.blocking);
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let ours = std::net::TcpStream::connect(listener.local_addr()?)?;
    let mut theirs = listener.accept()?.0;
    ours.set_nonblocking(true)?;
    let ours = {
        let _inside = hosting.as_ref().unwrap_or(runtime.handle()).enter();
        Arc::new(tokio::net::TcpStream::from_std(ours)?)
    };
    let ready = Io::readable(ours.clone()).into_future();
    theirs.write_all(b"x")?;
    rig.get(ready).await?;
    rig.get(ours.readable()).await?;
    assert_eq!(ours.try_read(&mut [0; 8])?, 1);
    Ok(())
}

#[cfg(unix)]
async fn files_are_always_ready(rig: Rig) -> Result<()> {
    for path in ["/dev/null", "Cargo.toml"] {
        let file = Arc::new(std::fs::File::open(path)?);
        assert_eq!(rig.get(Io::readable(file.clone()).stream()?.take(3).count()).await, 3);
        assert!(rig.event(Io::either(file)).await?.is_writable());
    }
    Ok(())
}

#[cfg(unix)]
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

fn number_of(socket: socket2::SockRef<'_>) -> u64 {
    #[cfg(unix)]
    return std::os::fd::AsRawFd::as_raw_fd(&*socket) as u64;
    #[cfg(windows)]
    return std::os::windows::io::AsRawSocket::as_raw_socket(&*socket);
}

/// A new socket that has this number, unless another thread has taken it.
fn reuse(number: u64) -> Option<UdpSocket> {
    let new: Vec<_> = (0..20).map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()).collect();
    new.into_iter().find(|it| number_of(it.into()) == number)
}

async fn a_reused_number_gets_no_stale_event(rig: Rig) -> Result<()> {
    // A host that is still starting on another thread can open something under the freed number.
    for _ in 0..10 {
        if replace_a_pending_watcher(rig).await? {
            return Ok(());
        }
    }
    panic!("the number never came free");
}

/// Returns whether the new watcher's socket got the old one's number.
async fn replace_a_pending_watcher(rig: Rig) -> Result<bool> {
    let mut log = Log::new();
    let (old, new) = (log.says("old"), log.says("new"));
    let (done, replaced) = condvar();
    let _first = rig
        .inside(move || {
            let (ours, mut theirs) = socket_pair();
            theirs.write_all(b"x")?;
            let number = number_of((&ours).into());
            let doomed = Io::readable(ours).watch(old)?;
            Check::new().once(move |_| {
                assert!(doomed.is_pending());
                drop((doomed, theirs));
                done.send(reuse(number).map(|socket| Io::readable(socket).watch(new)));
            })
        })
        .await?;
    let Some(watcher) = rig.get(replaced).await? else { return Ok(false) };
    assert!(log.rest(rig).await.is_empty() && watcher?.is_active());
    Ok(true)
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

#[cfg(not(all(unix, anyevent_portable)))]
async fn an_urgent_byte_is_no_event_and_is_kept(rig: Rig) -> Result<()> {
    let (mut log, (ours, mut theirs)) = (Log::new(), tcp_pair());
    ours.set_nonblocking(true)?;
    let (ours, write) = (Arc::new(ours), log.writer());
    let reader = ours.clone();
    let _reader = Io::readable(ours.clone()).watch(move |_| {
        let mut byte = [0];
        write((&*reader).read(&mut byte).map(|count| byte[..count].to_vec()).ok());
    })?;
    for (byte, is_taken) in [(1, true), (2, false)] {
        socket2::SockRef::from(&theirs).send_out_of_band(b"!")?;
        rig.event(Timer::after(ms(20))).await?;
        let before = processor_time();
        rig.event(Timer::after(ms(500))).await?;
        let used = processor_time() - before;
        assert!(used < ms(150), "the loop spins: it has used {used:?}");
        if is_taken {
            let mut urgent = [std::mem::MaybeUninit::new(0)];
            assert_eq!(socket2::SockRef::from(&ours).recv_out_of_band(&mut urgent)?, 1);
        }
        theirs.write_all(&[byte])?;
        assert_eq!((log.next(rig).await, log.rest(rig).await), (Some(vec![byte]), vec![]));
    }
    Ok(())
}

async fn an_event_lends_its_descriptor(rig: Rig) -> Result<()> {
    let ((reader, mut writer), mut errors) = (stream_pair(), hooked_errors());
    let mut log = Log::new();
    let write = log.writer();
    let watcher = IoWith::readable(reader).watch(move |event| {
        let mut byte = [0];
        event.get_ref().read_exact(&mut byte).unwrap();
        write((byte[0], event.is_readable(), event.is_writable()));
    })?;
    writer.write_all(&[1, 2])?;
    assert_eq!(log.take(rig, 2).await, [(1, true, false), (2, true, false)]);

    let (reader, mut second) = stream_pair();
    watcher.set(IoWith::readable(reader))?;
    assert_eq!(rig.event(IoWith::readable(writer)).await?.get_ref().read(&mut [0])?, 0);
    second.write_all(&[3])?;
    assert_eq!(log.next(rig).await.0, 3);

    let (quiet, _peer) = socket_pair();
    assert!(rig.event(IoWith::readable(quiet.clone()).timeout(ms(1))).await?.is_timeout());
    watcher.set(IoWith::writable(quiet))?;
    fails::<()>(Err(errors.next(rig).await), ErrorKind::InvalidInput, &["Stream to lend"]);
    Ok(())
}

async fn a_reset_counts_as_ready_and_a_half_close_does_not(rig: Rig) -> Result<()> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let ours = Arc::new(std::net::TcpStream::connect(listener.local_addr()?)?);
    let theirs = listener.accept()?.0;
    ours.set_nonblocking(true)?;
    theirs.shutdown(std::net::Shutdown::Write)?;
    assert!(rig.event(Io::readable(ours.clone())).await?.is_readable());
    while !rig.event(Io::writable(ours.clone()).timeout(ms(20))).await?.is_timeout() {
        while (&*ours).write(&[0; 64 << 10]).is_ok() {}
    }
    let broken = Io::writable(ours).into_future();
    drop(theirs);
    assert!(rig.get(broken).await?.is_writable());
    Ok(())
}

/// A callback that reads from a blocking socket would hang on such an event.
async fn what_has_been_read_already_is_no_event(rig: Rig) -> Result<()> {
    let (mut log, (ours, mut theirs)) = (Log::new(), stream_pair());
    let ours = Arc::new(ours);
    let _reader = Io::readable(ours.clone()).watch(log.says(()))?;
    rig.settle().await?;
    let write_and_read = move || {
        theirs.write_all(b"x")?;
        // Long enough for a system that is told of readiness to have been told.
        std::thread::sleep(ms(20));
        Ok((&*ours).read_exact(&mut [0]).map(|()| theirs)?)
    };
    let _theirs = rig.inside(write_and_read).await?;
    assert!(log.rest(rig).await.is_empty());
    Ok(())
}

/// The portable poller leaves this to `select`.
#[cfg(unix)]
async fn a_terminal_is_watched_as_any_other_descriptor(rig: Rig) -> Result<()> {
    let (mut log, (master, mut slave)) = (Log::new(), terminal());
    let (master, write) = (Arc::new(master), log.writer());
    let reader = IoWith::readable(master.clone()).watch(move |event| {
        let mut byte = [0];
        write((&**event.get_ref()).read(&mut byte).map(|_| byte[0]).ok());
    })?;
    assert!(rig.event(Io::either(master)).await?.is_writable() && log.rest(rig).await.is_empty());
    for _ in 0..3 {
        // While the loop sleeps.
        let typing =
            background::run(move || (std::thread::sleep(ms(5)), slave.write(b"ab"), slave).2);
        assert_eq!(log.take(rig, 2).await, [Some(b'a'), Some(b'b')]);
        slave = rig.get(typing).await?;
    }
    assert!(log.rest(rig).await.is_empty() && reader.is_active());
    Ok(())
}
