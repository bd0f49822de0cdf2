//! Cancelling by a drop, and killing a process group.

use anyevent::background::run;
use anyevent::net::{connect_to, resolve};
use anyevent::process::{RunCmd, Sink, shell};

use crate::common::*;

on_some_hosts!(
    a_dropped_guard_silences_its_callback,
    a_kept_or_detached_guard_is_called_back,
    a_task_is_dropped_with_its_guard,
    a_command_is_killed_with_its_guard,
    a_group_dies_with_its_command,
);
tests!(
    a_clone_keeps_the_work_going,
    #[cfg(unix)]
    a_connect_stops_trying,
    no_callback_starts_after_the_drop,
    #[cfg(unix)]
    a_signal_reaches_the_group_until_it_completes,
);
lone_tests!(
    #[cfg(unix)]
    a_job_that_has_not_begun_never_does["BLOCKING_MAX_THREADS" = "1"],
    #[cfg(unix)]
    a_forked_child_kills_nothing_with_its_copy_of_a_guard,
);

type Done = Box<dyn FnOnce() + Send>;

const FORMS: [fn(Done) -> Guard; 8] = [
    |done| run(|| ()).on_ready_guarded(|_| done()),
    |done| resolve("localhost", 1).on_ready_guarded(|_| done()),
    |done| resolve("127.0.0.1", 1).on_ready_guarded(|_| done()),
    |done| spawn(async {}).on_ready_guarded(|_| done()),
    |done| connect_to([]).on_ready_guarded(|_| done()),
    |done| shell("exit").on_ready_guarded(|_| done()),
    |done| shell("exit").spawn().unwrap().on_ready_guarded(|_| done()),
    |done| shell("exit").stdin(process::Input::file("/no/such")).on_ready_guarded(|_| done()),
];

async fn a_dropped_guard_silences_its_callback(rig: Rig) -> Result<()> {
    // After the pause, some results are waiting for their turn.
    for (form, pause) in FORMS.into_iter().flat_map(|form| [(form, ZERO), (form, ms(5))]) {
        let (sender, called) = condvar();
        rig.inside(move || {
            let _guard = form(Box::new(move || sender.send(())));
            std::thread::sleep(pause);
            Ok(())
        })
        .await?;
        fails(called.now_or_never().unwrap(), ErrorKind::Abandoned, &[]);
        assert!(!Loop::current()?.run()? && Loop::current()?.watchers().is_empty());
    }
    Ok(())
}

async fn a_kept_or_detached_guard_is_called_back(rig: Rig) -> Result<()> {
    for form in FORMS {
        rig.get(capture_async(|done| form(Box::new(move || done.send(()))))).await?;
        rig.get(capture_async(|done| form(Box::new(move || done.send(()))).detach())).await?;
    }
    Ok(())
}

async fn a_task_is_dropped_with_its_guard(rig: Rig) -> Result<()> {
    let drops = Count::default();
    let endless = || {
        // As a pooled connection does, it needs a runtime for its `Drop`.
        let held =
            scopeguard::guard(drops.clone(), |drops| drop((tokio::spawn(async {}), drops.bump())));
        async move { (std::future::pending::<()>().await, drop(held)).0 }
    };
    let (first, result) = spawn_guarded(endless());
    let second = spawn(endless()).on_ready_guarded(|_| unreachable!());
    let local = spawn_local(endless()).on_ready_guarded(|_| unreachable!());
    rig.settle().await?;
    assert_eq!(drops.get(), 0);
    drop((first, second, local));
    assert_eq!(drops.get(), 3);
    fails(rig.get(result).await, ErrorKind::Cancelled, &["guard"]);

    let (guard, result) = spawn_guarded(async { 7 });
    rig.get(result.clone()).await?;
    drop(guard);
    assert_eq!(rig.get(result).await?, 7);
    Ok(())
}

fn a_clone_keeps_the_work_going() -> Result<()> {
    let result = spawn(async { 7 });
    drop(result.clone().on_ready_guarded(|_| unreachable!()));
    let other = capture_async(|done| result.clone().on_ready_guarded(done.callback()));
    drop(result.on_ready_guarded(|_| unreachable!()));
    assert_eq!(await_value(other)???, 7);
    Ok(())
}

#[cfg(unix)]
fn a_connect_stops_trying() -> Result<()> {
    let scratch = Scratch::new();
    let server = std::os::unix::net::UnixListener::bind(scratch.join("socket"))?;
    rustix::net::listen(&server, 0).unwrap();
    let _fills_the_backlog = net::connect_unix(scratch.join("socket")).wait()?;
    let guard = net::connect_unix(scratch.join("socket")).on_ready_guarded(|_| unreachable!());
    Timer::after(ms(5)).wait()?;
    assert!(!Loop::current()?.watchers().is_empty());
    drop(guard);
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}

fn no_callback_starts_after_the_drop() -> Result<()> {
    let runtime = multi_thread(1);
    let _inside = runtime.enter();
    for spins in 0..2000 {
        let is_dropped = Arc::new(AtomicBool::new(false));
        let seen = is_dropped.clone();
        let guard = run(|| ()).on_ready_guarded(move |_| assert!(!seen.load(SeqCst)));
        (0..spins).for_each(|_| std::hint::spin_loop());
        let began = Instant::now();
        drop(guard);
        // A drop that has run out of patience promises nothing more.
        is_dropped.store(began.elapsed() < ms(20), SeqCst);
    }
    Ok(())
}

#[cfg(unix)]
fn a_job_that_has_not_begun_never_does() -> Result<()> {
    let ((release, released), (mut reader, writer)) =
        (std::sync::mpsc::channel::<()>(), std::io::pipe()?);
    let first = run(move || released.recv());
    let writes = move || std::io::Write::write_all(&mut &writer, b"ran").map(|()| vec![]).unwrap();
    drop(run(|| unreachable!()).on_ready_guarded(|_: Result<()>| unreachable!()));
    // SAFETY: the job only writes.
    drop(unsafe { background::fork_call(writes) }.on_ready_guarded(|_| unreachable!()));
    drop(release);
    first.recv()?.unwrap_err();
    assert_eq!(std::io::Read::read_to_end(&mut reader, &mut Vec::new())?, 0);
    Ok(())
}

/// Runs `command`, which must print a line once it has started all. The future ends when all of that has.
async fn started<T>(
    rig: Rig,
    command: RunCmd,
    start: impl FnOnce(RunCmd) -> T,
) -> Result<(T, impl Future<Output = usize>)> {
    let (sink, mut chunks) = Sink::stream()?;
    let command = start(command.stdout(sink));
    rig.get(chunks.next()).await.unwrap()?;
    Ok((command, chunks.count()))
}

async fn a_command_is_killed_with_its_guard(rig: Rig) -> Result<()> {
    let start = |command: RunCmd| command.on_ready_guarded(|_| unreachable!());
    let (guard, gone) = started(rig, act("say; sleep 100000"), start).await?;
    drop(guard);
    assert_eq!(rig.get(gone).await, 0);
    Ok(())
}

async fn a_group_dies_with_its_command(rig: Rig) -> Result<()> {
    // The second leader has exited, and has been reaped, by the time of the kill.
    for script in ["start sleep 100000; say; sleep 100000", "start sleep 20, say, sleep 100000"] {
        let start = |command: RunCmd| command.process_group().on_ready_guarded(|_| unreachable!());
        let (guard, gone) = started(rig, act(script), start).await?;
        drop(guard);
        rig.get(gone).await;

        let start = |command: RunCmd| command.process_group().kill_on_drop().spawn();
        let (process, gone) = started(rig, act(script), start).await?;
        drop(process?);
        rig.get(gone).await;

        let (sink, chunks) = Sink::stream()?;
        let late = act(script).stdout(sink).process_group().timeout(ms(50));
        fails(rig.get(late).await, ErrorKind::TimedOut, &[]);
        rig.get(chunks.count()).await;
    }
    Ok(())
}

#[cfg(unix)]
fn a_signal_reaches_the_group_until_it_completes() -> Result<()> {
    let rig = Rig { on: On::Native, blocking: false };
    await_value(async {
        let start = |command: RunCmd| command.process_group().spawn();
        let (process, gone) = started(rig, shell("sleep 100 & echo; wait"), start).await?;
        process.as_ref().unwrap().signal(libc::SIGTERM)?;
        gone.await;

        let (gate, mut open) = std::io::pipe()?;
        let daemon =
            |command: RunCmd| start(command.input(3, process::Input::fd(gate)).kill_on_drop());
        let (process, chunks) = started(rig, shell("cat <&3 2>&- & echo"), daemon).await?;
        let mut process = process?;
        (&mut process).await?;
        process.signal(libc::SIGKILL)?;
        drop(process);
        std::io::Write::write_all(&mut open, b"alive")?;
        drop(open);
        assert_eq!(chunks.await, 1);
        Ok(())
    })?
}

#[cfg(unix)]
fn a_forked_child_kills_nothing_with_its_copy_of_a_guard() -> Result<()> {
    let ((gate, open), (sender, result)) = (std::io::pipe()?, condvar());
    let command = shell("cat").stdin(process::Input::fd(gate)).process_group();
    let mut guard = Some(command.on_ready_guarded(move |result| sender.complete(result)));
    in_a_child(|| {
        guard = None;
        Ok(())
    });
    drop(open);
    assert!(result.recv()?.status.success());
    Ok(())
}
