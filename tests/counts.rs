//! The costs that do not depend on noise: allocations and system calls.

mod common;

use common::*;

#[global_allocator]
static HEAP: Counting = Counting;

tests!(
    a_ready_capture_allocates_once,
    events_allocate_nothing,
    unserved_loops_do_not_grow,
    borrowed_bytes_allocate_nothing,
    a_huge_message_is_not_copied_again_and_again
);
lone_tests!(
    #[cfg(unix)]
    a_ready_wait_makes_no_system_call,
    a_watcher_takes_at_most_80_bytes,
    a_loop_gives_back_what_a_burst_took,
    a_loop_gives_back_what_another_executors_futures_took,
    callbacks_that_are_given_up_do_not_fill_their_condvar,
    yields_do_not_fill_a_frozen_scheduler,
    a_connection_holds_only_what_has_come,
    a_slow_consumer_keeps_a_relay_small,
);

/// How many allocations `action` makes once it has been warmed up.
fn cost(mut action: impl FnMut() -> Result<()>) -> Result<usize> {
    (0..100).try_for_each(|_| action())?;
    let before = allocations();
    (0..1000).try_for_each(|_| action())?;
    Ok(allocations() - before)
}

fn a_ready_capture_allocates_once() -> Result<()> {
    assert_eq!(cost(|| capture(|done| done.send(())))?, 1000);
    assert_eq!(cost(|| capture(|done| done.callback()(())))?, 1000);
    Ok(())
}

fn busy_watchers(events: &Count) -> Result<impl Sized + use<>> {
    let ((ours, theirs), [io, timer]) = (socket_pair(), [events.clone(), events.clone()]);
    let timeout = Timer::after(HOUR).watch(drop)?;
    let io = Io::writable(ours).watch(move |_| _ = (io.bump(), timeout.reset(HOUR)))?;
    Ok((io, theirs, Timer::every(Duration::from_nanos(1)).watch(move |_| _ = timer.bump())?))
}

fn events_allocate_nothing() -> Result<()> {
    let (current, events) = (Loop::current()?, Count::default());
    let _busy = busy_watchers(&events)?;
    let turn_with_churn = || {
        let counter = events.clone();
        let _timer = Timer::after(ZERO).once(move |_| _ = counter.bump())?;
        current.run_nowait().map(drop)
    };
    assert_eq!((cost(turn_with_churn)?, events.get()), (0, 3 * 1100));

    let mut ticks = Timer::every(Duration::from_nanos(1)).stream()?;
    await_value(async {
        ticks.by_ref().take(100).count().await;
        let before = allocations();
        assert_eq!((ticks.take(1000).count().await, allocations()), (1000, before));
    })
}

fn unserved_loops_do_not_grow() -> Result<()> {
    let (_kept, timer) = (Timer::after(ZERO).watch(drop)?, Timer::after(ZERO).watch(drop)?);
    let fidget = || {
        timer.feed();
        timer.stop();
        timer.start()
    };
    assert_eq!(cost(fidget)?, 0);
    // A loop that never has a turn is reported.
    Loop::current()?.run_nowait().map(drop)
}

fn callbacks_that_are_given_up_do_not_fill_their_condvar() -> Result<()> {
    let (_sender, shutdown) = condvar::<()>();
    let (_kept, before) = (shutdown.clone().on_ready_guarded(drop), live_bytes());
    (0..100_000).for_each(|_| drop(shutdown.clone().on_ready_guarded(|_| unreachable!())));
    assert!(live_bytes() < before + 10_000);
    Ok(())
}

fn yields_do_not_fill_a_frozen_scheduler() -> Result<()> {
    let growth = async {
        let before = live_bytes();
        for _ in 0..100_000 {
            tokio::task::yield_now().await;
        }
        live_bytes().saturating_sub(before)
    };
    let growth =
        current_thread().block_on(async { Wait::new().timeout(HOUR).await_value(growth) })?;
    assert!(growth < 100_000, "{growth} bytes");
    Ok(())
}

/// Runs `action` on a thread where any system call but `allowed` kills the process.
#[cfg(unix)]
fn confined<A: FnMut() -> Result<()> + 'static>(
    allowed: &'static [libc::c_long],
    prepare: fn() -> Result<A>,
) {
    let outcome = Arc::new(AtomicUsize::new(0));
    let shared = outcome.clone();
    std::thread::spawn(move || {
        let mut action = prepare().unwrap();
        (0..10).try_for_each(|_| action()).unwrap();
        // Reading the clock is a call on some machines, and the thread must sleep at the end.
        allow_only(&[allowed, &[libc::SYS_clock_gettime, libc::SYS_rt_sigsuspend]].concat());
        shared.store(1 + usize::from((0..100).all(|_| action().is_ok())), SeqCst);
        loop {
            // SAFETY: all zeroes is the empty set of signals.
            unsafe { libc::sigsuspend(&std::mem::zeroed()) };
        }
    });
    eventually(|| outcome.load(SeqCst) != 0);
    assert_eq!(outcome.load(SeqCst), 2);
}

#[cfg(unix)]
fn a_ready_wait_makes_no_system_call() -> Result<()> {
    confined(&[], || {
        let _pending = Idle::new().watch(|_| unreachable!())?;
        Ok(move || {
            let _kept = &_pending;
            let (sender, ready) = condvar();
            sender.send(());
            ready.recv().and(capture(|done| done.send(()))).and(await_value(async {}))
        })
    });
    Ok(())
}

#[cfg(all(unix, not(anyevent_portable)))]
mod epoll {
    use super::*;

    lone_tests!(a_turn_makes_one_system_call);

    fn a_turn_makes_one_system_call() -> Result<()> {
        confined(&[libc::SYS_epoll_pwait], || {
            let (current, busy) = (Loop::current()?, busy_watchers(&Count::default())?);
            Ok(move || (&busy, current.run_once()).1.map(drop))
        });
        Ok(())
    }
}

fn a_watcher_takes_at_most_80_bytes() -> Result<()> {
    // A power of two, so that no vector has room to spare.
    const COUNT: usize = 1 << 16;
    let (current, before) = (Loop::current()?, live_bytes());
    (0..COUNT).try_for_each(|_| Timer::after(HOUR).watch(drop).map(Watcher::detach))?;
    assert!((live_bytes() - before) / COUNT <= 80);
    assert_eq!(current.watchers().len(), COUNT);
    Ok(())
}

fn a_loop_gives_back_what_a_burst_took() -> Result<()> {
    const COUNT: usize = 100_000;
    fn all<T: 'static>(make: impl Fn() -> Result<T>) -> Result<Box<dyn std::any::Any>> {
        Ok(Box::new((0..COUNT).map(|_| make()).collect::<Result<Vec<_>>>()?))
    }
    let (current, (socket, _peer)) = (Loop::current()?, socket_pair());
    let bursts: [&dyn Fn() -> _; 7] = [
        &|| all(|| Timer::after(HOUR).then_every(secs(1)).watch(drop)),
        &|| all(|| postpone(|| {})),
        &|| all(|| Timer::after(ZERO).stream()),
        &|| all(|| Io::writable(socket.clone()).watch(drop)),
        &|| all(|| Wakeup::new().watch(drop)),
        &|| all(|| Check::new().watch(drop)),
        &|| all(|| Ok(spawn(async {}))),
    ];
    for (number, burst) in bursts.into_iter().enumerate() {
        let (before, watchers) = (live_bytes(), burst()?);
        // It is behind all the others in the loop's table.
        let (latecomer, events) = counted(Timer::after(HOUR))?;
        current.run_nowait()?;
        drop(watchers);
        let kept = live_bytes().saturating_sub(before);
        assert!(kept < 2 << 20, "burst {number} has left {kept} bytes");
        latecomer.reset(ZERO)?;
        current.run()?;
        assert_eq!(events.get(), 1);
    }
    Ok(())
}

fn a_loop_gives_back_what_another_executors_futures_took() -> Result<()> {
    let polled = || {
        let mut timer = Timer::after(HOUR).into_future();
        assert!((&mut timer).now_or_never().is_none());
        timer
    };
    let before = live_bytes();
    let burst: Vec<_> = std::iter::repeat_with(polled).take(100_000).collect();
    let _latecomer = polled();
    drop(burst);
    let kept = live_bytes().saturating_sub(before);
    assert!(kept < 2 << 20, "{kept} bytes are left");
    Ok(())
}

fn a_connection_holds_only_what_has_come() -> Result<()> {
    let (link, peer) = linked_pair();
    peer.push_write(pattern(1 << 20));
    link.read(fd::Decoder::exact(1 << 20)).recv()?;
    let before = live_bytes();
    assert!(before < 1 << 19, "{before} bytes are kept after a large message");

    let frame = link.read(fd::Decoder::frame_be(8).limit(usize::MAX));
    peer.push_write((1_u64 << 32).to_be_bytes());
    peer.push_write("only a start");
    while link.unread().len() < 20 {
        Loop::current()?.run_once()?;
    }
    assert!(live_bytes() < before + 10_000 && !frame.is_ready());
    Ok(())
}

fn borrowed_bytes_allocate_nothing() -> Result<()> {
    let ((link, echo), current, echoed) = (linked_pair(), Loop::current()?, Count::default());
    let counter = echoed.clone();
    echo.set_read_timeout(Some(HOUR));
    // It takes whole messages of three bytes, and each write ends in the middle of one.
    echo.on_bytes(|echo, bytes| {
        let whole = bytes.len() / 3 * 3;
        echo.push_slice(&bytes[..whole]);
        whole
    });
    link.on_bytes(move |_, bytes| {
        counter.bump();
        bytes.len()
    });
    link.push_slice(b"a");
    let round_trip = || {
        let before = echoed.get();
        link.push_slice(b"bca");
        while echoed.get() == before {
            current.run_nowait()?;
        }
        Ok(())
    };
    assert_eq!(cost(round_trip)?, 0);
    Ok(())
}

/// If each piece cost as much as the bytes before it, this would move five terabytes, and never end.
fn a_huge_message_is_not_copied_again_and_again() -> Result<()> {
    const SIZE: usize = 100_000_000;
    let connect = |start: &str| {
        let pieces = (0..SIZE / 1000).map(|_| Answer::Bytes(vec![b'x'; 1000]));
        let (start, end) = (Answer::Bytes(start.into()), Answer::Bytes(b",\n".into()));
        fd::Queued::new(Script([start].into_iter().chain(pieces).chain([end]).collect()))
    };
    let link = connect("x")?;
    assert_eq!(link.read(fd::Decoder::line().limit(usize::MAX)).recv()?.len(), SIZE + 2);

    let mut strings = connect("100000000:")?.messages(fd::Decoder::netstring().limit(SIZE));
    assert_eq!(await_value(strings.next())?.unwrap()?.len(), SIZE);

    let (link, (done, length)) = (connect("x")?, condvar());
    link.on_bytes(move |_, bytes| {
        if !bytes.ends_with(b"\n") {
            return 0;
        }
        done.send(bytes.len());
        bytes.len()
    });
    assert_eq!(length.recv()?, SIZE + 3);
    Ok(())
}

fn a_slow_consumer_keeps_a_relay_small() -> Result<()> {
    use std::io::{Read, Write};
    const PIECES: usize = 4000;
    let ((from, mut source), (to, mut sink)) = (link_and_peer(), link_and_peer());
    std::thread::spawn(move || (0..PIECES).try_for_each(|_| source.write_all(&[7; 10_000])));
    let (resumed, paced) = (from.clone(), to.clone());
    from.on_bytes(move |from, bytes| {
        paced.push_slice(bytes);
        if paced.unsent() > 100_000 {
            from.pause();
        }
        bytes.len()
    });
    to.on_drain(move |_| resumed.resume());
    let most = background::run(move || {
        let read = |_| sink.read_exact(&mut [0; 1000]).map(|()| live_bytes()).unwrap();
        (0..10 * PIECES).map(read).max()
    });
    let most = most.recv()?.unwrap();
    assert!(most < 2 << 20, "{most} bytes");
    Ok(())
}
