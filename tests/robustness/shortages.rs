//! Descriptors that run out, at each place that opens one.

use std::io::Write;

use anyevent::host::{AsyncIo, Tokio};
use anyevent::test_util::VirtualClock;

use crate::common::*;

lone_tests!(
    each_opening_gives_a_result_or_says_why,
    watchers_that_can_do_without_one_do ["ANYEVENT_VERBOSE" = "1"] prints "polling /",
    a_wait_needs_none,
    a_listener_backs_off_and_recovers,
);

/// Tries `attempt` with no descriptor to spare, then with one more each time, until it succeeds.
#[track_caller]
fn squeeze<T>(attempt: impl Fn() -> Result<T>) {
    let mut hoard = exhaust_descriptors();
    let mut failures = 0;
    while let Err(error) = attempt() {
        assert_eq!(
            error.io_error().and_then(std::io::Error::raw_os_error),
            Some(libc::EMFILE),
            "{error}"
        );
        fails::<()>(Err(error), ErrorKind::Io, &["Too many open files", "ulimit -n"]);
        failures += 1;
        hoard.pop().expect("it never succeeds");
    }
    assert!(failures > 0);
}

fn each_opening_gives_a_result_or_says_why() -> Result<()> {
    // tokio panics if its first runtime cannot open the pipe for signals.
    drop(current_thread());
    let (socket, _peer) = socket_pair();
    squeeze(|| Io::writable(socket.clone()).wait());
    squeeze(|| await_value(async { tokio::time::sleep(ms(1)).await }));
    squeeze(|| Loop::new().map(drop));
    squeeze(|| Wait::new().isolated().event(Timer::after(ms(1))));
    let (inner, runtime) = (Loop::new()?, multi_thread(1));
    squeeze(|| Embed::new(&inner).watch(drop));
    squeeze(|| {
        Loop::with_host(Tokio::new(runtime.handle().clone()))
            .inspect(|kept| std::mem::forget(kept.clone()))
    });
    squeeze(|| runtime.block_on(async { Timer::after(ms(1)).await }));
    squeeze(|| runtime.block_on(with_local(async {})));
    squeeze(|| {
        process::shell("cat; echo >&3").stdin("x").output(3, process::Sink::collect()).wait()
    });
    squeeze(|| process::Sink::stream().map(drop));
    squeeze(|| net::Listener::bind("127.0.0.1:0".parse().unwrap()));
    let server = std::net::TcpListener::bind("127.0.0.1:0")?;
    squeeze(|| net::connect_to(server.local_addr()).wait());
    // SAFETY: the job only allocates.
    squeeze(|| unsafe { background::fork_call(Vec::new) }.recv());
    let _reactor_started = async_io::block_on(async_io::Timer::after(ms(1)));
    squeeze(|| Loop::with_host(AsyncIo::new()).inspect(|kept| std::mem::forget(kept.clone())));
    squeeze(|| futures::executor::block_on(Timer::after(ms(20)).into_future()));
    Ok(())
}

fn watchers_that_can_do_without_one_do() -> Result<()> {
    let (scratch, current, child) = (Scratch::new(), Loop::current()?, sh("sleep 0.02").spawn()?);
    let _hoard = exhaust_descriptors();
    assert!(Child::from(child).wait()?.status().success());
    let signal = Signal::named("USR1").into_future();
    raise(libc::SIGUSR1);
    Wait::new().cancel_on(signal).event(Timer::after(HOUR)).unwrap_err();

    let mut change = Stat::path(scratch.join("folder")).stream()?;
    std::fs::create_dir(scratch.join("folder"))?;
    let clock = VirtualClock::pause(&current);
    clock.set_auto_advance(true);
    Periodic::every(HOUR, ZERO).wait()?;
    // The full hour may have come before the `Stat` has polled.
    Timer::after(HOUR).wait()?;
    assert!(change.next().now_or_never().flatten().unwrap().current().is_some());
    Ok(())
}

fn a_wait_needs_none() -> Result<()> {
    let _hoard = exhaust_descriptors();
    assert_eq!(capture(|done| std::thread::spawn(move || done.send(1)))?, 1);
    assert_eq!(await_value(background::run(|| 2))??, 2);
    assert_eq!(futures::executor::block_on(background::run(|| 3))?, 3);
    Ok(())
}

fn a_listener_backs_off_and_recovers() -> Result<()> {
    let (current, listener) =
        (Loop::current()?, net::Listener::bind("127.0.0.1:0".parse().unwrap())?);
    await_value(async {})?;
    for as_stream in [false, true] {
        let (sender, mut accepted) = futures::channel::mpsc::unbounded();
        let mut client = std::net::TcpStream::connect(listener.local_addr()?)?;
        let hoard = exhaust_descriptors();
        let _callback = if as_stream {
            spawn(listener.stream()?.take(2).map(Ok).forward(sender));
            None
        } else {
            Some(listener.watch(move |connection| sender.unbounded_send(connection).unwrap())?)
        };
        fails(
            await_value(accepted.next())?.unwrap(),
            ErrorKind::Io,
            &["cannot accept", "ulimit -n"],
        );
        let before = current.iteration();
        Timer::after(ms(100)).wait()?;
        assert!(current.iteration() - before < 50);
        drop(hoard);
        let connection = await_value(accepted.next())?.unwrap()?;
        assert_eq!(connection.get_ref().peer_addr()?, client.local_addr()?);
        client.write_all(b"served")?;
    }
    Ok(())
}
