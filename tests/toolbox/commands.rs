//! `run_cmd`.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use anyevent::process::{Input, Sink, run_cmd, shell};

use crate::common::*;

on_some_hosts!(alone:
    output_is_collected_or_merged,
    files_and_callbacks_can_be_given,
    streams_have_back_pressure,
    unread_input_is_no_error,
    it_completes_when_the_pipes_have_ended,
    bad_requests_are_named,
    limits_kill_and_reap,
    a_drop_leaves_no_zombie,
    a_command_can_be_killed,
    the_shell_gets_the_script_as_it_is,
    no_line_of_a_script_is_left_out,
    #[cfg(windows)]
    a_descendant_may_break_away_from_a_group,
    a_failing_producer_or_consumer_fails_the_command,
);

async fn output_is_collected_or_merged(rig: Rig) -> Result<()> {
    let script = "say 1; warn 2; say 3; exit 4";
    let apart = if rig.blocking { act(script).wait()? } else { act(script).await? };
    assert_eq!(
        (&apart.stdout[..], &apart.stderr[..], apart.status.code()),
        (&b"1\n3\n"[..], &b"2\n"[..], Some(4))
    );
    let merged = rig
        .get(capture_async(|done| act(script).merge_stderr().on_ready(done.callback())))
        .await??;
    assert_eq!((&merged.stdout[..], &merged.stderr[..]), (&b"1\n2\n3\n"[..], &b""[..]));

    let process = act("pid").spawn()?;
    let pid = process.pid();
    assert_eq!(rig.get(process).await?.stdout, format!("{pid}\n").into_bytes());
    Ok(())
}

async fn files_and_callbacks_can_be_given(rig: Rig) -> Result<()> {
    let (scratch, mut log) = (Scratch::new(), Log::new());
    let (input, output, write) = (scratch.join("in"), scratch.join("out"), log.writer());
    fs::write(&input, "file")?;
    fs::write(&output, "to be replaced by less")?;
    let callback = Sink::callback(move |bytes| write(bytes.to_vec()));
    let by_path = act("tee").stdin(Input::file(&input)).stdout(Sink::file(&output));
    rig.get(by_path.stderr(callback)).await?;
    assert_eq!([fs::read(&output)?, log.next(rig).await], [b"file"; 2]);

    let open =
        act("cat; say !; warn hidden").stdin(File::open(&input)?).stdout(File::create(&output)?);
    assert!(rig.get(open.stderr(Sink::null())).await?.stderr.is_empty());
    assert_eq!(fs::read(&output)?, b"file!\n");
    assert!(rig.get(act("cat").stderr(Sink::inherit())).await?.stdout.is_empty());

    // An empty chunk is not the end.
    let mut chunks = [&b"a"[..], b"", b"b"].into_iter().map(Vec::from);
    assert_eq!(
        rig.get(act("cat").stdin(Input::from_fn(move || chunks.next()))).await?.stdout,
        b"ab"
    );
    Ok(())
}

async fn streams_have_back_pressure(rig: Rig) -> Result<()> {
    let (produced, (sink, mut chunks)) = (Count::default(), Sink::stream()?);
    let counter = produced.clone();
    let endless = futures::stream::repeat_with(move || Ok((counter.bump(), vec![0; 4096]).1));
    let process = act("cat").stdin(Input::stream(endless)).stdout(sink).spawn()?;
    let mut read = 0;
    while read < 4 << 20 {
        read += rig.get(chunks.next()).await.unwrap()?.len();
        assert!(produced.get() * 4096 < read + (3 << 20));
    }
    drop(chunks);
    assert_eq!(rig.get(process).await?.status.code(), Some(BROKEN));
    Ok(())
}

async fn unread_input_is_no_error(rig: Rig) -> Result<()> {
    // SAFETY: no handler is installed. A write to a forsaken pipe would now end this process.
    #[cfg(unix)]
    let _ = unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    let endless = || Some(vec![0; 10_000]);
    let inputs = [
        Input::from(vec![0; 1 << 20]),
        Input::from_fn(endless),
        Input::stream(futures::stream::iter(std::iter::from_fn(endless).map(Ok))),
        Input::stream(futures::stream::pending()),
    ];
    for input in inputs {
        assert!(rig.get(act("sleep 10").stdin(input)).await?.status.success());
    }
    rig.settle().await?;
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}

async fn it_completes_when_the_pipes_have_ended(rig: Rig) -> Result<()> {
    assert_eq!(rig.get(act("say early; start sleep 50, say late")).await?.stdout, b"early\nlate\n");
    Ok(())
}

async fn bad_requests_are_named(rig: Rig) -> Result<()> {
    let missing = || run_cmd(Command::new("no-such-program"));
    let error = fails(rig.get(missing()).await, ErrorKind::Io, &["no-such-program"]);
    assert_eq!(error.io_error().unwrap().kind(), std::io::ErrorKind::NotFound);
    fails(shell("").stdin(Input::file("/no/such/file")).wait(), ErrorKind::Io, &["/no/such/file"]);
    fails(shell("").output(-1, Sink::null()).wait(), ErrorKind::InvalidInput, &["-1"]);
    #[cfg(windows)]
    fails(shell("").output(3, Sink::null()).wait(), ErrorKind::Unsupported, &["descriptor 3"]);
    Ok(())
}

async fn limits_kill_and_reap(rig: Rig) -> Result<()> {
    let start = Instant::now();
    let slow = act("sleep 100000").timeout(ms(20)).spawn()?;
    let loud = act("yes").max_output(100_000).spawn()?;
    // On Windows, a process that is killed while it starts another leaves that suspended for ever.
    let held = act("start sleep 2000").timeout(ms(20));
    let held = if cfg!(windows) { held.process_group() } else { held }.spawn()?;
    let cases = [
        (slow, ErrorKind::TimedOut, "20ms"),
        (loud, ErrorKind::Overflow, "100000"),
        (held, ErrorKind::TimedOut, "toolbox"),
    ];
    for (process, kind, word) in cases {
        let pid = process.pid();
        fails(rig.get(process).await, kind, &[word]);
        assert!(start.elapsed() >= ms(20));
        eventually(|| !is_unreaped(pid));
    }
    assert_eq!(rig.get(act("say 1234").max_output(5)).await?.stdout, b"1234\n");
    Ok(())
}

async fn a_drop_leaves_no_zombie(rig: Rig) -> Result<()> {
    let (reader, mut writer) = std::io::pipe()?;
    let scratch = Scratch::new();
    let spared =
        act("head 6").stdin(Input::fd(reader)).stdout(Sink::file(scratch.join("out"))).spawn()?;
    let killed = act("sleep 1000000").kill_on_drop().spawn()?;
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

async fn a_failing_producer_or_consumer_fails_the_command(rig: Rig) -> Result<()> {
    let broken = futures::stream::iter([Ok(vec![1]), Err(std::io::Error::other("disk on fire"))]);
    fails(rig.get(act("cat").stdin(Input::stream(broken))).await, ErrorKind::Io, &["disk on fire"]);
    fails(
        rig.get(act("cat").stdin(Input::from_fn(|| panic!("boom")))).await,
        ErrorKind::Panicked,
        &["boom"],
    );
    fails(
        rig.get(act("yes").stdout(Sink::callback(|_| panic!("boom")))).await,
        ErrorKind::Panicked,
        &["boom"],
    );
    Ok(())
}

async fn a_command_can_be_killed(rig: Rig) -> Result<()> {
    let mut process = act("sleep 100000").spawn()?;
    process.signal(0).and_then(|()| process.kill()).and_then(|()| process.kill())?;
    assert!(!rig.get(&mut process).await?.status.success());
    process.kill()
}

async fn no_line_of_a_script_is_left_out(rig: Rig) -> Result<()> {
    for script in ["echo 1\n", "\necho 1", "\n    echo 1\n    "] {
        assert_eq!(rig.get(shell(script)).await?.stdout.trim_ascii(), b"1", "{script:?}");
    }
    if cfg!(unix) {
        assert_eq!(rig.get(shell("echo 1\necho 2")).await?.stdout, b"1\n2\n");
        return Ok(());
    }
    for script in ["echo 1\necho 2", "echo 1\r\necho 2", "echo 1\recho 2", "echo 1\x1aecho 2"] {
        let (sink, mut chunks) = Sink::stream()?;
        fails(rig.get(shell(script).stdout(sink)).await, ErrorKind::InvalidInput, &["one line"]);
        assert!(rig.get(chunks.next()).await.unwrap().is_err());
    }
    Ok(())
}

#[cfg(windows)]
async fn a_descendant_may_break_away_from_a_group(rig: Rig) -> Result<()> {
    let output = rig.get(act("escape say outside").process_group()).await?;
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(0), &b"outside\n"[..]));
    Ok(())
}

async fn the_shell_gets_the_script_as_it_is(rig: Rig) -> Result<()> {
    let (script, said) = match cfg!(windows) {
        true => (r#"echo "a  & b"&& exit 3"#, "\"a  & b\"\r\n"),
        false => (r#"echo "a  & b" && exit 3"#, "a  & b\n"),
    };
    let output = rig.get(shell(script)).await?;
    assert_eq!((&output.stdout[..], output.status.code()), (said.as_bytes(), Some(3)));
    // `run_cmd` involves none.
    #[cfg(unix)]
    {
        let mut echo = Command::new("echo");
        echo.arg("$HOME; *");
        assert_eq!(rig.get(run_cmd(echo)).await?.stdout, b"$HOME; *\n");
    }
    Ok(())
}
