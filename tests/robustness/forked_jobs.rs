//! A job belongs to the process that began it, and a descriptor to whoever opened it.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::sync::mpsc;

use anyevent::process::{Input, Sink, shell};

use crate::common::*;

lone_tests!(
    a_child_takes_nothing_from_a_command,
    a_child_neither_signals_nor_times_out_a_command,
    a_child_is_told_that_a_job_is_not_its_own,
    a_child_drops_nothing_that_a_command_holds,
    no_child_holds_a_commands_pipes_open,
    a_child_leaves_a_connection_attempt_alone,
    a_child_has_a_pool_of_its_own["BLOCKING_MAX_THREADS" = "1", "ANYEVENT_MAX_FORKS" = "1"],
    a_daemons_descriptors_are_left_alone,
    a_child_can_serve_what_other_threads_had,
    a_commands_own_callback_can_fork,
    a_daemon_whose_parent_had_a_runtime_keeps_its_descriptors,
    a_callback_on_another_thread_does_not_hold_the_child_up,
);

fn nap(millis: u64) -> Result<()> {
    Timer::after(ms(millis)).wait().map(drop)
}

#[track_caller]
fn is_the_parents<T>(result: Result<T>) {
    fails(result, ErrorKind::Closed, &["parent process"]);
}

fn a_child_takes_nothing_from_a_command() -> Result<()> {
    let (gate, mut open) = std::io::pipe()?;
    let (mut parts, large) = (["a", "b"].into_iter(), vec![7; 200_000]);
    let process = shell("read go <&3; echo precious; cat <&4 >&2; cat <&5 >&2; wc -c")
        .stdin(large.clone())
        .input(3, Input::fd(gate))
        .input(4, Input::from_fn(move || parts.next().map(Into::into)))
        .input(5, Input::stream(futures::stream::iter([Ok(b"c".to_vec())])))
        .spawn()?;
    in_a_child(|| (open.write_all(b"\n")?, nap(200)).1);
    let output = process.wait()?;
    assert_eq!((&output.stdout[..], &output.stderr[..]), (&b"precious\n200000\n"[..], &b"abc"[..]));
    Ok(())
}

fn a_child_neither_signals_nor_times_out_a_command() -> Result<()> {
    let (gate, open) = std::io::pipe()?;
    let command = shell("read go; exit 3").stdin(Input::fd(gate)).timeout(HOUR).kill_on_drop();
    let mut process = Some(command.spawn()?);
    in_a_child(|| {
        is_the_parents(process.as_ref().unwrap().signal(libc::SIGKILL));
        let clock = test_util::VirtualClock::pause(&Loop::current()?);
        clock.advance(2 * HOUR);
        assert!(!Loop::current()?.run()?);
        process = None;
        Ok(())
    });
    drop(open);
    assert_eq!(process.unwrap().wait()?.status.code(), Some(3));
    Ok(())
}

fn a_child_is_told_that_a_job_is_not_its_own() -> Result<()> {
    let (gate, mut open) = std::io::pipe()?;
    let held = || Result::<_>::Ok(shell("read go; echo out").stdin(Input::fd(gate.try_clone()?)));
    let ((sink, chunks), (sender, called)) = (Sink::stream()?, condvar());
    held()?.stdout(sink).on_ready(move |result| sender.complete(result));
    let (process, mut theirs) = (held()?.spawn()?, sh("read go").stdin(gate).spawn()?);
    let (exit_event, _silent) =
        (Child::pid(theirs.id()).into_future(), Child::pid(theirs.id()).trace().watch(drop)?);
    let (release, released) = mpsc::channel::<()>();
    let job = background::run(move || released.recv().is_err());
    let finished = background::run(|| 1);
    eventually(|| finished.is_ready());
    let (mut chunks, mut waiting) =
        (blocking_iter(chunks), Some((process, called, exit_event, job)));
    in_a_child(|| {
        let (process, called, exit_event, job) = waiting.take().unwrap();
        is_the_parents(process.wait());
        is_the_parents(called.recv());
        is_the_parents(await_value(exit_event)?);
        is_the_parents(job.recv());
        assert!(chunks.next().unwrap()?.unwrap_err().to_string().contains("parent process"));
        // A result that was there before the fork is the child's too.
        assert_eq!(finished.recv()?, 1);
        Loop::current()?.run().map(drop)
    });
    drop(release);
    open.write_all(b"\n\n\n")?;
    let (process, called, exit_event, job) = waiting.unwrap();
    assert_eq!(
        (process.wait()?.stdout, chunks.next().unwrap()??),
        (b"out\n".into(), b"out\n".into())
    );
    assert!(called.recv()?.status.success() && job.recv()?);
    assert!(await_value(exit_event)??.status().success() && theirs.try_wait().is_err());
    Ok(())
}

fn a_child_drops_nothing_that_a_command_holds() -> Result<()> {
    let (scratch, (gate, open)) = (Scratch::new(), std::io::pipe()?);
    let mut log = std::io::BufWriter::new(File::create(scratch.join("log"))?);
    log.write_all(b"once")?;
    let sink = Sink::callback(move |bytes| log.write_all(bytes).unwrap());
    let mut process = Some(shell("cat").stdin(Input::fd(gate)).stdout(sink).spawn()?);
    in_a_child(|| (nap(1), process = None).0);
    drop(open);
    process.unwrap().wait()?;
    assert_eq!(std::fs::read(scratch.join("log"))?, b"once");
    Ok(())
}

fn no_child_holds_a_commands_pipes_open() -> Result<()> {
    let ((mut gate, mut open), (mut started, mut start)) = (std::io::pipe()?, std::io::pipe()?);
    let cat = || shell("exec cat").stdin("input").spawn();
    let (first, mut other_gate) = (cat()?, gate.try_clone()?);
    let Some(pid) = fork() else { exit(|| Ok(gate.read_exact(&mut [0])?)) };
    assert_eq!(first.wait()?.stdout, b"input");

    let (second, (sink, chunks)) = (cat()?, Sink::stream()?);
    let job = move || {
        start.write_all(b"x").and_then(|()| other_gate.read(&mut [0])).map(|_| vec![]).unwrap()
    };
    // SAFETY: the job only reads and writes.
    let forked = unsafe { background::fork_call(job) };
    started.read_exact(&mut [0])?;
    assert_eq!(second.wait()?.stdout, b"input");
    shell("true").stdout(sink).wait()?;
    assert!(blocking_iter(chunks).next().is_none());
    open.write_all(b"xx")?;
    forked.recv().and(succeeds(pid))
}

fn a_child_leaves_a_connection_attempt_alone() -> Result<()> {
    let server = std::net::TcpListener::bind("127.0.0.1:0")?;
    let (sender, connected) = condvar();
    let peer =
        |connection: fd::Handle<std::net::TcpStream>| connection.get_ref().local_addr().unwrap();
    net::connect_to(server.local_addr()).on_ready(move |result| sender.complete(result.map(peer)));
    // Before it has begun, and then while it is under way.
    for _ in 0..2 {
        in_a_child(|| (is_the_parents(connected.clone().recv()), Ok(())).1);
        Loop::current()?.run_nowait()?;
    }
    assert_eq!(connected.recv()?, server.accept()?.1);
    server.set_nonblocking(true)?;
    assert!(server.accept().is_err());
    Ok(())
}

fn a_child_has_a_pool_of_its_own() -> Result<()> {
    let works = || {
        assert_eq!(background::run(|| 1).recv()?, 1);
        assert!(net::resolve("localhost", 80).recv()?[0].ip().is_loopback());
        // SAFETY: the job only allocates.
        assert_eq!(unsafe { background::fork_call(|| vec![2]) }.recv()?, [2]);
        Ok(())
    };
    works()?;
    in_a_child(works);
    // The parent's only thread is busy, and has jobs queued that the child must not run.
    let ((release, released), ran) = (mpsc::channel::<()>(), Count::default());
    let (busy, counter) = (background::run(move || released.recv().is_err()), ran.clone());
    let queued = background::run(move || counter.bump());
    // SAFETY: the job only allocates.
    let forked = unsafe { background::fork_call(Vec::new) };
    in_a_child(|| {
        in_a_child(works);
        is_the_parents(forked.clone().recv());
        works().map(|()| assert_eq!(ran.get(), 0))
    });
    drop(release);
    assert_eq!((busy.recv()?, queued.recv()?, forked.recv()?), (true, 1, vec![]));
    Ok(())
}

fn a_daemons_descriptors_are_left_alone() -> Result<()> {
    for used_first in [false, true] {
        let (scratch, inner, wakeup) = (Scratch::new(), Loop::new()?, Wakeup::new());
        let mut streams = Some((
            Signal::named("USR1").into_future(),
            wakeup.clone().into_future(),
            Stat::path(scratch.join("new")).into_future(),
            (Embed::new(&inner).watch(drop)?, Periodic::every(HOUR, ZERO).watch(drop)?),
            (shell("exec sleep 100").kill_on_drop().spawn()?, Sink::stream()?.1, Loop::new()?),
        ));
        futures::executor::block_on(Timer::after(ms(1)).into_future())?;
        in_a_child(|| {
            used_first.then(|| Timer::after(HOUR).watch(drop)).transpose()?;
            // SAFETY: only the crate owns the closed descriptors, and it is meant to cope.
            unsafe { fd::close_all_except(&[0, 1, 2]) };
            let open = |_| File::options().create(true).append(true).open(scratch.join("log"));
            let logs = (0..40).map(open).collect::<std::io::Result<Vec<_>>>()?;
            raise(libc::SIGUSR1);
            wakeup.wake();
            std::fs::write(scratch.join("new"), "")?;
            let (signal, woken, changed, _watchers, rest) = streams.take().unwrap();
            futures::executor::block_on(futures::future::try_join3(signal, woken, changed))?;
            let (sender, fired) = condvar();
            let _inner = Timer::after(ms(1)).on(&inner).once(move |_| sender.send(()))?;
            fired.recv()?;
            drop((rest, _watchers));
            for mut log in &logs {
                let path = std::fs::read_link(format!("/proc/self/fd/{}", log.as_raw_fd()))?;
                assert_eq!(path, scratch.join("log"));
                log.write_all(b"x")?;
            }
            assert_eq!(std::fs::read(scratch.join("log"))?, [b'x'; 40]);
            Ok(())
        });
    }
    Ok(())
}

fn a_child_can_serve_what_other_threads_had() -> Result<()> {
    let (pinned, _thread) = on_a_busy_thread(|| Loop::current().unwrap());
    let (busy, (running, ended)) = (Loop::new()?, condvar::<()>());
    let (served, _idle) =
        (busy.clone(), Idle::new().on(&busy).watch(|_| drop(Timer::after(HOUR).watch(drop)))?);
    let server = std::thread::spawn(move || (served.enter(), ended.recv()).1);
    for _ in 0..100 {
        in_a_child(|| {
            [&pinned, &busy].iter().try_for_each(|on| Timer::after(ZERO).on(on).wait().map(drop))
        });
    }
    running.send(());
    server.join().unwrap()
}

fn a_commands_own_callback_can_fork() -> Result<()> {
    let ((sender, forked), read) = (condvar(), Count::default());
    let counter = read.clone();
    let sink = Sink::callback(move |bytes| {
        (counter.get() == 0).then(|| sender.send(fork()));
        bytes.iter().for_each(|_| _ = counter.bump());
    });
    let result = shell("exec cat").stdin(vec![0; 300_000]).stdout(sink).wait();
    let Some(pid) = forked.recv()? else { exit(|| (is_the_parents(result), Ok(())).1) };
    assert!(result?.status.success() && read.get() == 300_000);
    succeeds(pid)
}

fn a_daemon_whose_parent_had_a_runtime_keeps_its_descriptors() -> Result<()> {
    for model in [host::Model::Detect, host::Model::Tokio] {
        let (scratch, ()) = (Scratch::new(), host::set_model(model)?);
        let (_ticker, ticks) = ticker()?;
        await_value(async { tokio::time::sleep(ms(1)).await })?;
        in_a_child(|| {
            // SAFETY: only the crate owns the closed descriptors, and it is meant to cope.
            unsafe { fd::close_all_except(&[0, 1, 2]) };
            let open = |_| File::options().create(true).append(true).open(scratch.join("log"));
            let (logs, before) =
                ((0..40).map(open).collect::<std::io::Result<Vec<_>>>()?, ticks.get());
            await_value(Timer::after(ms(5)))??;
            logs.iter().try_for_each(|mut log| log.write_all(b"x"))?;
            assert!(ticks.get() > before && std::fs::read(scratch.join("log"))? == [b'x'; 40]);
            Ok(())
        });
    }
    Ok(())
}

fn a_callback_on_another_thread_does_not_hold_the_child_up() -> Result<()> {
    let (busy, (begun, has_begun), (release, released)) =
        (Loop::new()?, mpsc::channel(), mpsc::channel::<()>());
    let stuck =
        Timer::after(ZERO).on(&busy).once(move |_| _ = (begun.send(()), released.recv()))?;
    let served = busy.clone();
    let server = std::thread::spawn(move || served.run());
    has_begun.recv().unwrap();
    in_a_child(|| Timer::after(ms(1)).on(&busy).wait().map(|_| assert_eq!(stuck.kind(), None)));
    drop(release);
    server.join().unwrap().map(drop)
}
