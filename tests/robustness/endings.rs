//! Hosts and threads that end under live watchers.

use std::cell::RefCell;
use std::sync::mpsc;

use anyevent::host::{Smol, Tokio};

use crate::common::*;

lone_tests!(
    tokio_shuts_down_under_waiters,
    smol_shuts_down_under_waiters,
    a_wait_works_in_a_thread_local_destructor,
    #[cfg(unix)] a_wait_that_outlives_tokio_starts_no_helper,
    #[cfg(unix)] a_wait_that_outlives_tokio_gives_a_value_or_an_error,
    #[cfg(unix)] a_wait_works_in_an_exit_handler prints "the exit handler has ended",
    a_runtime_that_ends_under_a_wait_makes_it_fail_as_closed,
    a_thread_takes_its_local_watchers_with_it,
    a_loop_can_be_dropped_in_its_own_callback,
    a_wait_for_a_new_thread_in_a_destructor_ends,
);

fn shut_down_under_waiters(hosted: Loop, shut_down: impl FnOnce()) -> Result<()> {
    type Waiter = fn() -> Result<()>;
    let waiters: [(ErrorKind, Waiter); 8] = [
        (ErrorKind::Closed, || Timer::after(HOUR).wait().map(drop)),
        (ErrorKind::Closed, || {
            futures::executor::block_on(Timer::after(HOUR).into_future()).map(drop)
        }),
        (ErrorKind::Abandoned, || {
            try_capture(|done| Timer::after(HOUR).once(move |_| done.send(())))
        }),
        (ErrorKind::Closed, || spawn(std::future::pending()).recv()),
        (ErrorKind::Closed, || {
            (Timer::after(HOUR).watch(drop)?, Loop::current()?.run()).1.map(drop)
        }),
        (ErrorKind::Closed, || {
            let mut ticks = Timer::every(HOUR).stream()?;
            assert!(await_value(ticks.next())?.is_none());
            Err(ticks.error().unwrap().clone())
        }),
        (ErrorKind::Closed, || {
            let (_marker, wait) = (Timer::after(HOUR).watch(drop)?, Wait::new().timeout(HOUR));
            await_value(fiber::run(move || wait.await_value(std::future::pending())))??
        }),
        (ErrorKind::Closed, || process::shell("exec sleep 100").kill_on_drop().wait().map(drop)),
    ];
    let mut threads = Vec::new();
    for (kind, waiter) in waiters {
        let (before, entered) = (hosted.watchers().len(), hosted.clone());
        threads.push((kind, std::thread::spawn(move || (entered.enter(), waiter()).1)));
        eventually(|| hosted.watchers().len() > before);
    }
    shut_down();
    for (kind, thread) in threads {
        fails(thread.join().unwrap(), kind, &[]);
    }
    fails(
        Idle::new().on(&hosted).watch(drop),
        ErrorKind::Closed,
        &[hosted.host_name(), "shut down"],
    );
    Ok(())
}

fn tokio_shuts_down_under_waiters() -> Result<()> {
    [multi_thread(1), current_thread()].into_iter().try_for_each(|runtime| {
        shut_down_under_waiters(Loop::with_host(Tokio::new(runtime.handle().clone()))?, || {
            drop(runtime)
        })
    })
}

fn smol_shuts_down_under_waiters() -> Result<()> {
    let executor = Arc::new(smol::Executor::new());
    shut_down_under_waiters(Loop::with_host(Smol::executor(&executor))?, || drop(executor))
}

fn waits() -> Result<()> {
    capture(|done| Timer::after(ms(1)).once_local(move |_| done.send(())))?;
    await_value(Timer::after(ms(1)))??;
    fiber::spawn(|| Timer::after(ms(1)).wait().map(drop)).join()?
}

fn a_wait_works_in_a_thread_local_destructor() -> Result<()> {
    struct Last(mpsc::Sender<Result<()>>);
    impl Drop for Last {
        fn drop(&mut self) {
            self.0.send(waits()).unwrap();
        }
    }
    thread_local!(static LAST: RefCell<Option<Last>> = const { RefCell::new(None) });

    waits()?;
    let held = descriptors();
    // Destructors run in the reverse of the order of first use.
    for (before, after) in [(true, false), (false, true), (false, false)].repeat(5) {
        let (sender, waited) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            before.then(waits).transpose()?;
            LAST.set(Some(Last(sender)));
            after.then(waits).transpose()
        });
        thread.join().unwrap()?;
        waited.recv().unwrap()?;
        assert!(descriptors() <= held + SYSTEMS_OWN);
    }
    Ok(())
}

/// tokio panics if a runtime is built there, which ends a program that has `panic = "abort"`.
#[cfg(unix)]
fn a_wait_that_outlives_tokio_starts_no_helper() -> Result<()> {
    thread_local!(static LAST: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });
    let (panics, (sender, waited)) = (count_panics(), mpsc::channel());
    let thread = std::thread::spawn(move || {
        let wait = move |()| {
            fails(Blocking::new(async || ()), ErrorKind::Closed, &["thread is ending"]);
            sender.send(await_value(async { 42 })).unwrap();
        };
        LAST.set(Some(Box::new(scopeguard::guard((), wait))));
        // Used last, so destroyed first.
        drop(current_thread().enter());
    });
    thread.join().unwrap();
    assert_eq!((waited.recv().unwrap()?, panics.get()), (42, 0));
    Ok(())
}

/// For a thread on which tokio's thread-local has been destroyed.
#[cfg(unix)]
fn waits_after_tokio(hosted: &Loop, wrapper: &Blocking<()>) {
    let nap = || async { tokio::time::sleep(ms(1)).await };
    let spawning = |done: Sender<()>| tokio::spawn(async move { done.send(()) });
    for result in [
        await_value(nap()),
        Wait::new().on_helper().await_value(nap()),
        Wait::new().cancel_on(nap()).event(Timer::after(HOUR)).map(drop),
        capture(spawning),
        spawn(nap()).recv(),
        fiber::spawn(move || await_value(nap())).join().unwrap(),
    ] {
        fails(result, ErrorKind::Closed, &["thread is ending"]);
    }
    wrapper.call(async |()| nap().await).unwrap();
    waits().unwrap();
    Timer::after(ms(1)).on(hosted).wait().unwrap();
}

#[cfg(unix)]
fn after_tokio() -> Result<impl FnOnce() + Send> {
    let (runtime, wrapper) = (current_thread(), Blocking::new(async || ())?);
    let hosted = Loop::with_host(Tokio::new(runtime.handle().clone()))?;
    // tokio itself cannot shut a runtime down there.
    std::mem::forget(runtime);
    Ok(move || waits_after_tokio(&hosted, &wrapper))
}

#[cfg(unix)]
fn a_wait_that_outlives_tokio_gives_a_value_or_an_error() -> Result<()> {
    thread_local!(static LAST: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });
    let (test, ended) = (after_tokio()?, Count::default());
    let counter = ended.clone();
    let thread = std::thread::spawn(move || {
        LAST.set(Some(Box::new(scopeguard::guard((), move |()| _ = (test(), counter.bump())))));
        await_value(async { tokio::time::sleep(ms(1)).await })
    });
    thread.join().unwrap()?;
    assert_eq!(ended.get(), 1);
    Ok(())
}

#[cfg(unix)]
fn a_wait_works_in_an_exit_handler() -> Result<()> {
    static TEST: Mutex<Option<Box<dyn FnOnce() + Send>>> = Mutex::new(None);
    extern "C" fn at_exit() {
        TEST.lock().unwrap().take().unwrap()();
        eprintln!("the exit handler has ended");
    }
    // In a child, because the handler runs on the thread that exits, which must have used tokio.
    let Some(pid) = fork() else {
        *TEST.lock().unwrap() = Some(Box::new(after_tokio()?));
        // SAFETY: the calls take a number, and a function that lasts as long as the process.
        unsafe { (libc::alarm(50), libc::atexit(at_exit)) };
        std::process::exit(0)
    };
    assert!(Child::pid(pid).wait()?.status().success());
    Ok(())
}

fn a_runtime_that_ends_under_a_wait_makes_it_fail_as_closed() -> Result<()> {
    type Sleep = futures::future::BoxFuture<'static, ()>;
    type Waiter = fn(Sleep) -> Result<()>;
    fn sleep() -> Sleep {
        // If the shutdown comes in the middle of a poll, tokio lets the timer fire. The next poll fails.
        let mut sleep = Box::pin(tokio::time::sleep(HOUR));
        async move { ((&mut sleep).await, sleep.await).1 }.boxed()
    }
    let waiters: [Waiter; 5] = [
        |sleep| await_value(sleep),
        |sleep| Wait::new().cancel_on(sleep).event(Timer::after(HOUR).on(&Loop::new()?)).map(drop),
        |sleep| blocking_iter(futures::stream::once(sleep)).next().unwrap(),
        |sleep| spawn_local(sleep).recv(),
        |sleep| fiber::spawn(|| await_value(sleep)).join()?,
    ];
    let flavors: [fn() -> _; 2] = [|| multi_thread(1), current_thread];
    for (runtime, waiter) in flavors.into_iter().flat_map(|it| waiters.map(|waiter| (it(), waiter)))
    {
        let ((began, has_begun), (sender, outcomes)) = (mpsc::channel(), mpsc::channel());
        runtime.spawn_blocking(move || {
            postpone_local(move || began.send(()).unwrap()).unwrap();
            // The second wait begins when the runtime has gone.
            (0..2).for_each(|_| sender.send(waiter(sleep())).unwrap());
        });
        has_begun.recv().unwrap();
        drop(runtime);
        for _ in 0..2 {
            fails(outcomes.recv().unwrap(), ErrorKind::Closed, &["tokio runtime has shut down"]);
        }
    }
    Ok(())
}

fn a_thread_takes_its_local_watchers_with_it() -> Result<()> {
    let (shared, (sender, dropped_on)) = (Loop::new()?, condvar());
    let remote = shared.clone();
    let thread = std::thread::spawn(move || {
        let guard = std::rc::Rc::new(scopeguard::guard((), move |()| sender.send(thread_id())));
        fiber::spawn(|| Timer::after(HOUR).wait()).detach();
        Timer::after(ms(1)).wait()?;
        Timer::after(HOUR)
            .on(&remote)
            .watch_local(move |_| drop(guard.clone()))
            .map(|watcher| (watcher, thread_id()))
    });
    let (watcher, id) = thread.join().unwrap()?;
    assert!(dropped_on.recv()? == id && !watcher.is_active());
    Timer::after(ms(1)).on(&shared).wait().map(drop)
}

fn a_loop_can_be_dropped_in_its_own_callback() -> Result<()> {
    let (held, private) = (descriptors(), Loop::new()?);
    let later = Timer::after(ms(2)).on(&private).into_future();
    Timer::after(ZERO).on(&private).once(move |_| drop(private))?.detach();
    let (_never_sent, never) = condvar::<()>();
    fails(Wait::new().cancel_on(later).recv(never), ErrorKind::Cancelled, &[]);
    assert!(descriptors() <= held + SYSTEMS_OWN);
    Ok(())
}

/// Windows holds the loader's lock during a thread's destructors, and a new thread needs that to begin.
fn a_wait_for_a_new_thread_in_a_destructor_ends() -> Result<()> {
    thread_local!(static LAST: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });
    let (sender, waited) = mpsc::channel();
    let wait = move |()| sender.send(background::run(|| 42).recv()).unwrap();
    std::thread::spawn(|| LAST.set(Some(Box::new(scopeguard::guard((), wait))))).join().unwrap();
    match waited.recv().unwrap() {
        result if cfg!(windows) => _ = fails(result, ErrorKind::Stalled, &["thread is ending"]),
        result => assert_eq!(result?, 42),
    }
    Ok(())
}
