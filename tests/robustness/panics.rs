//! A panic at each place where user code runs. Afterwards the loop must work.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Wake, Waker};

use crate::common::*;

on_some_hosts!(
    in_a_drop,
    in_a_waker,
    in_the_hook,
    in_on_ready,
    in_a_value,
    with_a_payload_that_panics
);

struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        panic!("bomb");
    }
}

/// Asserts that the hook gets panics that name `culprits`, and nothing else.
async fn reported(rig: Rig, errors: &mut Log<Error>, culprits: &[&str]) {
    for culprit in culprits {
        let error = errors.next(rig).await;
        assert!(
            error.kind() == ErrorKind::Panicked && error.to_string().contains(culprit),
            "{error}"
        );
    }
    assert!(errors.rest(rig).await.is_empty());
}

async fn in_a_drop(rig: Rig) -> Result<()> {
    struct Descriptor(LocalStream, #[allow(dead_code)] Bomb);
    #[cfg(windows)]
    impl std::os::windows::io::AsSocket for Descriptor {
        fn as_socket(&self) -> std::os::windows::io::BorrowedSocket<'_> {
            self.0.as_socket()
        }
    }
    #[cfg(unix)]
    impl std::os::fd::AsFd for Descriptor {
        fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
            self.0.as_fd()
        }
    }
    let mut errors = hooked_errors();
    let armed = || {
        let bomb = Bomb;
        move |_| _ = &bomb
    };
    drop(Timer::after(HOUR).watch(armed())?);
    Timer::after(ZERO).watch(armed())?.detach();
    reported(rig, &mut errors, &["callback's `Drop`"; 2]).await;

    let descriptor = || Descriptor(stream_pair().0, Bomb);
    rig.event(Io::readable(descriptor())).await?;
    rig.event(Io::readable(descriptor()).timeout(HOUR)).await?;
    reported(rig, &mut errors, &["`Drop`"; 2]).await;

    let bomb = Bomb;
    assert_eq!(rig.get(spawn(std::future::poll_fn(move |_| (&bomb, 1.into()).1))).await?, 1);
    reported(rig, &mut errors, &["future's `Drop`"]).await;

    assert!(catch_unwind(|| capture(|done| (done.send(()), Bomb))).is_err());
    rig.settle().await
}

async fn in_a_waker(rig: Rig) -> Result<()> {
    struct Angry;
    impl Wake for Angry {
        fn wake(self: Arc<Self>) {
            panic!("angry waker");
        }
    }
    let (mut errors, waker, wakeup) =
        (hooked_errors(), Waker::from(Arc::new(Angry)), Wakeup::new());
    let (sender, mut result) = condvar();
    let (mut event, calm) = (wakeup.clone().into_future(), result.clone());
    assert!(result.poll_unpin(&mut Context::from_waker(&waker)).is_pending());
    assert!(event.poll_unpin(&mut Context::from_waker(&waker)).is_pending());
    postpone(move || (sender.send(1), wakeup.wake()).0)?;
    assert_eq!(rig.get(calm).await?, 1);
    rig.settle().await?;
    // Neither result is lost.
    assert!(rig.get(result).await? == 1 && rig.get(event).await.is_ok());
    let errors = errors.rest(rig).await;
    assert!(
        errors.len() >= 2 && errors.iter().all(|error| error.to_string().contains("angry waker"))
    );
    Ok(())
}

async fn in_the_hook(rig: Rig) -> Result<()> {
    expect_reports("the error hook panicked");
    let mut log = Log::new();
    let write = log.writer();
    Loop::current()?.set_error_hook(move |_| {
        write("hook");
        panic!("the hook too");
    });
    let after = log.writer();
    rig.inside(|| {
        postpone(|| panic!()).and(postpone(|| panic!())).and(postpone(move || after("after")))
    })
    .await?;
    assert_eq!(log.take(rig, 3).await, ["hook", "hook", "after"]);
    Ok(())
}

async fn in_on_ready(rig: Rig) -> Result<()> {
    let (mut errors, (sender, result), (relay, relayed)) = (hooked_errors(), condvar(), condvar());
    result.clone().on_ready(|_| panic!("first"));
    result.on_ready(move |result| relay.complete(result));
    sender.send(1);
    assert_eq!(rig.get(relayed).await?, 1);
    reported(rig, &mut errors, &["`on_ready`"]).await;
    Ok(())
}

async fn in_a_value(rig: Rig) -> Result<()> {
    struct Touchy(bool);
    impl Clone for Touchy {
        fn clone(&self) -> Self {
            panic!("clone");
        }
    }
    impl Drop for Touchy {
        fn drop(&mut self) {
            assert!(!self.0, "drop");
        }
    }
    let (sender, result) = condvar();
    let clone = result.clone();
    sender.send(Touchy(false));
    assert!(catch_unwind(AssertUnwindSafe(|| sender.send(Touchy(true)))).is_err());
    assert!(catch_unwind(AssertUnwindSafe(|| clone.recv())).is_err());
    assert!(!rig.get(result).await?.0);

    let (sender, unread) = condvar();
    sender.send(Touchy(true));
    assert!(catch_unwind(AssertUnwindSafe(|| drop(unread))).is_err() && sender.is_closed());

    let mut kept = None;
    let mut stream = capture_stream(1, WhenFull::DropOldest, |emitter| kept = Some(emitter));
    let emitter = kept.unwrap();
    emitter.emit(Touchy(true));
    assert!(catch_unwind(AssertUnwindSafe(|| emitter.emit(Touchy(false)))).is_err());
    assert!(
        rig.get(stream.next()).await.unwrap().is_err()
            && rig.get(stream.next()).await.unwrap().is_ok()
    );
    Ok(())
}

async fn with_a_payload_that_panics(rig: Rig) -> Result<()> {
    let mut errors = hooked_errors();
    postpone(|| std::panic::panic_any(Bomb))?;
    reported(rig, &mut errors, &["not a string"]).await;
    fails::<()>(
        rig.get(background::run(|| std::panic::panic_any(Bomb))).await,
        ErrorKind::Panicked,
        &[],
    );
    Ok(())
}
