//! Children's statuses, which Unix gives out once, and their stops.

use std::os::unix::process::ExitStatusExt;

use crate::common::*;

on_some_hosts!(alone:
    only_watched_children_are_reaped,
    an_exited_child_is_reported_to_each_watcher,
    stops_and_continues_can_be_traced,
    any_child_can_be_watched,
    a_status_that_other_code_took_is_an_error,
);

fn start(script: &str) -> Result<u32> {
    Ok(sh(script).spawn()?.id())
}

fn kill(pid: u32, signal: i32) {
    // SAFETY: the call takes only numbers.
    assert_eq!(unsafe { libc::kill(pid as i32, signal) }, 0);
}

async fn only_watched_children_are_reaped(rig: Rig) -> Result<()> {
    let mut unwatched = sh("exit 1").spawn()?;
    await_exit(unwatched.id());
    let pid = start("exec sleep 100")?;
    let exit = Child::pid(pid).into_future();
    rig.settle().await?;
    kill(pid, libc::SIGKILL);
    let event = rig.get(exit).await?;
    assert_eq!((event.pid(), event.status().signal()), (pid, Some(libc::SIGKILL)));
    assert!(!is_unreaped(pid));
    assert_eq!(unwatched.wait()?.code(), Some(1));
    Ok(())
}

async fn an_exited_child_is_reported_to_each_watcher(rig: Rig) -> Result<()> {
    let (pid, mut log, other) = (start("exit 7")?, Log::new(), Loop::new()?);
    await_exit(pid);
    let write = log.writer();
    let first = Child::pid(pid).watch(move |event| write(event.status().code()))?;
    let (second, third) = (Child::pid(pid).stream()?, Child::pid(pid).on(&other).into_future());
    assert_eq!(log.rest(rig).await, [Some(7)]);
    assert!(!first.is_active() && !is_unreaped(pid));
    assert_eq!(
        rig.get(second.map(|event| event.status().code()).collect::<Vec<_>>()).await,
        [Some(7)]
    );
    assert_eq!(rig.get(third).await?.status().code(), Some(7));
    assert_eq!(rig.event(Child::pid(pid)).await?.status().code(), Some(7));
    Ok(())
}

async fn stops_and_continues_can_be_traced(rig: Rig) -> Result<()> {
    let pid = start("exec sleep 100")?;
    let (mut traced, plain) = (Child::pid(pid).trace().stream()?, Child::pid(pid).into_future());
    kill(pid, libc::SIGSTOP);
    assert_eq!(
        rig.get(traced.next()).await.unwrap().status().stopped_signal(),
        Some(libc::SIGSTOP)
    );
    kill(pid, libc::SIGCONT);
    assert!(rig.get(traced.next()).await.unwrap().status().continued());
    kill(pid, libc::SIGTERM);
    assert_eq!(rig.get(traced.next()).await.unwrap().status().signal(), Some(libc::SIGTERM));
    assert!(rig.get(traced.next()).await.is_none());
    assert_eq!(rig.get(plain).await?.status().signal(), Some(libc::SIGTERM));
    Ok(())
}

async fn any_child_can_be_watched(rig: Rig) -> Result<()> {
    let mut pids = (0..5).map(|_| start("exit")).collect::<Result<Vec<_>>>()?;
    let particular =
        Child::pid(start("exec sleep 100").inspect(|&pid| pids.push(pid))?).into_future();
    let all = Child::any().stream()?;
    kill(pids[5], libc::SIGKILL);
    let mut reaped: Vec<_> = rig.get(all.take(6).map(|event| event.pid()).collect()).await;
    assert_eq!(rig.get(particular).await?.pid(), pids[5]);
    reaped.sort();
    pids.sort();
    assert_eq!(reaped, pids);
    Ok(())
}

async fn a_status_that_other_code_took_is_an_error(rig: Rig) -> Result<()> {
    let mut process = sh("exit").spawn()?;
    let robbed =
        rig.inside(move || Ok((Child::pid(process.id()).into_future(), process.wait()?))).await?.0;
    fails(rig.get(robbed).await, ErrorKind::Io, &["taken the status"]);
    Ok(())
}
