//! Child processes.

use std::process::Stdio;

use crate::common::*;

on_every_host!(alone:
    a_std_child_can_be_watched,
    an_exit_reaches_every_watcher_on_every_loop,
    a_stranger_is_an_error,
);

async fn a_std_child_can_be_watched(rig: Rig) -> Result<()> {
    let reading = actor("cat; say open").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    assert!(rig.event(Child::from(reading)).await?.status().success());
    // Windows also uses the second code for a process that still runs.
    for code in [4, if cfg!(windows) { 259 } else { 255 }] {
        let mut waited = actor(&format!("exit {code}")).spawn()?;
        waited.wait()?;
        assert_eq!(rig.event(Child::from(waited)).await?.status().code(), Some(code));
    }
    Ok(())
}

async fn an_exit_reaches_every_watcher_on_every_loop(rig: Rig) -> Result<()> {
    let (mut process, mut log) = (actor("cat; exit 7").stdin(Stdio::piped()).spawn()?, Log::new());
    let (pid, write, other) = (process.id(), log.writer(), Loop::new()?);
    let first = Child::pid(pid).watch(move |event| write(event.status().code()))?;
    let (second, dropped) = (Child::pid(pid).on(&other).into_future(), Child::pid(pid).stream()?);
    assert!(log.rest(rig).await.is_empty() && first.is_active());
    drop((dropped, process.stdin.take()));
    assert_eq!(log.next(rig).await, Some(7));
    assert_eq!(rig.get(second).await?.pid(), pid);
    // The first watcher keeps the exit known.
    drop(process);
    assert_eq!(rig.event(Child::pid(pid)).await?.status().code(), Some(7));
    assert!(log.rest(rig).await.is_empty() && !first.is_active());
    Ok(())
}

async fn a_stranger_is_an_error(rig: Rig) -> Result<()> {
    for pid in [0, 1, 4, std::process::id(), u32::MAX] {
        let words = format!("process {pid} is not a child");
        fails(rig.event(Child::pid(pid)).await, ErrorKind::InvalidInput, &[&words]);
    }
    Ok(())
}
