//! What a queued connection does to the socket beneath it, and learns from that socket.

#[cfg(unix)]
use std::io::Read;
use std::io::Write;
use std::net::TcpStream;

use anyevent::fd::{Decoder, Handle, Queued};

use crate::common::*;

tests!(
    it_turns_nagles_algorithm_off,
    a_handle_alone_keeps_its_options,
    a_reply_outlives_a_failed_write_over_tokio,
    a_reply_outlives_a_failed_write_though_its_stream_is_slow,
    a_moving_upload_is_no_silence,
    #[cfg(target_os = "linux")]
    an_upload_that_the_system_holds_is_no_silence,
    #[cfg(target_os = "linux")]
    a_close_with_nothing_at_risk_leaves_a_shared_socket_open,
);
lone_tests!(
    #[cfg(unix)]
    a_drop_sends_all_though_no_descriptor_is_free,
);

fn on_tokio(socket: TcpStream) -> Result<Queued> {
    socket.set_nonblocking(true)?;
    Queued::new(TokioIo::new(tokio::net::TcpStream::from_std(socket)?))
}

fn it_turns_nagles_algorithm_off() -> Result<()> {
    type Wrap = fn(TcpStream) -> Result<Queued>;
    let wraps: [Wrap; 5] = [
        |it| Queued::new(Handle::new(it)?),
        |it| Queued::new(futures::io::BufReader::new(Handle::new(it)?)),
        |it| Queued::new(futures::io::BufWriter::new(Handle::new(Arc::new(it))?)),
        |it| Queued::new(smol::Async::new(it)?),
        on_tokio,
    ];
    multi_thread(1).block_on(async {
        for (at, wrap) in wraps.into_iter().enumerate() {
            let (ours, _peer) = tcp_pair();
            let (copy, link) = (ours.try_clone()?, wrap(ours)?);
            link.push_write("first");
            link.flush().await?;
            assert!(copy.nodelay()?, "{at}");
        }
        Ok(())
    })
}

fn a_handle_alone_keeps_its_options() -> Result<()> {
    let (ours, _peer) = tcp_pair();
    let mut handle = Handle::new(ours)?;
    await_value(futures::AsyncWriteExt::write_all(&mut handle, b"first"))??;
    assert!(!handle.get_ref().nodelay()?);
    Ok(())
}

fn a_reply_outlives_a_failed_write_over_tokio() -> Result<()> {
    current_thread().block_on(async {
        let (ours, mut peer) = tcp_pair();
        let (copy, link) = (ours.try_clone()?, on_tokio(ours)?);
        link.on_error(|_, _| {});
        link.push_write("begin");
        link.flush().await?;
        // The runtime stands still meanwhile, and so does not know that the reply has come.
        peer.write_all(b"too large\n")?;
        eventually(|| copy.peek(&mut [0]).is_ok());
        copy.shutdown(std::net::Shutdown::Write)?;
        link.push_write("refused");
        let (reply, next) = (link.read(Decoder::line()), link.read(Decoder::line()));
        Loop::current()?.run_nowait()?;
        assert_eq!(reply.await?, b"too large");
        fails(next.await, ErrorKind::Io, &["cannot write"]);
        Ok(())
    })
}

fn a_reply_outlives_a_failed_write_though_its_stream_is_slow() -> Result<()> {
    let pieces = ["too ", "large\n"].map(|piece| [Answer::Later, Answer::Bytes(piece.into())]);
    let link = Queued::new(Script(pieces.into_iter().flatten().collect()))?;
    link.on_error(|_, _| {});
    link.push_write("refused");
    assert_eq!(link.read(Decoder::line()).recv()?, b"too large");
    fails(link.read(Decoder::line()).recv(), ErrorKind::Io, &["cannot write"]);
    Ok(())
}

/// Lets `time` pass for the connections of the current loop.
fn pass(clock: &test_util::VirtualClock, time: Duration) -> Result<()> {
    let settle = || (0..4).try_for_each(|_| Loop::current()?.run_nowait().map(drop));
    settle()?;
    clock.advance(time);
    settle()
}

fn a_moving_upload_is_no_silence() -> Result<()> {
    use tokio::io::AsyncReadExt;
    // The first fills the stream, and the second is written in pieces that the stream always has room for.
    for (room, is_paced) in [(100, false), (1 << 20, true)] {
        let clock = test_util::VirtualClock::pause(&Loop::current()?);
        let (ours, mut peer) = tokio::io::duplex(room);
        let link = Queued::new(TokioIo::new(ours))?;
        link.set_read_timeout(Some(secs(10)));
        let reply = link.read(Decoder::line());
        link.push_write(pattern(10_000));
        for _ in 0..5 {
            pass(&clock, secs(9))?;
            assert!(!reply.is_ready());
            match is_paced {
                true => link.push_write(pattern(10_000)),
                false => _ = peer.read_exact(&mut [0; 100]).now_or_never().unwrap()?,
            }
        }
        pass(&clock, secs(10))?;
        fails(reply.recv(), ErrorKind::TimedOut, &["nothing was read"]);
        link.set_linger(ZERO);
        link.on_error(|_, _| {});
    }
    Ok(())
}

/// The peer takes too little for the socket to count as writable again.
#[cfg(target_os = "linux")]
fn an_upload_that_the_system_holds_is_no_silence() -> Result<()> {
    for (wrap, pieces) in wrappers().into_iter().flat_map(|it| [(it, 20), (it, 500)]) {
        let clock = test_util::VirtualClock::pause(&Loop::current()?);
        let (ours, mut peer) = stream_pair();
        let link = wrap(Handle::new(ours)?);
        link.on_error(|_, _| {});
        link.set_read_timeout(Some(secs(10)));
        link.set_write_timeout(Some(secs(10)));
        let reply = link.read(Decoder::line());
        (0..pieces).for_each(|_| link.push_write(pattern(4000)));
        for _ in 0..5 {
            pass(&clock, ZERO)?;
            peer.read_exact(&mut [0; 4000])?;
            pass(&clock, secs(10))?;
            assert!(!reply.is_ready() && (pieces == 20 || link.unsent() > 0));
        }
        pass(&clock, secs(10))?;
        fails(reply.recv(), ErrorKind::TimedOut, &["nothing was"]);
    }
    Ok(())
}

#[cfg(target_os = "linux")]
fn a_close_with_nothing_at_risk_leaves_a_shared_socket_open() -> Result<()> {
    let (ours, mut peer) = tcp_pair();
    let (mut copy, link) = (ours.try_clone()?, Queued::new(Handle::new(ours)?)?);
    link.push_write("?");
    peer.read_exact(&mut [0])?;
    peer.write_all(b"!\n")?;
    link.read(Decoder::line()).recv()?;
    drop(link);
    copy.write_all(b".")?;
    Ok(peer.read_exact(&mut [0])?)
}

#[cfg(unix)]
fn a_drop_sends_all_though_no_descriptor_is_free() -> Result<()> {
    let pairs = wrappers().map(|wrap| {
        let (ours, peer) = stream_pair();
        (wrap(Handle::new(ours).unwrap()), peer)
    });
    let mut taken = Vec::new();
    for (link, mut peer) in pairs {
        taken.push(exhaust_descriptors());
        link.push_write(pattern(3_000_000));
        drop(link);
        let mut bytes = Vec::new();
        peer.read_to_end(&mut bytes)?;
        assert!(bytes == pattern(3_000_000));
    }
    Ok(())
}
