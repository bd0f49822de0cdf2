//! What holds with any set of features. CI also runs it with none.

#[path = "common/runner.rs"]
#[allow(dead_code, unused_macros, unused_imports)]
mod common;
#[cfg(unix)]
#[path = "common/forks.rs"]
#[allow(dead_code)]
mod forks;
#[path = "common/reports.rs"]
#[allow(dead_code)]
mod reports;

use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use anyevent::prelude::*;
use anyevent::{Blocking, Break, Loop, Result, Sender, Timer, await_value, capture, capture_async};
use anyevent::{fd, postpone, process, spawn};
use futures::channel::mpsc;
use futures::{AsyncReadExt, AsyncWriteExt, StreamExt};

common::tests!(every_style_of_wait_works, a_wrapped_connection_is_always_served);
common::lone_tests!(
    #[cfg(unix)]
    a_fork_is_noticed_before_there_is_a_loop,
    #[cfg(not(feature = "smol"))]
    a_compiled_out_model_is_reported ["ANYEVENT_MODEL" = "Smol"] prints "built without its `smol` feature",
);

fn every_style_of_wait_works() -> Result<()> {
    let timer = Timer::after(Duration::from_millis(1));
    assert_eq!(capture(|done| timer.once(move |_| done.send(42)))?, 42);
    await_value(timer)??;
    futures::executor::block_on(timer.into_future())?;
    let (listener, large) = (TcpListener::bind("127.0.0.1:0")?, "x".repeat(16 << 20));
    let (ours, theirs) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    fd::Queued::new(fd::Handle::new(ours)?)?.push_write(&*large);
    assert!(std::io::read_to_string(theirs)? == large);
    assert_eq!(process::shell("echo back").stdin("unread").wait()?.stdout.trim_ascii(), b"back");
    assert_eq!(Loop::current()?.host_name(), "native");
    Ok(())
}

/// A client in smol's style: one task has the connection, and the callers have a channel to it.
fn a_wrapped_connection_is_always_served() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut socket = fd::Handle::new(TcpStream::connect(listener.local_addr()?)?)?;
    let (echo, _) = listener.accept()?;
    std::thread::spawn(move || std::io::copy(&mut &echo, &mut &echo));

    let connect = async || {
        let (client, mut requests) = mpsc::unbounded::<(u8, Sender<u8>)>();
        spawn(async move {
            while let Some((byte, reply)) = requests.next().await {
                let mut byte = [byte];
                socket.write_all(&byte).await?;
                smol::Timer::after(Duration::from_millis(1)).await;
                socket.read_exact(&mut byte).await?;
                reply.send(byte[0]);
            }
            std::io::Result::Ok(())
        });
        // The helper is not the program's to stop.
        Loop::current().unwrap().break_run(Break::All);
        client
    };
    // The thread that makes it ends.
    let client = std::thread::spawn(|| Blocking::new(connect)).join().unwrap()?;
    let ask = move |byte: u8| {
        let reply =
            client.call(async |it| capture_async(|done| it.unbounded_send((byte, done))).await);
        reply?.map(|reply| assert_eq!(reply, byte))
    };
    std::thread::scope(|scope| {
        let ask = &ask;
        let callers: Vec<_> = (0..8).map(|byte| scope.spawn(move || ask(byte))).collect();
        callers.into_iter().try_for_each(|caller| caller.join().unwrap())
    })?;
    smol::block_on(async { ask(8) })?;
    let (in_a_task, in_the_helper) = (ask.clone(), ask);
    smol::block_on(smol::spawn(async move { in_a_task(9) }))?;
    let helper = anyevent::Wait::new().on_helper();
    helper.capture(|done| postpone(move || done.complete(in_the_helper(10))))
}

#[cfg(unix)]
fn a_fork_is_noticed_before_there_is_a_loop() -> Result<()> {
    let (sender, answer) = anyevent::condvar::<()>();
    forks::during(
        || drop(answer.clone()),
        || {
            forks::in_a_child(|| {
                sender.send(());
                assert!(answer.is_ready());
                Ok(())
            });
            Ok(())
        },
    )
}

#[cfg(not(feature = "smol"))]
fn a_compiled_out_model_is_reported() -> Result<()> {
    use anyevent::host::{Model, set_model};

    every_style_of_wait_works()?;
    let refused = set_model(Model::Smol).unwrap_err();
    assert_eq!(refused.kind(), anyevent::ErrorKind::Unsupported);
    assert!(refused.to_string().contains("the valid models are native"), "{refused}");
    Ok(())
}
