//! Queued connections on io_uring: through cancellation, moves, forks and refusals.

use std::io::{Read, Write};

use anyevent::fd::{Decoder, Queued};
use libc::{SYS_io_uring_enter, SYS_io_uring_register, SYS_io_uring_setup};

use crate::common::*;

tests!(
    it_outlives_the_thread_that_served_it,
    another_thread_can_close_it,
    what_has_come_moves_with_it,
    a_pause_leaves_the_bytes_in_the_socket,
    a_slow_reader_holds_its_peer_back,
    a_reset_is_an_error_and_no_end,
    a_handles_own_timeout_holds,
);
lone_tests!(
    more_sockets_than_buffers_are_all_heard,
    a_forked_child_has_no_part_in_the_ring,
    a_fork_inside_a_callback_sends_nothing_twice,
    the_variable_turns_it_off["ANYEVENT_NO_IO_URING" = "1"],
);

/// These need a ring. Where the system has none to give, each says so past the harness's capture.
macro_rules! ring_tests {
    ($($name:ident prints $words:literal,)*) => {
        mod with_a_ring {
            $(#[test] fn $name() {
                let path = concat!(module_path!(), "::", stringify!($name));
                if !super::system_has_rings() {
                    let text = format!("NOT RUN: {path}, because the system refuses io_uring\n");
                    return std::io::Write::write_all(&mut std::io::stderr(), text.as_bytes()).unwrap();
                }
                let variables = [("ANYEVENT_VERBOSE", "1"), ("ANYEVENT_NO_IO_URING", "")];
                if let Some(printed) = crate::common::alone(path, &variables, super::$name) {
                    let reports = usize::from(!$words.is_empty());
                    assert_eq!(printed.matches("not io_uring").count().min(1), reports, "{printed}");
                    assert!(printed.contains($words), "{printed}");
                }
            })*
        }
    };
}

ring_tests!(
    messages_need_no_read_and_no_send prints "",
    the_last_connection_takes_the_ring_along prints "",
    a_refused_setup_falls_back prints "Operation not permitted",
    a_refused_enter_falls_back prints "Function not implemented",
    a_refused_register_falls_back prints "Invalid argument",
    a_ring_that_fails_later_loses_nothing prints "the ring has failed",
    a_close_works_without_a_cancel prints "",
);

fn system_has_rings() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let is_recent = release.split('.').next().unwrap().parse::<u32>().unwrap() >= 6;
    // SAFETY: the call only fails, for want of its parameters if it is allowed.
    unsafe { libc::syscall(SYS_io_uring_setup, 1, 0) };
    is_recent && std::io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT)
}

fn rings() -> usize {
    let targets =
        std::fs::read_dir("/proc/self/fd").unwrap().flat_map(|fd| std::fs::read_link(fd?.path()));
    targets.filter(|target| target.ends_with("anon_inode:[io_uring]")).count()
}

/// Lets the connections find their sockets empty.
fn settle() -> Result<()> {
    (0..3).try_for_each(|_| Loop::current()?.run_nowait().map(drop))
}

/// Two connections pass a count to and fro, and call `at` with each number up to 200.
fn rally(at: fn(u8)) -> Result<()> {
    let ((first, second), (done, over)) = (linked_pair(), condvar());
    for (link, mut expected) in [(&second, 0), (&first, 1)] {
        let done = done.clone();
        link.on_read(Decoder::exact(1), move |link, number| {
            assert_eq!(number, [expected]);
            at(expected);
            if expected == 200 {
                done.send(())
            } else {
                link.push_write([expected + 1])
            }
            expected += 2;
        });
    }
    settle()?;
    first.push_write([0]);
    over.recv()
}

fn messages_need_no_read_and_no_send() -> Result<()> {
    use libc::{SYS_read, SYS_recvfrom, SYS_sendto};
    rally(|number| {
        (number == 0)
            .then(|| fail_calls(&[SYS_read, SYS_recvfrom, SYS_sendto], libc::EIO))
            .unwrap_or(())
    })
}

fn the_last_connection_takes_the_ring_along() -> Result<()> {
    let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
    let round = || rally(|_| assert_eq!(rings(), 1));
    round()?;
    let before = (descriptors(), mappings(), status("VmSize"));
    (0..20).try_for_each(|_| round())?;
    assert_eq!((rings(), (descriptors(), mappings(), status("VmSize"))), (0, before));
    Ok(())
}

fn without_a_ring() -> Result<()> {
    (0..2).try_for_each(|_| rally(|_| assert_eq!(rings(), 0)))
}

fn the_variable_turns_it_off() -> Result<()> {
    without_a_ring()
}

fn a_refused_setup_falls_back() -> Result<()> {
    fail_calls(&[SYS_io_uring_setup], libc::EPERM);
    without_a_ring()
}

fn a_refused_enter_falls_back() -> Result<()> {
    fail_calls(&[SYS_io_uring_enter], libc::ENOSYS);
    without_a_ring()
}

fn a_refused_register_falls_back() -> Result<()> {
    fail_calls(&[SYS_io_uring_register], libc::EINVAL);
    without_a_ring()
}

/// Its peer, and what it has heard.
fn listening() -> Result<(Queued, LocalStream, Emitted<Vec<u8>, ()>)> {
    let (link, peer) = link_and_peer();
    let heard = capture_stream(1 << 20, WhenFull::Fail, |emitter| {
        link.on_read(Decoder::line(), move |_, line| _ = emitter.emit(line));
    });
    settle().map(|()| (link, peer, heard))
}

fn is_heard(peer: &mut LocalStream, heard: &mut Emitted<Vec<u8>, ()>, text: &str) -> Result<()> {
    peer.write_all(format!("{text}\n").as_bytes())?;
    assert_eq!(await_value(heard.next())?.unwrap()?, text.as_bytes());
    Ok(())
}

fn a_ring_that_fails_later_loses_nothing() -> Result<()> {
    let (_link, mut peer, mut heard) = listening()?;
    rally(|number| {
        (number == 50).then(|| fail_calls(&[SYS_io_uring_enter], libc::EPERM)).unwrap_or(())
    })?;
    // Past its last buffer.
    (0..1000).try_for_each(|number| is_heard(&mut peer, &mut heard, &number.to_string()))?;
    rally(drop)
}

fn a_close_works_without_a_cancel() -> Result<()> {
    let (link, peer, _heard) = listening()?;
    fail_calls(&[SYS_io_uring_register], libc::EPERM);
    link.push_write("bye");
    drop(link);
    assert_eq!((std::io::read_to_string(peer)?.as_str(), rings()), ("bye", 0));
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
    // This thread has started the receive, and serves nothing now.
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

fn more_sockets_than_buffers_are_all_heard() -> Result<()> {
    const PAIRS: usize = 3000;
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
    }
    Ok(())
}

fn a_forked_child_has_no_part_in_the_ring() -> Result<()> {
    let (link, mut peer, mut heard) = listening()?;
    let mut link = Some(link);
    peer.write_all(b"for the parent\n")?;
    in_a_child(|| {
        assert_eq!(rings(), 0);
        // Where the parent's queues were, the child may have memory of its own.
        let own: Vec<_> = (0..8).map(|_| pattern(200_000)).collect();
        link.iter().for_each(|link| link.on_error(|_, _| {}));
        rally(drop)?;
        drop(link.take());
        assert!(own.iter().all(|bytes| *bytes == pattern(200_000)));
        rally(drop)
    });
    assert_eq!(await_value(heard.next())?.unwrap()?, b"for the parent");
    (0..600).try_for_each(|number| is_heard(&mut peer, &mut heard, &number.to_string()))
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
