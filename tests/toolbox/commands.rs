//! `run_cmd`.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use anyevent::process::{Input, Sink, run_cmd, shell};

use crate::common::*;

on_every_host!(alone:
    output_is_collected_or_merged,
    any_descriptor_can_be_redirected,
    streams_have_back_pressure,
    unread_input_is_no_error,
    it_completes_when_the_pipes_have_ended,
    bad_requests_are_named,
    limits_kill_and_reap,
    a_drop_leaves_no_zombie,
    other_descriptors_can_be_closed,
    a_failing_producer_or_consumer_fails_the_command,
);

async fn output_is_collected_or_merged(rig: Rig) -> Result<()> {
    let script = "echo 1; echo 2 >&2; echo 3; exit 4";
    let apart = if rig.blocking { shell(script).wait()? } else { shell(script).await? };
    assert_eq!(
        (&apart.stdout[..], &apart.stderr[..], apart.status.code()),
        (&b"1\n3\n"[..], &b"2\n"[..], Some(4))
    );
    let merged = rig
        .get(capture_async(|done| shell(script).merge_stderr().on_ready(done.callback())))
        .await??;
    assert_eq!((&merged.stdout[..], &merged.stderr[..]), (&b"1\n2\n3\n"[..], &b""[..]));

    let mut echo = Command::new("echo");
    echo.arg("$HOME; *");
    assert_eq!(rig.get(run_cmd(echo)).await?.stdout, b"$HOME; *\n");
    let process = shell("echo $$").spawn()?;
    let pid = process.pid();
    assert_eq!(rig.get(process).await?.stdout, format!("{pid}\n").into_bytes());
    Ok(())
}

async fn any_descriptor_can_be_redirected(rig: Rig) -> Result<()> {
    let (scratch, mut log) = (Scratch::new(), Log::new());
    fs::write(scratch.join("in"), "file ")?;
    fs::write(scratch.join("out"), "to be replaced by less")?;
    let write = log.writer();
    let command =
        shell("cat - /dev/fd/4 /dev/fd/5 >&3; echo six >&6; echo seven >&7; echo eight >&8")
            .stdin(b"bytes ")
            .input(4, Input::file(scratch.join("in")))
            .input(5, File::open(scratch.join("in"))?)
            .output(3, Sink::collect())
            .output(6, Sink::file(scratch.join("out")))
            .output(7, File::create(scratch.join("open"))?)
            .output(8, Sink::callback(move |bytes| write(bytes.to_vec())));
    assert_eq!(rig.get(command).await?.collected(3), b"bytes file file ");
    assert_eq!(
        [fs::read(scratch.join("out"))?, fs::read(scratch.join("open"))?],
        [&b"six\n"[..], b"seven\n"]
    );
    assert_eq!(log.next(rig).await, b"eight\n");

    // Many numbers, so that sources and targets overlap.
    let mut cat = Command::new("cat");
    cat.args((3..40).map(|fd| format!("/dev/fd/{fd}")));
    let all = (3..40).fold(run_cmd(cat), |command, fd| command.input(fd, vec![fd as u8]));
    assert!(rig.get(all).await?.stdout.into_iter().eq(3..40));
    Ok(())
}

async fn streams_have_back_pressure(rig: Rig) -> Result<()> {
    let (produced, (sink, mut chunks)) = (Count::default(), Sink::stream()?);
    let counter = produced.clone();
    let endless = futures::stream::repeat_with(move || Ok((counter.bump(), vec![0; 4096]).1));
    let process = shell("exec cat").stdin(Input::stream(endless)).stdout(sink).spawn()?;
    let mut read = 0;
    while read < 4 << 20 {
        read += rig.get(chunks.next()).await.unwrap()?.len();
        assert!(produced.get() * 4096 < read + (3 << 20));
    }
    drop(chunks);
    assert_eq!(rig.get(process).await?.status.signal(), Some(libc::SIGPIPE));
    Ok(())
}

async fn unread_input_is_no_error(rig: Rig) -> Result<()> {
    // SAFETY: no handler is installed. A write to a forsaken pipe would now end this process.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    let endless = || Some(vec![0; 10_000]);
    let inputs = [
        Input::from(vec![0; 1 << 20]),
        Input::from_fn(endless),
        Input::stream(futures::stream::iter(std::iter::from_fn(endless).map(Ok))),
        Input::stream(futures::stream::pending()),
    ];
    for input in inputs {
        assert!(rig.get(shell("exec <&-; sleep 0.01").stdin(input)).await?.status.success());
    }
    rig.settle().await?;
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}

async fn it_completes_when_the_pipes_have_ended(rig: Rig) -> Result<()> {
    assert_eq!(
        rig.get(shell("(sleep 0.05; echo late) & echo early")).await?.stdout,
        b"early\nlate\n"
    );
    assert_eq!(rig.get(shell("exec >&- 2>&-; sleep 0.05; exit 2")).await?.status.code(), Some(2));
    Ok(())
}

async fn bad_requests_are_named(rig: Rig) -> Result<()> {
    let missing = || run_cmd(Command::new("no-such-program"));
    let error = fails(rig.get(missing()).await, ErrorKind::Io, &["no-such-program"]);
    assert_eq!(error.io_error().unwrap().kind(), std::io::ErrorKind::NotFound);
    // The report of a failed `exec` must survive, whichever number its pipe would have had.
    for fd in 3..40 {
        fails(missing().output(fd, Sink::null()).spawn(), ErrorKind::Io, &["no-such-program"]);
    }
    fails(shell("").stdin(Input::file("/no/such/file")).wait(), ErrorKind::Io, &["/no/such/file"]);
    fails(shell("").output(-1, Sink::null()).wait(), ErrorKind::InvalidInput, &["-1"]);
    fails(shell("").output(i32::MAX, Sink::null()).wait(), ErrorKind::Io, &["past the limit"]);
    fails(shell("").input(199, Input::inherit()).wait(), ErrorKind::Io, &["descriptor 199"]);
    Ok(())
}

async fn limits_kill_and_reap(rig: Rig) -> Result<()> {
    let start = Instant::now();
    let slow = shell("exec sleep 100").timeout(ms(20)).spawn()?;
    let (loud, held) = (
        shell("exec yes").max_output(100_000).spawn()?,
        shell("sleep 2 &").timeout(ms(20)).spawn()?,
    );
    let cases = [
        (slow, ErrorKind::TimedOut, "20ms"),
        (loud, ErrorKind::Overflow, "100000"),
        (held, ErrorKind::TimedOut, "/bin/sh"),
    ];
    for (process, kind, word) in cases {
        let pid = process.pid();
        fails(rig.get(process).await, kind, &[word]);
        assert!(start.elapsed() >= ms(20));
        eventually(|| !is_unreaped(pid));
    }
    assert_eq!(rig.get(shell("printf 12345").max_output(5)).await?.stdout, b"12345");
    Ok(())
}

async fn a_drop_leaves_no_zombie(rig: Rig) -> Result<()> {
    let (reader, mut writer) = std::io::pipe()?;
    let scratch = Scratch::new();
    let spared = shell("read line; echo $line")
        .stdin(Input::fd(reader))
        .stdout(Sink::file(scratch.join("out")))
        .spawn()?;
    let killed = shell("exec sleep 1000").kill_on_drop().spawn()?;
    let pids = [spared.pid(), killed.pid()];
    drop((spared, killed));
    writer.write_all(b"alive\n")?;
    // Nothing serves this loop meanwhile.
    eventually(|| !pids.into_iter().any(is_unreaped));
    assert_eq!(fs::read(scratch.join("out"))?, b"alive\n");
    rig.settle().await?;
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}

async fn other_descriptors_can_be_closed(rig: Rig) -> Result<()> {
    let leaky = rustix::io::dup(File::open("/dev/null")?).unwrap();
    let probe = || {
        shell(format!("test -e /dev/fd/{} && test -e /dev/fd/99", leaky.as_raw_fd()))
            .input(99, Input::null())
    };
    assert!(rig.get(probe()).await?.status.success());
    assert!(!rig.get(probe().close_other_fds()).await?.status.success());
    assert!(
        rig.get(probe().close_other_fds().input(leaky.as_raw_fd(), Input::inherit()))
            .await?
            .status
            .success()
    );
    Ok(())
}

async fn a_failing_producer_or_consumer_fails_the_command(rig: Rig) -> Result<()> {
    let broken = futures::stream::iter([Ok(vec![1]), Err(std::io::Error::other("disk on fire"))]);
    fails(
        rig.get(shell("exec cat").stdin(Input::stream(broken))).await,
        ErrorKind::Io,
        &["disk on fire"],
    );
    fails(
        rig.get(shell("exec cat").stdin(Input::from_fn(|| panic!("boom")))).await,
        ErrorKind::Panicked,
        &["boom"],
    );
    fails(
        rig.get(shell("exec yes").stdout(Sink::callback(|_| panic!("boom")))).await,
        ErrorKind::Panicked,
        &["boom"],
    );
    Ok(())
}
