//! Jobs that outlive the loop which they were started on, or that leave its thread.

use std::io::Write;

use anyevent::fd::Handle;
use anyevent::process::{Input, Process, RunCmd, Sink};
use futures::AsyncReadExt;
use futures::channel::mpsc::unbounded;
use futures::future::{Either, select};

use crate::common::*;

tests!(
    a_command_gives_its_status_in_the_next_runtime,
    no_byte_is_lost_between_runtimes,
    no_output_is_lost_as_a_thread_ends,
    no_readiness_is_lost_as_a_thread_ends,
    a_timeout_goes_on_in_the_next_runtime,
    a_command_moves_while_it_is_awaited_elsewhere,
    a_callback_is_told_when_its_loop_ends,
    a_handle_follows_whoever_polls_it,
    a_handle_runs_no_other_threads_callbacks,
    a_handles_timeout_moves_with_it,
    other_jobs_follow_whoever_polls_them,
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
    in_each_pair(|| act("exit 7"), check)?;
    in_each_pair(|| act("sleep 50; exit 7").kill_on_drop(), check)
}

fn no_byte_is_lost_between_runtimes() -> Result<()> {
    let bytes: Vec<u8> = (0..300_000_u32).map(|n| (n % 251) as u8).collect();
    let halting = || act("head 100; sleep 50; cat; warn end");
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

/// Has 200 threads in turn take one echo, send the next byte, and end while its echo is on the way.
fn echo_from_ending_threads(
    mut feed: impl Write + Send,
    mut next_echo: impl FnMut() -> Result<Vec<u8>> + Send,
) -> Result<()> {
    feed.write_all(&[0])?;
    for byte in 0..200 {
        let step = || {
            assert_eq!(next_echo()?, [byte]);
            Result::<()>::Ok(feed.write_all(&[byte + 1])?)
        };
        std::thread::scope(|scope| scope.spawn(step).join().unwrap())?;
    }
    next_echo().map(|echo| assert_eq!(echo, [200]))
}

fn no_output_is_lost_as_a_thread_ends() -> Result<()> {
    let ((input, feed), (sender, mut echoes)) = (std::io::pipe()?, unbounded());
    let sink = Sink::callback(move |bytes| _ = sender.unbounded_send(bytes.to_vec()));
    let mut process = act("cat").stdin(Input::fd(input)).stdout(sink).spawn()?;
    echo_from_ending_threads(feed, || match await_value(select(&mut process, echoes.next()))? {
        Either::Left((result, _)) => panic!("the command has ended: {result:?}"),
        Either::Right((echo, _)) => Ok(echo.unwrap()),
    })?;
    process.wait().map(|output| assert!(output.status.success()))
}

fn no_readiness_is_lost_as_a_thread_ends() -> Result<()> {
    let ((ours, mut theirs), (sender, mut echoes)) = (socket_pair(), unbounded());
    let (feed, mut relay) = stream_pair();
    let relay = std::thread::spawn(move || std::io::copy(&mut relay, &mut theirs));
    let shared = Loop::current()?;
    let _reader = IoWith::readable(ours).watch(move |event| {
        let mut byte = vec![0];
        std::io::Read::read_exact(&mut &**event.get_ref(), &mut byte).unwrap();
        sender.unbounded_send(byte).unwrap();
    })?;
    echo_from_ending_threads(feed, || {
        let _entered = shared.enter();
        let echo = await_value(echoes.next())?.unwrap();
        Timer::after(ZERO).wait().map(|_| echo)
    })?;
    assert_eq!(relay.join().unwrap()?, 201);
    Ok(())
}

fn a_timeout_goes_on_in_the_next_runtime() -> Result<()> {
    let late = |result| _ = fails(result, ErrorKind::TimedOut, &["50ms"]);
    in_each_pair(|| act("sleep 100000").timeout(ms(50)), late)?;

    // It ended in time, although nobody was there to see it.
    let process = STARTS[1](act("say done").timeout(secs(1)))?;
    Timer::after(ms(1100)).wait()?;
    assert_eq!(process.wait()?.stdout, b"done\n");
    Ok(())
}

fn a_command_moves_while_it_is_awaited_elsewhere() -> Result<()> {
    for end in ENDS.into_iter().take(4) {
        let first = multi_thread(1);
        let process = first.block_on(async { act("sleep 100; say late").spawn() })?;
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
        let process = act("sleep 100000").kill_on_drop().spawn()?;
        process.on_ready(move |result| sender.complete(result));
        Result::<()>::Ok(())
    })?;
    fails(result.recv(), ErrorKind::Closed, &["lost a watcher"]);
    Ok(())
}

/// A handle that has had to wait on this thread, and its peer.
fn used_handle(timeout: Option<Duration>) -> (Handle<LocalStream>, LocalStream) {
    let (ours, theirs) = stream_pair();
    let mut handle = Handle::new(ours).unwrap();
    handle.set_timeout(timeout);
    assert!(handle.read(&mut [0]).now_or_never().is_none());
    (handle, theirs)
}

/// Reads a reply that is written only once the read has had to wait.
async fn exchange(handle: &mut Handle<LocalStream>, peer: &mut LocalStream) -> Result<()> {
    futures::future::try_join(handle.read_exact(&mut [0]), async { peer.write_all(b"x") }).await?;
    Ok(())
}

fn a_handle_follows_whoever_polls_it() -> Result<()> {
    let ((mut handle, mut peer), _thread) = on_a_busy_thread(|| used_handle(Some(HOUR)));
    await_value(exchange(&mut handle, &mut peer))??;
    let undriven = current_thread();
    undriven.block_on(exchange(&mut handle, &mut peer))?;
    futures::executor::block_on(exchange(&mut handle, &mut peer))?;
    Wait::new().isolated().await_value(exchange(&mut handle, &mut peer))??;
    multi_thread(1).block_on(exchange(&mut handle, &mut peer))
}

fn a_handle_runs_no_other_threads_callbacks() -> Result<()> {
    let (mut handle, mut peer) = used_handle(None);
    let pending = Prepare::new().watch(|_| unreachable!())?;
    std::thread::spawn(move || await_value(exchange(&mut handle, &mut peer))).join().unwrap()??;
    assert!(pending.is_active());
    Ok(())
}

fn a_handles_timeout_moves_with_it() -> Result<()> {
    let ((mut handle, _peer), _thread) = on_a_busy_thread(|| {
        let clock = test_util::VirtualClock::pause(&Loop::current().unwrap());
        (used_handle(Some(HOUR)), clock.advance(HOUR - ms(5))).0
    });
    let silent = await_value(handle.read(&mut [0]))?.unwrap_err();
    assert_eq!(silent.kind(), std::io::ErrorKind::TimedOut);
    Ok(())
}

fn other_jobs_follow_whoever_polls_them() -> Result<()> {
    let listener = net::Listener::bind(([127, 0, 0, 1], 0).into())?;
    let (address, (open, gate)) =
        (listener.local_addr()?, futures::channel::oneshot::channel::<()>());
    let (started, _thread) = on_a_busy_thread(move || {
        let ((sink, mut chunks), input) =
            (Sink::stream()?, gate.map(|_| Ok(vec![2])).into_stream());
        let process =
            act("cat; warn 1").stdin(Input::stream(input)).stderr(sink).timeout(HOUR).spawn()?;
        let (incoming, mut connecting) =
            (listener.stream()?, net::connect_to([address]).into_future());
        assert!(
            chunks.next().now_or_never().is_none() && (&mut connecting).now_or_never().is_none()
        );
        Result::<_>::Ok((process, chunks, incoming, connecting))
    });
    let (process, mut chunks, mut incoming, connecting) = started?;
    let (chunk, (), output) =
        await_value(futures::future::join3(chunks.next(), async { drop(open) }, process))?;
    assert_eq!((chunk.unwrap()?[0], output?.stdout), (b'1', vec![2]));
    await_value(connecting)??;
    await_value(incoming.next())?.unwrap().map(drop)
}
