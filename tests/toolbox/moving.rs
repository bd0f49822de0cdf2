//! Commands that outlive the loop which they were started on.

use anyevent::process::{Input, Process, RunCmd, shell};

use crate::common::*;

tests!(
    a_command_gives_its_status_in_the_next_runtime,
    no_byte_is_lost_between_runtimes,
    a_timeout_goes_on_in_the_next_runtime,
    a_command_moves_while_it_is_awaited_elsewhere,
    a_callback_is_told_when_its_loop_ends,
);

/// Each starts a command on a loop, and ends that loop.
const STARTS: [fn(RunCmd) -> Result<Process>; 4] = [
    |command| multi_thread(1).block_on(async { command.spawn() }),
    |command| current_thread().block_on(async { command.spawn() }),
    |command| std::thread::spawn(|| command.spawn()).join().unwrap(),
    |command| {
        current_thread().block_on(async {
            let mut process = command.spawn()?;
            assert!(futures::poll!(&mut process).is_pending());
            Timer::after(ms(20)).await?;
            Ok(process)
        })
    },
];

const ENDS: [fn(Process) -> Result<process::Output>; 5] = [
    |process| multi_thread(1).block_on(process),
    |process| current_thread().block_on(process),
    futures::executor::block_on,
    Process::wait,
    |process| capture(|done| process.on_ready(move |result| done.complete(result))),
];

fn in_each_pair(
    command: impl Fn() -> RunCmd,
    check: impl Fn(Result<process::Output>),
) -> Result<()> {
    let mut pairs = STARTS.into_iter().flat_map(|start| ENDS.map(|end| (start, end)));
    pairs.try_for_each(|(start, end)| start(command()).map(end).map(&check))
}

fn a_command_gives_its_status_in_the_next_runtime() -> Result<()> {
    let check =
        |result: Result<process::Output>| assert_eq!(result.unwrap().status.code(), Some(7));
    in_each_pair(|| shell("exit 7"), check)?;
    in_each_pair(|| shell("sleep 0.05; exit 7").kill_on_drop(), check)
}

fn no_byte_is_lost_between_runtimes() -> Result<()> {
    let bytes: Vec<u8> = (0..300_000_u32).map(|n| (n % 251) as u8).collect();
    let halting = || shell("dd bs=1 count=100 2>/dev/null; sleep 0.05; cat; echo end >&2");
    let check = |result: Result<process::Output>| {
        let output = result.unwrap();
        assert!(output.stdout == bytes && output.stderr == b"end\n");
    };
    in_each_pair(|| halting().stdin(bytes.clone()).stderr(process::Sink::collect()), check)?;
    let chunks =
        || futures::stream::iter(bytes.chunks(1000).map(|it| Ok(it.to_vec())).collect::<Vec<_>>());
    in_each_pair(
        || halting().stdin(Input::stream(chunks())).stderr(process::Sink::collect()),
        check,
    )
}

fn a_timeout_goes_on_in_the_next_runtime() -> Result<()> {
    let late = |result| _ = fails(result, ErrorKind::TimedOut, &["50ms"]);
    in_each_pair(|| shell("exec sleep 100").timeout(ms(50)), late)?;

    // It ended in time, although nobody was there to see it.
    let process = STARTS[1](shell("echo done").timeout(secs(1)))?;
    Timer::after(ms(1100)).wait()?;
    assert_eq!(process.wait()?.stdout, b"done\n");
    Ok(())
}

fn a_command_moves_while_it_is_awaited_elsewhere() -> Result<()> {
    for end in ENDS.into_iter().take(4) {
        let first = multi_thread(1);
        let process = first.block_on(async { shell("sleep 0.1; echo late").spawn() })?;
        let waiter = std::thread::spawn(move || end(process));
        Timer::after(ms(20)).wait()?;
        drop(first);
        assert_eq!(waiter.join().unwrap()?.stdout, b"late\n");
    }
    Ok(())
}

fn a_callback_is_told_when_its_loop_ends() -> Result<()> {
    let (sender, result) = condvar();
    current_thread().block_on(async {
        let process = shell("exec sleep 100").kill_on_drop().spawn()?;
        process.on_ready(move |result| sender.complete(result));
        Result::<()>::Ok(())
    })?;
    fails(result.recv(), ErrorKind::Closed, &["lost a watcher"]);
    Ok(())
}
