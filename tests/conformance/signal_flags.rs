//! The flags of a handler that was there before ours.

use std::io::Read;
use std::os::unix::thread::JoinHandleExt;

use libc::{SIGCHLD, SIGINT};

use crate::common::*;

lone_tests!(
    a_handler_without_restart_goes_on_interrupting,
    other_flags_are_kept,
    a_one_time_handler_is_called_once,
    a_handler_that_wants_no_stops_hears_of_none,
);

static HANDLED: AtomicUsize = AtomicUsize::new(0);

fn install(signal: i32, flags: i32) {
    extern "C" fn count(_: i32) {
        HANDLED.fetch_add(1, SeqCst);
    }
    let mut action = disposition(signal);
    (action.sa_sigaction, action.sa_flags) = (count as extern "C" fn(i32) as usize, flags);
    // SAFETY: the handler is async-signal-safe.
    assert_eq!(unsafe { libc::sigaction(signal, &action, std::ptr::null_mut()) }, 0);
}

fn a_handler_without_restart_goes_on_interrupting() -> Result<()> {
    install(SIGINT, 0);
    let (heard, (mut reader, _writer)) = (Signal::new(SIGINT).into_future(), std::io::pipe()?);
    let reading = std::thread::spawn(move || reader.read(&mut [0]));
    eventually(|| {
        // SAFETY: the thread has not been joined.
        unsafe { libc::pthread_kill(reading.as_pthread_t(), SIGINT) };
        reading.is_finished()
    });
    assert_eq!(reading.join().unwrap().unwrap_err().kind(), std::io::ErrorKind::Interrupted);
    await_value(heard)?.map(drop)
}

fn other_flags_are_kept() -> Result<()> {
    let all = [libc::SA_RESTART, libc::SA_NODEFER, libc::SA_ONSTACK, libc::SA_NOCLDWAIT];
    for flag in all {
        install(SIGCHLD, flag);
        let _watcher = Signal::new(SIGCHLD).watch(drop)?;
        assert_eq!(disposition(SIGCHLD).sa_flags & all.iter().sum::<i32>(), flag);
    }
    // Without an earlier handler, nobody expects an interruption.
    let _watcher = Signal::new(libc::SIGUSR1).watch(drop)?;
    assert_ne!(disposition(libc::SIGUSR1).sa_flags & libc::SA_RESTART, 0);
    Ok(())
}

fn a_one_time_handler_is_called_once() -> Result<()> {
    install(SIGINT, libc::SA_RESETHAND);
    let earlier = disposition(SIGINT).sa_sigaction;
    drop(Signal::new(SIGINT).watch(drop)?);
    assert_eq!(disposition(SIGINT).sa_sigaction, earlier);
    let mut signals = Signal::new(SIGINT).stream()?;
    for _ in 0..3 {
        raise(SIGINT);
        await_value(signals.next())?.unwrap();
    }
    drop(signals);
    assert_eq!((HANDLED.load(SeqCst), disposition(SIGINT).sa_sigaction), (1, libc::SIG_DFL));
    Ok(())
}

fn a_handler_that_wants_no_stops_hears_of_none() -> Result<()> {
    install(SIGCHLD, libc::SA_NOCLDSTOP | libc::SA_RESTART);
    let (signal, mut process) = (Signal::new(SIGCHLD).into_future(), sh("kill -STOP $$").spawn()?);
    let mut traced = Child::pid(process.id()).trace().stream()?;
    await_value(futures::future::join(signal, traced.next()))?.0?;
    Timer::after(ms(5)).wait()?;
    assert_eq!(HANDLED.load(SeqCst), 0);
    process.kill()?;
    await_value(traced.next())?.unwrap();
    eventually(|| HANDLED.load(SeqCst) == 1);
    Ok(())
}
