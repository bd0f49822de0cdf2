//! `Queued` watches a plain socket itself: through pauses, moves, forks and failing calls.

use std::io::{Read, Write};

use anyevent::fd::{Decoder, Queued};

use crate::common::*;

tests!(
    a_short_read_is_the_last,
    unread_bytes_do_not_make_the_loop_spin,
    it_outlives_the_thread_that_served_it,
    another_thread_can_close_it,
    what_has_come_moves_with_it,
    a_pause_leaves_the_bytes_in_the_socket,
    a_slow_reader_holds_its_peer_back,
    a_reset_is_an_error_and_no_end,
    a_handles_own_timeout_holds,
);
lone_tests!(
    busy_sockets_stay_registered,
    a_client_stays_registered_between_its_reads,
    a_refused_registration_is_an_error,
    a_forked_child_takes_none_of_its_bytes,
    a_fork_inside_a_callback_sends_nothing_twice,
);

/// Lets the connections find their sockets empty.
fn settle() -> Result<()> {
    (0..3).try_for_each(|_| Loop::current()?.run_nowait().map(drop))
}

/// Its peer, and what it has heard.
fn listening() -> Result<(Queued, LocalStream, Emitted<Vec<u8>, ()>)> {
    let (link, peer) = link_and_peer();
    let heard = capture_stream(1 << 20, WhenFull::Fail, |emitter| {
        link.on_read(Decoder::line(), move |_, line| emitter.emit(line));
    });
    settle().map(|()| (link, peer, heard))
}

fn is_heard(peer: &mut LocalStream, heard: &mut Emitted<Vec<u8>, ()>, text: &str) -> Result<()> {
    peer.write_all(format!("{text}\n").as_bytes())?;
    assert_eq!(await_value(heard.next())?.unwrap()?, text.as_bytes());
    Ok(())
}

fn a_short_read_is_the_last() -> Result<()> {
    let (ours, mut peer) = stream_pair();
    let (copy, link) = (ours.try_clone()?, Queued::new(fd::Handle::new(ours)?)?);
    let mut line = link.read(Decoder::line());
    settle()?;
    // From here on, a read that finds nothing never returns.
    copy.set_nonblocking(false)?;
    for _ in 0..10 {
        peer.write_all(b"word\n")?;
        let next = link.read(Decoder::line());
        assert_eq!(std::mem::replace(&mut line, next).recv()?, b"word");
    }
    Ok(copy.set_nonblocking(true)?)
}

fn a_client_stays_registered_between_its_reads() -> Result<()> {
    let (link, mut peer) = link_and_peer();
    for _ in 0..5 {
        let reply = link.read(Decoder::line());
        settle()?;
        fail_calls(&[libc::SYS_epoll_ctl], libc::EIO);
        peer.write_all(b"reply\n")?;
        assert_eq!(reply.recv()?, b"reply");
        settle()?;
    }
    Ok(())
}

/// Sends a byte, and returns how many turns a short wait takes after that.
fn turns_with_a_byte_unread(mut peer: &LocalStream) -> Result<u64> {
    let before = Loop::current()?.iteration();
    peer.write_all(b"x")?;
    Timer::after(ms(20)).wait()?;
    Ok(Loop::current()?.iteration() - before)
}

fn unread_bytes_do_not_make_the_loop_spin() -> Result<()> {
    for place in ["nowhere", "a callback", "a decoder"] {
        let ((link, peer), (done, turns)) = (link_and_peer(), condvar());
        let peer = Arc::new(peer);
        let sender = peer.clone();
        let count = move |here| {
            if here == place {
                done.complete(turns_with_a_byte_unread(&sender));
            }
        };
        let (in_decoder, in_callback) = (count.clone(), count.clone());
        let decoder =
            Decoder::new(move |bytes, _| Ok(bytes.first().map(|_| (in_decoder("a decoder"), 1))));
        link.push_read(decoder, move |_, _| in_callback("a callback"));
        settle()?;
        (&*peer).write_all(b"x")?;
        settle()?;
        count("nowhere");
        assert!(turns.recv()? < 10, "{place}");
    }
    Ok(())
}

fn a_refused_registration_is_an_error() -> Result<()> {
    let (link, _silent) = link_and_peer();
    fail_calls(&[libc::SYS_epoll_ctl], libc::ENOSPC);
    fails(link.read(Decoder::line()).recv(), ErrorKind::Io, &["cannot watch"]);
    Ok(())
}

fn it_outlives_the_thread_that_served_it() -> Result<()> {
    let ((link, mut peer), mut log) = (link_and_peer(), Log::new());
    let (current, heard) = (Loop::current()?, log.writer());
    link.on_read(Decoder::exact(1), move |_, byte| heard(byte[0]));
    for round in 0..20 {
        peer.write_all(&[round])?;
        let serve = || {
            while log.unread() != [round] {
                current.run_once()?;
            }
            current.run_nowait()
        };
        std::thread::scope(|scope| scope.spawn(serve).join().unwrap())?;
    }
    Ok(())
}

fn another_thread_can_close_it() -> Result<()> {
    let (link, mut peer, _heard) = listening()?;
    std::thread::spawn(move || drop(link));
    // This thread has started its watcher, and serves nothing now.
    assert_eq!(peer.read(&mut [0])?, 0);
    Ok(())
}

fn what_has_come_moves_with_it() -> Result<()> {
    for is_reported in [false, true] {
        let first = Loop::new()?;
        let (link, mut peer) = (first.enter(), link_and_peer()).1;
        let (other, _silent) = (first.enter(), link_and_peer()).1;
        first.hold(|| {
            other.on_end(|_| {});
            other.on_error(|_, _| {});
            link.on_read(Decoder::line(), |_, _| unreachable!());
            settle()?;
            link.pause();
            peer.write_all(b"one\n")?;
            if is_reported { settle() } else { Ok(()) }
        })??;
        link.clear_on_read();
        drop(first);
        peer.write_all(b"two\n")?;
        link.resume();
        assert_eq!(link.read(Decoder::exact(8)).recv()?, b"one\ntwo\n");
    }
    Ok(())
}

fn a_pause_leaves_the_bytes_in_the_socket() -> Result<()> {
    let (link, mut peer, mut heard) = listening()?;
    link.pause();
    settle()?;
    peer.write_all(b"later\n")?;
    settle()?;
    assert!(link.unread().is_empty());
    link.resume();
    assert_eq!(await_value(heard.next())?.unwrap()?, b"later");
    is_heard(&mut peer, &mut heard, "again")
}

fn a_slow_reader_holds_its_peer_back() -> Result<()> {
    let ((link, mut peer), current) = (link_and_peer(), Loop::current()?);
    link.on_read(Decoder::exact(1), |_, _| {});
    peer.set_nonblocking(true)?;
    settle()?;
    for _ in 0..200 {
        let _ = peer.write(&[0; 30_000]);
        current.run_nowait()?;
    }
    assert!(link.unread().len() <= 1 << 20, "{}", link.unread().len());
    Ok(())
}

fn a_reset_is_an_error_and_no_end() -> Result<()> {
    let (link, mut peer) = link_and_peer();
    link.push_write("left unread, which makes a close a reset");
    let (first, rest) = (link.read(Decoder::line()), link.read(Decoder::to_end()));
    link.on_error(|_, _| {});
    settle()?;
    peer.write_all(b"first\n")?;
    settle()?;
    drop(peer);
    assert_eq!(first.recv()?, b"first");
    fails(rest.recv(), ErrorKind::Io, &["cannot read", "reset"]);
    Ok(())
}

fn a_handles_own_timeout_holds() -> Result<()> {
    let (ours, _silent) = stream_pair();
    let mut handle = fd::Handle::new(ours)?;
    handle.set_timeout(Some(ms(1)));
    fails(Queued::new(handle)?.read(Decoder::line()).recv(), ErrorKind::TimedOut, &[]);
    Ok(())
}

fn busy_sockets_stay_registered() -> Result<()> {
    const PAIRS: usize = 300;
    allow_descriptors(2 * PAIRS as u64 + 100);
    let (links, mut peers): (Vec<_>, Vec<_>) = (0..PAIRS).map(|_| link_and_peer()).unzip();
    let (current, echoed) = (Loop::current()?, Count::default());
    for link in &links {
        let echoed = echoed.clone();
        link.on_read(Decoder::exact(8), move |link, bytes| {
            (link.push_write(bytes), echoed.bump()).0
        });
    }
    for round in 1..=3 {
        settle()?;
        let message = |n: usize| (n as u64 * 4 + round as u64).to_be_bytes();
        peers.iter_mut().enumerate().try_for_each(|(n, peer)| peer.write_all(&message(n)))?;
        while echoed.get() < round * PAIRS {
            current.run_once()?;
        }
        for (n, peer) in peers.iter_mut().enumerate() {
            let mut reply = [0; 8];
            peer.read_exact(&mut reply)?;
            assert_eq!(reply, message(n));
        }
        fail_calls(&[libc::SYS_epoll_ctl], libc::EIO);
    }
    Ok(())
}

fn a_forked_child_takes_none_of_its_bytes() -> Result<()> {
    let (link, mut peer, mut heard) = listening()?;
    peer.write_all(b"for the parent\n")?;
    in_a_child(|| {
        link.on_error(|_, _| {});
        let (_own, mut peer, mut heard) = listening()?;
        is_heard(&mut peer, &mut heard, "for the child")
    });
    assert_eq!(await_value(heard.next())?.unwrap()?, b"for the parent");
    is_heard(&mut peer, &mut heard, "again")
}

fn a_fork_inside_a_callback_sends_nothing_twice() -> Result<()> {
    let (link, mut peer) = link_and_peer();
    link.on_error(|_, _| {});
    link.on_read(Decoder::line(), |link, _| {
        link.push_write("once");
        in_a_child(|| Timer::after(ms(1)).wait().map(drop));
        link.close();
    });
    settle()?;
    peer.write_all(b"\n")?;
    Loop::current()?.run()?;
    assert_eq!(std::io::read_to_string(peer)?, "once");
    Ok(())
}
