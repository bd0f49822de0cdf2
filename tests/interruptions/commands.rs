//! A command that is cut short keeps what it has written.

use anyevent::process::{Chunks, PartialOutput, Sink, run_cmd};

use crate::common::*;

on_some_hosts!(
    a_killed_commands_stream_ends_with_the_reason,
    too_much_output_is_kept_up_to_the_limit
);
tests!(a_timeout_carries_even_what_was_still_in_the_pipes);

fn written(error: &Error) -> &PartialOutput {
    std::error::Error::source(error).unwrap().downcast_ref().unwrap()
}

fn a_timeout_carries_even_what_was_still_in_the_pipes() -> Result<()> {
    // In the last two a child keeps the pipes open, and in the last its parent has exited.
    for rest in ["sleep 100000", "start sleep 3000; sleep 100000", "start sleep 3000; exit 0"] {
        let (clock, (sink, chunks)) =
            (test_util::VirtualClock::pause(&Loop::current()?), Sink::stream()?);
        let script = format!("say halfway; warn stuck; {rest}");
        let command = act(&script).stderr(sink).timeout(HOUR).spawn()?;
        // Another thread reads this, so that the command's own loop reads nothing before its timeout.
        let mut chunks = blocking_iter(chunks);
        std::thread::scope(|scope| scope.spawn(|| chunks.next()).join()).unwrap().unwrap()??;
        #[cfg(unix)]
        if rest.ends_with("exit 0") {
            await_exit(command.pid());
        }
        clock.advance(HOUR);
        drop(clock);
        let error = fails(command.wait(), ErrorKind::TimedOut, &["took over"]);
        assert_eq!(
            (written(&error).stdout(), written(&error).stderr()),
            (&b"halfway\n"[..], &[][..])
        );
        assert!(
            format!("{error:?}").contains("descriptor 1 ended with \"halfway\\n\""),
            "{error:?}"
        );
    }
    Ok(())
}

async fn too_much_output_is_kept_up_to_the_limit(rig: Rig) -> Result<()> {
    let error = fails(rig.get(act("yes").max_output(5000)).await, ErrorKind::Overflow, &[]);
    assert!(written(&error).collected(1) == [b'y'; 5000] && format!("{error:?}").len() < 1000);
    Ok(())
}

async fn a_killed_commands_stream_ends_with_the_reason(rig: Rig) -> Result<()> {
    let last = async |chunks: Chunks| {
        let mut items: Vec<_> = rig.get(chunks.collect()).await;
        items.pop().expect("an error comes first").map_err(Error::from)
    };
    let (sink, chunks) = Sink::stream()?;
    let command = act("sleep 100000").stdout(sink).timeout(ms(1)).spawn()?;
    fails(last(chunks).await, ErrorKind::TimedOut, &["took over"]);
    fails(rig.get(command).await, ErrorKind::TimedOut, &[]);

    let (sink, chunks) = Sink::stream()?;
    run_cmd(std::process::Command::new("/no/such/program")).stdout(sink).spawn().unwrap_err();
    fails(last(chunks).await, ErrorKind::Io, &["cannot run"]);
    Ok(())
}
