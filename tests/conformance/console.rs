//! Ctrl-C and Ctrl-Break on Windows.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::common::*;

on_every_host!(alone:
    each_reaches_its_watchers_on_every_loop,
    tokio_keeps_its_signals,
    ctrl_c_can_end_a_wait,
);
tests!(other_signals_are_refused);
lone_tests!(
    an_iterator_listens_between_its_items,
    without_a_watcher_it_ends_the_process,
    ctrl_break_reaches_a_group,
    ctrl_break_is_refused_for_a_group_on_no_console_of_ours,
);

async fn each_reaches_its_watchers_on_every_loop(rig: Rig) -> Result<()> {
    let (mut log, other) = (Log::new(), Loop::new()?);
    let _both = [
        Signal::new(SIGINT).watch(log.says(SIGINT))?,
        Signal::new(SIGBREAK).watch(log.says(SIGBREAK))?,
    ];
    for (name, number) in [("INT", SIGINT), ("sigbreak", SIGBREAK), ("2", SIGINT)] {
        let there = Signal::named(name).on(&other).into_future();
        raise(number);
        assert_eq!((log.next(rig).await, rig.get(there).await?.signal()), (number, number));
        assert!(log.rest(rig).await.is_empty());
    }
    Ok(())
}

async fn tokio_keeps_its_signals(rig: Rig) -> Result<()> {
    let runtime = scopeguard::guard(multi_thread(1), tokio::runtime::Runtime::shutdown_background);
    let early = Signal::new(SIGBREAK).watch(drop)?;
    let mut theirs = (runtime.enter(), tokio::signal::windows::ctrl_break()).1?;
    drop(early);
    let ours = Signal::new(SIGBREAK).into_future();
    raise(SIGBREAK);
    assert!(rig.get(ours).await.is_ok() && rig.get(theirs.recv()).await.is_some());
    raise(SIGBREAK);
    assert!(rig.get(theirs.recv()).await.is_some());
    Ok(())
}

async fn ctrl_c_can_end_a_wait(rig: Rig) -> Result<()> {
    let interrupted = || {
        let wait = Wait::new().cancel_on(Signal::named("INT"));
        wait.capture::<(), _>(|done| (done, raise(SIGINT)))
    };
    fails(rig.inside(interrupted).await, ErrorKind::Cancelled, &[]);
    Ok(())
}

fn an_iterator_listens_between_its_items() -> Result<()> {
    let wait = Wait::new().cancel_on(Signal::new(SIGINT));
    let mut rows = wait.clone().blocking_iter(futures::stream::iter(1..));
    rows.next().unwrap()?;
    raise(SIGINT);
    fails(rows.find(Result::is_err).unwrap(), ErrorKind::Cancelled, &[]);

    // One that is dropped with Ctrl-C untaken lets it end the process.
    let mut script = actor("listen INT; sleep 30000; say spared");
    let mut child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "ready");
    let ours = Signal::new(SIGINT).into_future();
    raise(SIGINT);
    await_value(ours)??;
    drop(child.stdin.take());
    assert_eq!(lines.collect::<Vec<_>>(), ["alive"]);
    assert_eq!(child.wait()?.code(), Some(0xC000_013A_u32 as i32));
    Ok(())
}

fn other_signals_are_refused() -> Result<()> {
    for signal in [Signal::named("TERM"), Signal::named("sighup"), Signal::new(15)] {
        fails(signal.wait(), ErrorKind::Unsupported, &["Windows has no signal", "Ctrl-C"]);
    }
    for signal in [Signal::named("TREM"), Signal::named("KILL"), Signal::new(0), Signal::new(-1)] {
        fails(signal.wait(), ErrorKind::InvalidInput, &["Ctrl-C"]);
    }
    Ok(())
}

fn without_a_watcher_it_ends_the_process() -> Result<()> {
    let mut process = actor("catch INT; sleep 30000; say spared").stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(process.stdout.take().unwrap()).lines().map(Result::unwrap);
    for expected in ["ready", "2"] {
        assert_eq!(lines.next().unwrap(), expected);
        // This process gets it too, and must watch until it has come.
        let ours = Signal::new(SIGINT).into_future();
        raise(SIGINT);
        await_value(ours)??;
    }
    assert_eq!(lines.next(), None);
    Child::from(process).wait().map(drop)
}

fn ctrl_break_reaches_a_group() -> Result<()> {
    let (sink, chunks) = process::Sink::stream()?;
    let process = act("catch BREAK").stdout(sink).process_group().kill_on_drop().spawn()?;
    let mut lines = blocking_iter(chunks);
    assert_eq!(lines.next().unwrap()??, b"ready\n");
    fails(process.signal(SIGINT), ErrorKind::Unsupported, &["Windows can only"]);
    process.signal(SIGBREAK)?;
    assert_eq!(lines.next().unwrap()??, b"21\n");
    assert!(process.wait()?.status.success());
    Ok(())
}

fn ctrl_break_is_refused_for_a_group_on_no_console_of_ours() -> Result<()> {
    let (sink, chunks) = process::Sink::stream()?;
    let command = act("leave_console; say ready; sleep 100000").stdout(sink);
    let process = command.process_group().kill_on_drop().spawn()?;
    assert_eq!(blocking_iter(chunks).next().unwrap()??, b"ready\n");
    fails(process.signal(SIGBREAK), ErrorKind::Unsupported, &["signal 21", "console"]);

    // A group that has ended needs no signal, whether or not the loop has seen that.
    let ended = act("exit 0").process_group().spawn()?;
    eventually(|| !is_unreaped(ended.pid()));
    ended.signal(SIGBREAK)
}
