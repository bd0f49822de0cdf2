//! The async wrapper, and the helpers.

use std::io::ErrorKind::{BrokenPipe, TimedOut};
#[cfg(unix)]
use std::os::fd::AsRawFd;

use anyevent::fd::Handle;
use anyevent::test_util::VirtualClock;
use futures::{AsyncReadExt, AsyncWriteExt};
#[cfg(unix)]
use rustix::fs::{OFlags, fcntl_getfl};

use crate::common::*;

on_some_hosts!(
    both_directions_flow_at_once,
    #[cfg(unix)]
    a_pipe_works_too,
    activity_either_way_puts_the_timeout_off,
    #[cfg(unix)]
    a_ready_handle_yields
);
tests!(
    a_handle_outlives_its_runtime,
    #[cfg(unix)]
    other_flags_are_kept
);
lone_tests!(
    #[cfg(unix)]
    all_but_the_kept_are_closed
);

fn pair() -> Result<(Handle<LocalStream>, Handle<LocalStream>)> {
    let (left, right) = stream_pair();
    Ok((Handle::new(left)?, Handle::new(right)?))
}

async fn both_directions_flow_at_once(rig: Rig) -> Result<()> {
    let ((left, right), mut random) = (pair()?, Random(1));
    let (sent, mut echoed): (Vec<_>, _) =
        ((0..2 << 20).map(|_| random.below(256) as u8).collect(), Vec::new());
    let ((mut reader, mut writer), (from, mut to)) = (left.split(), right.split());
    let send = async { writer.write_all(&sent).await.and(writer.close().await) };
    let echo = async { futures::io::copy(from, &mut to).await.and(to.close().await) };
    rig.get(futures::future::try_join3(send, echo, reader.read_to_end(&mut echoed))).await?;
    assert!(echoed == sent);
    assert_eq!(rig.get(writer.write(b"closed")).await.unwrap_err().kind(), BrokenPipe);
    Ok(())
}

#[cfg(unix)]
async fn a_pipe_works_too(rig: Rig) -> Result<()> {
    let ((reader, writer), mut read) = (std::io::pipe()?, Vec::new());
    let (mut reader, mut writer) = (Handle::new(reader)?, Handle::new(writer)?);
    let write = async move { writer.write_all(&vec![1; 500_000]).await };
    assert_eq!(
        rig.get(futures::future::try_join(reader.read_to_end(&mut read), write)).await?.0,
        500_000
    );
    assert!(reader.into_inner().as_raw_fd() > 2 && Loop::current()?.watchers().is_empty());
    Ok(())
}

async fn activity_either_way_puts_the_timeout_off(rig: Rig) -> Result<()> {
    let ((mut ours, mut theirs), clock, mut byte) =
        (pair()?, VirtualClock::pause(&Loop::current()?), [0]);
    ours.set_timeout(Some(secs(10)));
    let (mut reader, mut writer) = ours.split();
    let mut reading = reader.read(&mut byte);
    for _ in 0..3 {
        assert!((&mut reading).now_or_never().is_none());
        clock.advance(secs(9));
        rig.settle().await?;
        rig.get(writer.write_all(b"x")).await?;
    }
    clock.advance(secs(10));
    assert_eq!(rig.get(reading).await.unwrap_err().kind(), TimedOut);
    rig.get(futures::future::try_join(reader.read_exact(&mut byte), theirs.write_all(b"y")))
        .await?;
    assert_eq!(&byte, b"y");
    Ok(())
}

#[cfg(unix)]
async fn a_ready_handle_yields(rig: Rig) -> Result<()> {
    let (mut zeroes, mut sink) =
        (Handle::new(std::fs::File::open("/dev/zero")?)?, futures::io::sink());
    let race = futures::future::select(
        futures::io::copy(&mut zeroes, &mut sink),
        Timer::after(ms(2)).into_future(),
    );
    assert!(matches!(rig.get(race).await, futures::future::Either::Right(_)));
    Ok(())
}

fn a_handle_outlives_its_runtime() -> Result<()> {
    let (mut ours, mut theirs) = pair()?;
    let mut exchange = || {
        await_value(futures::future::try_join(ours.read_exact(&mut [0]), theirs.write_all(b"x")))
            .unwrap()
    };
    multi_thread(1).block_on(async { exchange() })?;
    Ok(exchange().map(drop)?)
}

#[cfg(unix)]
fn other_flags_are_kept() -> Result<()> {
    let file = std::fs::File::options().append(true).open("/dev/null")?;
    for on in [true, false] {
        fd::set_nonblocking(&file, on)?;
        let flags = fcntl_getfl(&file).unwrap();
        assert!(flags.contains(OFlags::APPEND) && flags.contains(OFlags::NONBLOCK) == on);
    }
    Ok(())
}

#[cfg(unix)]
fn all_but_the_kept_are_closed() -> Result<()> {
    let files =
        (0..10).map(|_| std::fs::File::open("/dev/null")).collect::<std::io::Result<Vec<_>>>()?;
    let keep =
        [files[7].as_raw_fd(), 1, files[2].as_raw_fd(), files[3].as_raw_fd(), 1, -5, i32::MAX];
    // SAFETY: the child makes only async-signal-safe calls, and drops nothing.
    let pid = unsafe {
        let pid = libc::fork();
        if pid == 0 {
            fd::close_all_except(&keep);
            libc::_exit(
                (0..100)
                    .any(|fd| (libc::fcntl(fd, libc::F_GETFD) >= 0) != keep.contains(&fd))
                    .into(),
            );
        }
        pid
    };
    assert!(Child::pid(pid as u32).wait()?.status().success());
    Ok(())
}
