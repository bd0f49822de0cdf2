//! Real forks.

use std::io::{Read, Write};

use crate::common::*;

lone_tests!(
    the_child_rebuilds_and_the_parent_is_unharmed,
    a_fork_inside_a_callback,
    a_busy_loop_makes_way_for_a_fork,
    a_hosted_loop_runs_as_native_in_the_child
);

/// Blocks without starting the helper runtime's thread.
fn next<S: futures::Stream + Unpin>(stream: &mut S) -> Result<S::Item> {
    let (sender, item) = condvar();
    let reading =
        async { (sender.send(stream.next().await.unwrap()), std::future::pending::<()>().await) };
    Wait::new().cancel_on(reading).recv(item)
}

fn the_child_rebuilds_and_the_parent_is_unharmed() -> Result<()> {
    let (scratch, inner, forks, wakeup) =
        (Scratch::new(), Loop::new()?, Count::default(), Wakeup::new());
    let ((dropped, mut dropped_peer), (used, mut used_peer)) = (socket_pair(), socket_pair());
    let (counter, (nested, mut nested_peer)) = (forks.clone(), socket_pair());
    let _fork = Fork::new().watch(move |_| _ = counter.bump())?;
    let (mut io, mut childs_io) =
        (Io::readable(dropped).stream()?, Io::readable(used.clone()).stream()?);
    let (mut stat, mut other_stat) =
        (Stat::path(scratch.join("a")).stream()?, Stat::path(scratch.join("b")).stream()?);
    let (mut signals, mut wakes) = (Signal::named("USR1").stream()?, wakeup.clone().stream()?);
    let mut embedded = Embed::new(&inner).stream()?;
    Timer::after(ms(1)).wait()?;

    let Some(pid) = fork() else {
        exit(|| {
            drop((io, other_stat));
            used_peer.write_all(b"x")?;
            next(&mut childs_io)?;
            (&*used).read_exact(&mut [0])?;
            assert_eq!(forks.get(), 1);
            raise(libc::SIGUSR1);
            wakeup.wake();
            std::fs::write(scratch.join("a"), "")?;
            let _nested = Io::readable(nested).on(&inner).once(drop)?;
            Timer::after(ms(2)).wait()?;
            nested_peer.write_all(b"x")?;
            next(&mut signals)
                .and(next(&mut wakes))
                .and(next(&mut stat))
                .and(next(&mut embedded))
                .map(drop)
        })
    };
    succeeds(pid)?;
    dropped_peer.write_all(b"x")?;
    std::fs::write(scratch.join("b"), "")?;
    next(&mut io).and(next(&mut stat)).and(next(&mut other_stat))?;
    assert!(
        forks.get() == 0
            && signals.next().now_or_never().is_none()
            && wakes.next().now_or_never().is_none()
    );
    Ok(())
}

fn a_fork_inside_a_callback() -> Result<()> {
    let (forks, (ours, _theirs)) = (Count::default(), socket_pair());
    let counter = forks.clone();
    let _fork = Fork::new().watch(move |_| _ = counter.bump())?;
    let forked = capture(|done| postpone(move || done.send(fork())))?;
    let works = || {
        Io::writable(ours).wait().map(|_| assert_eq!(forks.get(), usize::from(forked.is_none())))
    };
    match forked {
        Some(pid) => succeeds(pid).and_then(|()| works()),
        None => exit(works),
    }
}

fn a_hosted_loop_runs_as_native_in_the_child() -> Result<()> {
    current_thread().block_on(async {
        let (current, (ours, mut theirs)) = (Loop::current()?, socket_pair());
        let readable = Io::readable(ours).into_future();
        Timer::after(ms(1)).await?;
        let Some(pid) = fork() else {
            exit(|| {
                drop(readable);
                Timer::after(ms(1)).on(&current).wait()?;
                Timer::after(ms(1)).wait().map(drop)
            })
        };
        assert!(Child::pid(pid).await?.status().success());
        theirs.write_all(b"x")?;
        readable.await.map(drop)
    })
}

/// The fork is timed by the callbacks that the loop runs meanwhile, which a slow machine does not add to.
fn a_busy_loop_makes_way_for_a_fork() -> Result<()> {
    let (busy, calls) = (Loop::new()?, Count::default());
    let start = |_| {
        let calls = calls.clone();
        Idle::new().on(&busy).watch(move |_| {
            let until = Instant::now() + Duration::from_micros(50);
            while Instant::now() < until {}
            calls.bump();
        })
    };
    // So many that the loop hardly ever polls, which is when it is in no callback anyway.
    let watchers = (0..5000).map(start).collect::<Result<Vec<_>>>()?;
    let served = busy.clone();
    let server = std::thread::spawn(move || served.run());
    let mut prompt_and_whole = 0;
    for _ in 0..20 {
        let earlier = calls.get();
        eventually(|| calls.get() > earlier);
        let before = calls.get();
        let Some(pid) = fork() else {
            let is_good = calls.get() - before < 40 && busy.watchers().len() == watchers.len();
            // SAFETY: it takes only a number.
            unsafe { libc::_exit(is_good.into()) }
        };
        prompt_and_whole += Child::pid(pid).wait()?.status().code().unwrap();
    }
    assert!(prompt_and_whole >= 10, "{prompt_and_whole} forks of 20");
    drop(watchers);
    server.join().unwrap().map(drop)
}
