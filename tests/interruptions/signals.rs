//! A signal that can cancel a wait either does, or has its usual effect.

use std::future::pending;
use std::io::Read;

use futures::stream;
use libc::{SIGHUP, SIGUSR1, SIGUSR2};

use crate::common::*;

on_every_host!(alone: a_signal_between_items_cancels_the_next);
lone_tests!(
    a_signal_that_no_call_takes_has_its_usual_effect,
    a_signal_that_has_been_taken_has_no_other_effect,
    no_signal_is_lost_among_short_calls,
    a_signal_wins_over_a_result_that_comes_with_it,
    an_ignored_signal_stays_ignored,
    a_reader_listens_for_each_of_two_signals,
    a_source_that_cannot_start_says_why,
);

fn until_signal() -> Wait<Signal> {
    Wait::new().cancel_on(Signal::new(SIGUSR1))
}

/// Runs `program` in a forked child, and returns the signal that has ended it, if one has.
fn killer_of(program: impl FnOnce() -> Result<()>) -> Option<i32> {
    let Some(pid) = fork() else { exit(program) };
    let mut status = 0;
    // SAFETY: `status` is a valid place for the result.
    assert_eq!(unsafe { libc::waitpid(pid as i32, &mut status, 0) }, pid as i32);
    assert!(status == 0 || libc::WIFSIGNALED(status), "the child has failed");
    libc::WIFSIGNALED(status).then(|| libc::WTERMSIG(status))
}

async fn a_signal_between_items_cancels_the_next(_: Rig) -> Result<()> {
    let wrapper = Blocking::builder().wait(until_signal()).build(async || ())?;
    for mut rows in [
        until_signal().blocking_iter(stream::iter(1..)),
        wrapper.wrap(stream::iter(1..)).into_iter(),
    ] {
        assert_eq!(rows.next().unwrap()?, 1);
        raise(SIGUSR1);
        fails(rows.next().unwrap(), ErrorKind::Cancelled, &[]);
        // An iterator that has ended does not listen.
        assert_eq!(disposition(SIGUSR1).sa_sigaction, libc::SIG_DFL);
    }
    let mut reader = wrapper.wrap(futures::io::repeat(0)).into_io();
    for _ in 0..3 {
        assert_eq!(reader.read(&mut [0])?, 1);
        raise(SIGUSR1);
        fails(reader.read(&mut [0]).map_err(Error::from), ErrorKind::Cancelled, &[]);
    }
    Ok(())
}

fn a_signal_that_no_call_takes_has_its_usual_effect() -> Result<()> {
    let programs: [fn() -> Result<()>; 5] = [
        || until_signal().await_value(async { raise(SIGUSR1) }),
        || until_signal().capture(|done| (raise(SIGUSR1), done.send(()))),
        || Blocking::new(async || ())?.with_wait(until_signal()).call(async |_| raise(SIGUSR1)),
        || {
            until_signal()
                .blocking_iter(stream::iter(1..))
                .take(1)
                .try_for_each(|row| row.map(|_| raise(SIGUSR1)))
        },
        || until_signal().blocking_iter(stream::empty::<()>().chain(last())).try_for_each(|it| it),
    ];
    fn last() -> impl futures::Stream<Item = ()> {
        stream::poll_fn(|_| (raise(SIGUSR1), None.into()).1)
    }
    for program in programs {
        assert_eq!(killer_of(program), Some(SIGUSR1));
    }
    Ok(())
}

fn a_signal_that_has_been_taken_has_no_other_effect() -> Result<()> {
    // Another wait takes it.
    let mut rows = until_signal().blocking_iter(stream::iter(1..));
    rows.next().unwrap()?;
    raise(SIGUSR1);
    fails(until_signal().await_value(pending::<()>()), ErrorKind::Cancelled, &[]);
    drop(rows);
    // A watcher does.
    let watcher = Signal::new(SIGUSR1).watch(drop)?;
    until_signal().await_value(async { (raise(SIGUSR1), drop(watcher)) })?;
    // The program's own handler does, once.
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: i32) {
        CALLS.fetch_add(1, SeqCst);
    }
    // SAFETY: the handler only counts.
    unsafe { libc::signal(SIGUSR1, count as extern "C" fn(i32) as usize) };
    until_signal().await_value(async { raise(SIGUSR1) })?;
    assert_eq!(CALLS.load(SeqCst), 1);
    until_signal().event(Timer::after(ms(1))).map(drop)
}

fn no_signal_is_lost_among_short_calls() -> Result<()> {
    let mut random = Random(25);
    for _ in 0..60 {
        let calls = 1 + random.below(200);
        let program = || {
            let wrapper = Blocking::builder().wait(until_signal()).build(async || ())?;
            let (start, started) = std::sync::mpsc::channel();
            std::thread::spawn(move || started.recv().map(|()| raise(SIGUSR1)));
            for number in 1.. {
                let called = wrapper.call(async |()| {
                    if number % 2 == 0 {
                        tokio::task::yield_now().await
                    }
                });
                if called.is_err() {
                    fails(called, ErrorKind::Cancelled, &[]);
                    break;
                } else if number == calls {
                    start.send(()).unwrap();
                }
            }
            Ok(())
        };
        // A child that has lost it goes on until its alarm.
        assert!([None, Some(SIGUSR1)].contains(&killer_of(program)));
    }
    Ok(())
}

/// As when a terminal's Ctrl-C also ends the command that is waited for.
fn a_signal_wins_over_a_result_that_comes_with_it() -> Result<()> {
    let ended = until_signal().capture(|done| postpone(move || (raise(SIGUSR1), done.send(())).1));
    fails(ended, ErrorKind::Cancelled, &[]);
    Ok(())
}

fn a_reader_listens_for_each_of_two_signals() -> Result<()> {
    #[derive(Clone)]
    struct Either;
    impl IntoFuture for Either {
        type Output = ();
        // Not `Send`, which must not keep the reader on its thread.
        type IntoFuture = futures::future::LocalBoxFuture<'static, ()>;

        fn into_future(self) -> Self::IntoFuture {
            let [first, second] = [SIGUSR1, SIGUSR2].map(|it| Signal::new(it).into_future());
            futures::future::select(first, second).map(drop).boxed_local()
        }
    }
    let mut reader = Wait::new().cancel_on(Either).blocking_io(futures::io::repeat(0));
    for signal in [SIGUSR1, SIGUSR1, SIGUSR2, SIGUSR1, SIGUSR2, SIGUSR2] {
        assert_eq!(reader.read(&mut [0])?, 1);
        raise(signal);
        let read =
            std::thread::scope(|scope| scope.spawn(|| reader.read(&mut [0])).join().unwrap());
        fails(read.map_err(Error::from), ErrorKind::Cancelled, &[]);
    }
    Ok(())
}

fn an_ignored_signal_stays_ignored() -> Result<()> {
    // SAFETY: no handler is installed. `nohup` does the same before it starts a program.
    unsafe { libc::signal(SIGHUP, libc::SIG_IGN) };
    let wait = Wait::new().cancel_on(Signal::named("HUP"));
    let during = wait.await_value(async {
        raise(SIGHUP);
        Timer::after(ms(5)).await.map(|_| disposition(SIGHUP).sa_sigaction)
    });
    assert_eq!(during??, libc::SIG_IGN);
    // A watcher asks for it in so many words.
    let watched = Signal::named("HUP").into_future();
    raise(SIGHUP);
    await_value(watched)?.map(drop)
}

fn a_source_that_cannot_start_says_why() -> Result<()> {
    let misspelt = || Wait::new().cancel_on(Signal::named("ITN"));
    let wrapper = Blocking::new(async || ())?;
    for result in [
        misspelt().await_value(pending()),
        misspelt().capture(|done| done),
        misspelt().blocking_iter(stream::pending()).next().unwrap(),
        wrapper.as_ref().with_wait(misspelt()).call(|_| pending()),
        Wait::new().cancel_on(async { Signal::named("ITN").await }).await_value(pending()),
    ] {
        fails::<()>(result, ErrorKind::InvalidInput, &["ITN"]);
    }
    let never = Wait::new().cancel_on(Timer::every(ZERO)).await_value(pending::<()>());
    fails(never, ErrorKind::InvalidInput, &["zero"]);
    // Any other future's error is only an output.
    let failing = async { Err::<(), _>(Error::new(ErrorKind::InvalidInput, "an output")) };
    fails(Wait::new().cancel_on(failing).await_value(pending::<()>()), ErrorKind::Cancelled, &[]);
    Ok(())
}
