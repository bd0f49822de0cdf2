//! Kernels that lack something, and programs that pull the rug.

use std::io::Write;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, RawFd};

use anyevent::test_util::VirtualClock;

use crate::common::*;

on_every_host!(alone: a_storm_of_signals_changes_nothing, a_descriptor_closed_behind_our_back);
lone_tests!(
    children_work_without_pidfd,
    timers_work_without_epoll_pwait2,
    paths_are_polled_at_inotifys_limit ["ANYEVENT_VERBOSE" = "1"] prints "No space left on device",
    an_ignored_sigchld_is_named,
    a_full_poller_is_an_error,
    no_thread_can_be_started,
);

async fn a_storm_of_signals_changes_nothing(rig: Rig) -> Result<()> {
    extern "C" fn nothing(_: i32) {}
    // SAFETY: all zeroes is a valid `sigaction`, here without `SA_RESTART`, and the handler is empty.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = nothing as extern "C" fn(i32) as usize;
        libc::sigaction(libc::SIGURG, &action, std::ptr::null_mut());
    }
    let (raging, storms) = (Arc::new(()), Count::default());
    let (calm, counter) = (Arc::downgrade(&raging), storms.clone());
    std::thread::spawn(move || {
        while calm.strong_count() > 0 {
            for thread in std::fs::read_dir("/proc/self/task").unwrap().flatten() {
                let id: i32 = thread.file_name().to_str().unwrap().parse().unwrap();
                // SAFETY: the call takes only numbers, and reaches only this process.
                unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), id, libc::SIGURG) };
            }
            counter.bump();
            std::thread::sleep(Duration::from_micros(100));
        }
    });
    while storms.get() < 200 {
        let start = Instant::now();
        rig.event(Timer::after(ms(3))).await?;
        fails(Wait::new().timeout(ms(3)).capture::<(), _>(|done| done), ErrorKind::TimedOut, &[]);
        assert!(start.elapsed() >= ms(6));
        assert_eq!(
            rig.get(process::shell("cat").stdin(vec![7; 200_000])).await?.stdout,
            [7; 200_000]
        );
    }
    Ok(())
}

async fn a_descriptor_closed_behind_our_back(rig: Rig) -> Result<()> {
    struct Borrowed(RawFd);
    impl AsFd for Borrowed {
        fn as_fd(&self) -> BorrowedFd<'_> {
            // SAFETY: it is open when this is called. The test then breaks the promise on purpose.
            unsafe { BorrowedFd::borrow_raw(self.0) }
        }
    }
    let (mut errors, mut log) = (hooked_errors(), Log::new());
    let ((duplicate, mut theirs), (bystander, mut peer)) = (socket_pair(), socket_pair());
    let _bystander = Io::readable(bystander).once(log.says("bystander"))?;
    // Far above the numbers that will be handed out next.
    let number = rustix::io::fcntl_dupfd_cloexec(&duplicate, 150).unwrap().into_raw_fd();
    assert_ne!(number, duplicate.as_raw_fd());
    // In one callback. A turn in between would leave the unread stream out of the poll, and its drop
    // would then not ask the kernel, which is how the loop finds out.
    let kept = rig.inside(move || {
        let (dropped, kept) =
            (Io::writable(Borrowed(number)).stream()?, Io::readable(Borrowed(number)).watch(drop)?);
        // SAFETY: nothing owns the number.
        unsafe { libc::close(number) };
        drop(dropped);
        Ok(kept)
    });
    let kept = kept.await?;
    fails::<()>(
        Err(errors.next(rig).await),
        ErrorKind::Io,
        &["descriptor 150", "Bad file descriptor"],
    );
    assert!(!kept.is_active());

    theirs.write_all(b"the kernel would report this for ever")?;
    let (rig, before) = (Rig { blocking: false, ..rig }, Loop::current()?.iteration());
    rig.event(Timer::after(ms(30))).await?;
    assert!(Loop::current()?.iteration() - before < 20);
    peer.write_all(b"x")?;
    assert_eq!(log.next(rig).await, "bystander");
    Ok(())
}

fn children_work_without_pidfd() -> Result<()> {
    fail_calls(&[libc::SYS_pidfd_open], libc::ENOSYS);
    let mut unwatched = sh("exit 9").spawn()?;
    let exits = (0..20).map(|code| {
        Child::from(sh(&format!("sleep 0.01; exit {code}")).spawn().unwrap()).into_future()
    });
    let exits = await_value(futures::future::try_join_all(exits))??;
    assert!(exits.iter().map(|exit| exit.status().code().unwrap()).eq(0..20));
    assert_eq!(unwatched.wait()?.code(), Some(9));
    Ok(())
}

fn timers_work_without_epoll_pwait2() -> Result<()> {
    fail_calls(&[libc::SYS_epoll_pwait2], libc::ENOSYS);
    let _far = Timer::after(24 * 365 * HOUR).watch(drop)?;
    for micros in [1, 300, 1500] {
        let (start, before) = (Instant::now(), Loop::current()?.iteration());
        Timer::after(Duration::from_micros(micros)).wait()?;
        assert!(
            start.elapsed().as_micros() >= micros.into()
                && Loop::current()?.iteration() - before < 5
        );
    }
    background::run(|| std::thread::sleep(ms(5))).recv()
}

fn paths_are_polled_at_inotifys_limit() -> Result<()> {
    let (scratch, clock) = (Scratch::new(), VirtualClock::pause(&Loop::current()?));
    clock.set_auto_advance(true);
    for (call, errno) in
        [(libc::SYS_inotify_add_watch, libc::ENOSPC), (libc::SYS_inotify_init1, libc::EMFILE)]
    {
        fail_calls(&[call], errno);
        let (path, start) = (scratch.join(errno.to_string()), time());
        let change = Stat::path(&path).into_future();
        std::fs::write(path, "")?;
        assert!(await_value(change)??.current().is_some() && time() == start + secs(5));
    }
    Ok(())
}

fn an_ignored_sigchld_is_named() -> Result<()> {
    let mut reading = sh("read line").stdin(std::process::Stdio::piped()).spawn()?;
    let watched = Child::pid(reading.id()).into_future();
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_IGN) };
    fails(Child::pid(reading.id()).wait(), ErrorKind::Unsupported, &["SIGCHLD", "ignored"]);
    fails(process::shell("true").wait(), ErrorKind::Unsupported, &["SIGCHLD", "ignored"]);
    drop(reading.stdin.take());
    assert!(reading.wait().is_err());
    fails(await_value(watched)?, ErrorKind::Unsupported, &["SIGCHLD", "ignored"]);
    Ok(())
}

fn a_full_poller_is_an_error() -> Result<()> {
    let (current, (ours, _theirs)) = (Loop::current()?, socket_pair());
    // As `fs.epoll.max_user_watches` would have it.
    let refused = std::thread::spawn(move || {
        fail_calls(&[libc::SYS_epoll_ctl], libc::ENOSPC);
        Io::writable(ours.clone()).on(&current).watch(drop).map_err(|error| (error, ours))
    });
    let (error, ours) = refused.join().unwrap().unwrap_err();
    fails::<()>(Err(error), ErrorKind::Io, &["cannot watch descriptor", "No space"]);
    Io::writable(ours).wait().map(drop)
}

fn no_thread_can_be_started() -> Result<()> {
    fail_calls(&[libc::SYS_clone, libc::SYS_clone3], libc::EAGAIN);
    assert_eq!(await_value(async { Timer::after(ms(1)).await.map(|_| 1) })??, 1);
    fails(
        futures::executor::block_on(Timer::after(HOUR).into_future()),
        ErrorKind::Io,
        &["thread"],
    );
    let panics = count_panics();
    let slept = await_value(async { tokio::time::sleep(ms(1)).await });
    // The sleep panics for want of a runtime. Before version 1.55, so has tokio's attempt to start one.
    let kind = if panics.get() > 1 { ErrorKind::Panicked } else { ErrorKind::Io };
    fails(slept, kind, &["helper tokio runtime", "os error 11"]);
    Ok(())
}
