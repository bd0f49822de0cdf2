//! Real forks.

use std::io::{Read, Write};

use crate::common::*;

lone_tests!(
    the_child_rebuilds_and_the_parent_is_unharmed,
    a_fork_inside_a_callback,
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
