//! Hosts and threads that end under live watchers.

use std::cell::RefCell;
use std::sync::mpsc;

use anyevent::host::{Smol, Tokio};

use crate::common::*;

lone_tests!(
    tokio_shuts_down_under_waiters,
    smol_shuts_down_under_waiters,
    a_wait_works_in_a_thread_local_destructor,
    a_wait_that_outlives_tokio_starts_no_helper,
    a_thread_takes_its_local_watchers_with_it,
    a_loop_can_be_dropped_in_its_own_callback,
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
    let descriptors = count_entries("/proc/self/fd");
    // Destructors run in the reverse of the order of first use.
    for (before, after) in [(true, false), (false, true), (false, false)] {
        let (sender, waited) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            before.then(waits).transpose()?;
            LAST.set(Some(Last(sender)));
            after.then(waits).transpose()
        });
        thread.join().unwrap()?;
        waited.recv().unwrap()?;
        assert_eq!(count_entries("/proc/self/fd"), descriptors);
    }
    Ok(())
}

/// tokio panics if a runtime is built there, which ends a program that has `panic = "abort"`.
fn a_wait_that_outlives_tokio_starts_no_helper() -> Result<()> {
    thread_local!(static LAST: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });
    let (panics, (sender, waited)) = (Count::default(), mpsc::channel());
    let (counter, print) = (panics.clone(), std::panic::take_hook());
    std::panic::set_hook(Box::new(move |panic| (print(panic), counter.bump()).0));
    let thread = std::thread::spawn(move || {
        let wait = move |()| sender.send(await_value(async { 42 })).unwrap();
        LAST.set(Some(Box::new(scopeguard::guard((), wait))));
        // Used last, so destroyed first.
        drop(current_thread().enter());
    });
    thread.join().unwrap();
    assert_eq!((waited.recv().unwrap()?, panics.get()), (42, 0));
    Ok(())
}

fn a_thread_takes_its_local_watchers_with_it() -> Result<()> {
    let (shared, (sender, dropped_on)) = (Loop::new()?, condvar());
    let remote = shared.clone();
    let thread = std::thread::spawn(move || {
        let guard = std::rc::Rc::new(scopeguard::guard((), move |()| {
            sender.send(rustix::thread::gettid())
        }));
        fiber::spawn(|| Timer::after(HOUR).wait()).detach();
        Timer::after(ms(1)).wait()?;
        Timer::after(HOUR)
            .on(&remote)
            .watch_local(move |_| drop(guard.clone()))
            .map(|watcher| (watcher, rustix::thread::gettid()))
    });
    let (watcher, id) = thread.join().unwrap()?;
    assert!(dropped_on.recv()? == id && !watcher.is_active());
    Timer::after(ms(1)).on(&shared).wait().map(drop)
}

fn a_loop_can_be_dropped_in_its_own_callback() -> Result<()> {
    let (descriptors, private) = (count_entries("/proc/self/fd"), Loop::new()?);
    let later = Timer::after(ms(2)).on(&private).into_future();
    Timer::after(ZERO).on(&private).once(move |_| drop(private))?.detach();
    let (_never_sent, never) = condvar::<()>();
    fails(Wait::new().cancel_on(later).recv(never), ErrorKind::Cancelled, &[]);
    assert_eq!(count_entries("/proc/self/fd"), descriptors);
    Ok(())
}
