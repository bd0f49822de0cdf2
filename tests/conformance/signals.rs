//! Signals.

use std::sync::OnceLock;

use libc::{SIGUSR1, SIGUSR2};

use crate::common::*;

on_every_host!(alone:
    a_signal_coalesces_and_reaches_every_loop,
    an_earlier_handler_keeps_working_and_returns,
    a_later_handler_is_left_in_place,
    tokio_keeps_its_signals,
    names_and_bad_signals,
    a_wakeup_works_in_a_signal_handler,
    ctrl_c_can_end_a_wait,
);

static HANDLED: AtomicUsize = AtomicUsize::new(0);

extern "C" fn count(_: i32) {
    HANDLED.fetch_add(1, SeqCst);
}

fn handler(function: extern "C" fn(i32)) -> usize {
    function as usize
}

fn install(signal: i32, handler: usize) {
    // SAFETY: every handler here is async-signal-safe.
    assert_ne!(unsafe { libc::signal(signal, handler) }, libc::SIG_ERR);
}

fn burst(signal: i32) -> Result<()> {
    (0..100).for_each(|_| raise(signal));
    Ok(())
}

async fn a_signal_coalesces_and_reaches_every_loop(rig: Rig) -> Result<()> {
    let (mut log, other) = (Log::new(), Loop::new()?);
    let _here = [
        Signal::new(SIGUSR1).watch(log.says("first"))?,
        Signal::new(SIGUSR1).watch(log.says("second"))?,
    ];
    let _unrelated = Signal::new(SIGUSR2).watch(log.says("unrelated"))?;
    let there = Signal::new(SIGUSR1).on(&other).into_future();
    rig.inside(|| burst(SIGUSR1)).await?;
    assert_eq!(log.rest(rig).await, ["first", "second"]);
    assert_eq!(rig.get(there).await?.signal(), SIGUSR1);

    let _later = Signal::new(SIGUSR1).watch(log.says("later"))?;
    Loop::current()?.feed_signal(Signal::named("USR2"))?;
    assert_eq!(log.rest(rig).await, ["unrelated"]);
    Ok(())
}

async fn an_earlier_handler_keeps_working_and_returns(rig: Rig) -> Result<()> {
    for before in [libc::SIG_DFL, libc::SIG_IGN, handler(count)] {
        install(SIGUSR1, before);
        let (first, last) = (Signal::new(SIGUSR1).watch(drop)?, Signal::new(SIGUSR1).into_future());
        drop(first);
        raise(SIGUSR1);
        rig.get(last).await?;
        rig.settle().await?;
        assert_eq!(disposition(SIGUSR1).sa_sigaction, before);
    }
    assert_eq!(HANDLED.load(SeqCst), 1);
    Ok(())
}

async fn a_later_handler_is_left_in_place(rig: Rig) -> Result<()> {
    let watcher = Signal::new(SIGUSR1).watch(drop)?;
    install(SIGUSR1, handler(count));
    drop(watcher);
    assert_eq!(disposition(SIGUSR1).sa_sigaction, handler(count));
    let again = Signal::new(SIGUSR1).into_future();
    raise(SIGUSR1);
    rig.get(again).await?;
    rig.settle().await?;
    assert_eq!((HANDLED.load(SeqCst), disposition(SIGUSR1).sa_sigaction), (1, handler(count)));
    Ok(())
}

async fn tokio_keeps_its_signals(rig: Rig) -> Result<()> {
    use tokio::signal::unix::{SignalKind, signal};
    let runtime = scopeguard::guard(multi_thread(1), tokio::runtime::Runtime::shutdown_background);
    let tokios = |number| {
        let _inside = runtime.enter();
        signal(SignalKind::from_raw(number))
    };
    // tokio comes first for one signal, and second for the other.
    let (first, ours) = (tokios(SIGUSR1)?, Signal::new(SIGUSR2).watch(drop)?);
    let second = tokios(SIGUSR2)?;
    drop(ours);
    for (number, mut theirs) in [(SIGUSR1, first), (SIGUSR2, second)] {
        let ours = Signal::new(number).into_future();
        raise(number);
        assert!(rig.get(ours).await.is_ok() && rig.get(theirs.recv()).await.is_some());
        rig.settle().await?;
        raise(number);
        assert!(rig.get(theirs.recv()).await.is_some());
    }
    Ok(())
}

async fn names_and_bad_signals(rig: Rig) -> Result<()> {
    let names = ["TERM", "SIGTERM", "term", "SigTerm", "15"].map(|name| (name, libc::SIGTERM));
    for (name, number) in names.into_iter().chain([("RTMIN+1", libc::SIGRTMIN() + 1)]) {
        let signal = Signal::named(name).into_future();
        raise(number);
        assert_eq!(rig.get(signal).await?.signal(), number);
    }
    let bad = [
        (Signal::named("KILL"), "SIGKILL cannot be caught"),
        (Signal::new(libc::SIGSTOP), "SIGSTOP cannot be caught"),
        (Signal::new(libc::SIGSEGV), "SIGSEGV"),
        (Signal::named("TREM"), "\"TREM\""),
        (Signal::named("é"), "é"),
        (Signal::new(0), "signal 0"),
        (Signal::new(-1), "signal -1"),
        (Signal::new(100), "signal 100"),
        (Signal::new(i32::MAX), "signal 2147483647"),
    ];
    for (signal, words) in bad {
        fails(rig.event(signal).await, ErrorKind::InvalidInput, &[words]);
    }
    Ok(())
}

async fn a_wakeup_works_in_a_signal_handler(rig: Rig) -> Result<()> {
    static WAKEUP: OnceLock<Wakeup> = OnceLock::new();
    extern "C" fn wake(_: i32) {
        WAKEUP.get().inspect(|wakeup| wakeup.wake());
    }
    let (wakeup, mut log) = (WAKEUP.get_or_init(Wakeup::new), Log::new());
    install(SIGUSR1, handler(wake));
    raise(SIGUSR1);
    assert!(wakeup.is_pending());
    let _watcher = wakeup.clone().watch(log.says(()))?;
    assert_eq!(log.rest(rig).await.len(), 1);
    rig.inside(|| burst(SIGUSR1)).await?;
    assert_eq!(log.rest(rig).await.len(), 1);
    Ok(())
}

async fn ctrl_c_can_end_a_wait(rig: Rig) -> Result<()> {
    let interrupted = || {
        let wait = Wait::new().cancel_on(Signal::named("INT"));
        wait.capture::<(), _>(|done| (done, std::thread::spawn(|| raise(libc::SIGINT))))
    };
    fails(rig.inside(interrupted).await, ErrorKind::Cancelled, &[]);
    Ok(())
}
