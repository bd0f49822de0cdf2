//! Calls from destructors, from runtimes without drivers, and from forked children.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc;
#[cfg(unix)]
use std::{cell::RefCell, io::BufWriter, io::Write};

use crate::common::*;
use crate::dedicated::{Echo, echo};

tests!(
    a_dropped_fiber_can_clean_up,
    a_dropped_fibers_calls_do_not_count_as_failed_waits,
    a_dropped_fiber_may_make_more_calls_than_failed_waits,
    a_dropped_fiber_cannot_hold_its_thread_for_ever,
);
lone_tests!(
    // On Windows no thread can begin during a destructor.
    #[cfg(unix)]
    a_thread_locals_destructor_can_call,
    #[cfg(unix)]
    what_is_not_send_stays_on_its_ending_thread,
    a_runtime_without_drivers_fires_no_panic_hook,
    #[cfg(unix)]
    a_forked_child_replaces_a_static_client,
);

/// Needs each part of tokio: a task that exists, a new task, a timer and a socket.
async fn goodbye(echo: &Echo) -> u8 {
    tokio::spawn(tokio::time::sleep(ms(1))).await.unwrap();
    Echo::connect().await.ask(echo.ask(7).await).await
}

/// Runs `action` as a thread ends, after tokio's thread-locals have been destroyed, or before.
#[cfg(unix)]
fn at_thread_end<A: FnOnce() + 'static>(outlives_tokio: bool, set_up: impl FnOnce() -> A + Send) {
    thread_local!(static LAST: RefCell<Option<Box<dyn std::any::Any>>> = const { RefCell::new(None) });
    let has_run = Count::default();
    let ending = has_run.clone();
    let thread = move || {
        // Destructors run in the reverse of the order of first use.
        outlives_tokio.then(|| LAST.set(None));
        let action = set_up();
        LAST.set(Some(Box::new(scopeguard::guard((), move |()| _ = (action(), ending.bump())))));
    };
    std::thread::scope(|scope| scope.spawn(thread).join().unwrap());
    assert_eq!(has_run.get(), 1);
}

#[cfg(unix)]
fn a_thread_locals_destructor_can_call() -> Result<()> {
    let (panics, folder) = (count_panics(), Scratch::new());
    let kinds = [Blocking::builder(), Blocking::builder().dedicated()];
    for (builder, order) in kinds.iter().flat_map(|it| [0, 1, 2].map(|order| (it, order))) {
        let (path, (sender, spawned)) = (folder.join("log"), mpsc::channel());
        at_thread_end(order == 0, || {
            let mut client = builder.clone().build(Echo::connect).unwrap();
            let file = client.as_ref().try_map(async |_| tokio::fs::File::create(&path).await);
            let mut log = BufWriter::new(file.unwrap().unwrap().into_tokio_io());
            let spawns = move |()| sender.send(tokio::spawn(async {})).unwrap();
            let spawns = client.wrap(scopeguard::guard((), spawns));
            // With this, the thread-local of `block_on` has been made by the time of the destructor.
            (order == 1).then(|| client.call_send(goodbye));
            let builder = builder.clone();
            move || {
                assert_eq!(client.call(goodbye).unwrap(), 7);
                assert_eq!(builder.build(Echo::connect).unwrap().call(goodbye).unwrap(), 7);
                assert_eq!(client.call_mut(async |it| goodbye(it).await).unwrap(), 7);
                assert_eq!(client.call_send(goodbye).unwrap(), 7);
                log.write_all(b"bye").and_then(|()| log.flush()).unwrap();
                drop((log, spawns));
                assert_eq!(client.into_call(async |it| goodbye(&it).await).unwrap(), 7);
            }
        });
        assert!(spawned.try_recv().is_ok() && std::fs::read(&path)? == b"bye");
    }
    // Only the thread-local of `block_on` has been destroyed.
    let client = echo()?;
    thread_local!(static LAST: RefCell<Option<Box<dyn Send>>> = const { RefCell::new(None) });
    let (sender, answer) = mpsc::channel();
    let thread = std::thread::spawn(move || {
        client.call(async |_| LAST.set(None))?;
        client.call_send(goodbye)?;
        let last = move |()| sender.send(client.call_send(goodbye)).unwrap();
        LAST.set(Some(Box::new(scopeguard::guard((), last))));
        Result::<()>::Ok(())
    });
    thread.join().unwrap()?;
    assert_eq!((answer.recv().unwrap()?, panics.get()), (7, 0));
    Ok(())
}

#[cfg(unix)]
fn what_is_not_send_stays_on_its_ending_thread() -> Result<()> {
    for builder in [Blocking::builder(), Blocking::builder().dedicated()] {
        at_thread_end(true, || {
            let (client, local) = (builder.build(Echo::connect).unwrap(), std::rc::Rc::new(7));
            // std's own name for the thread may have been destroyed by then.
            // SAFETY: it takes nothing.
            let thread = || unsafe { libc::pthread_self() } as usize;
            let home = thread();
            move || {
                let asked = client.call(async |it| (it.ask(*local).await, thread()));
                assert_eq!(asked.unwrap(), (7, home));
                assert_eq!(*client.call(async |_| std::rc::Rc::new(thread())).unwrap(), home);
                let needs_tokio = client.call(async |it| goodbye(it).await + *local);
                fails(needs_tokio, ErrorKind::Closed, &["thread is ending", "`Send`"]);
            }
        });
    }
    Ok(())
}

/// Ends a fiber that waits.
type End = fn(fiber::Fiber<()>);

/// Runs `test` with a plain drop and with a drop by a panic, each in four calling contexts.
fn each_way_to_drop(test: fn(End) -> Result<()>) -> Result<()> {
    let by_a_panic = |fiber| {
        let unwinds = || {
            let _held = fiber;
            resume_unwind(Box::new(()))
        };
        catch_unwind(AssertUnwindSafe(unwinds)).unwrap_err();
    };
    [drop, by_a_panic].into_iter().try_for_each(|end| {
        let runtime = multi_thread(1);
        test(end).and(current_thread().block_on(async { test(end) }))?;
        runtime.block_on(runtime.spawn(async move { test(end) })).unwrap()?;
        spawn(async move { test(end) }).recv()?
    })
}

fn a_dropped_fiber_can_clean_up() -> Result<()> {
    each_way_to_drop(|end| {
        for client in [Blocking::new(Echo::connect)?, echo()?] {
            let (sender, answers) = mpsc::channel();
            let body = move || {
                let client = scopeguard::guard(client, |client| {
                    client.call(|_| tokio::task::yield_now()).unwrap();
                    let mut rows = client.wrap(goodbye(client.get_ref()).into_stream()).into_iter();
                    let all =
                        [client.call(goodbye), client.call_send(goodbye), rows.next().unwrap()];
                    sender.send(all).unwrap();
                });
                fails(client.call(|_| pending::<()>()), ErrorKind::Cancelled, &["dropped"]);
                fails(Timer::after(HOUR).wait(), ErrorKind::Cancelled, &["dropped"]);
            };
            let mut fiber = fiber::run(body);
            assert!((&mut fiber).now_or_never().is_none());
            end(fiber);
            assert_eq!(answers.try_recv().unwrap().map(Result::unwrap), [7; 3]);
        }
        Ok(())
    })
}

/// A dropped fiber is unwound after a thousand failed waits, however many calls have succeeded.
fn a_dropped_fibers_calls_do_not_count_as_failed_waits() -> Result<()> {
    each_way_to_drop(|end| {
        for builder in [Blocking::builder(), Blocking::builder().dedicated()] {
            let (wrapper, failures) = (builder.build(async || ())?, Count::default());
            let counter = failures.clone();
            let body = move || {
                fails(wrapper.call(|_| pending::<()>()), ErrorKind::Cancelled, &["dropped"]);
                (0..3).try_for_each(|_| wrapper.call(|_| tokio::task::yield_now())).unwrap();
                loop {
                    fails(await_value(pending::<()>()), ErrorKind::Cancelled, &["dropped"]);
                    counter.bump();
                }
            };
            let mut fiber = fiber::run(body);
            assert!((&mut fiber).now_or_never().is_none());
            end(fiber);
            assert_eq!(failures.get(), 1000);
        }
        Ok(())
    })
}

/// The calls must fit into a clean-up's five seconds, so they take the cheapest path: one plain
/// thread, the shared helper, and a yield that needs no other thread.
fn a_dropped_fiber_may_make_more_calls_than_failed_waits() -> Result<()> {
    let (wrapper, calls) = (Blocking::new(async || ())?, Count::default());
    let counter = calls.clone();
    let body = move || {
        fails(wrapper.call(|_| pending::<()>()), ErrorKind::Cancelled, &["dropped"]);
        for _ in 0..2000 {
            wrapper.call(|_| smol::future::yield_now()).unwrap();
            counter.bump();
        }
    };
    assert!(fiber::run(body).now_or_never().is_none());
    assert_eq!(calls.get(), 2000);
    Ok(())
}

fn a_dropped_fiber_cannot_hold_its_thread_for_ever() -> Result<()> {
    type Call = fn(&Blocking<()>) -> Result<()>;
    let calls: [Call; 2] =
        [|it| it.call(|_| pending()), |it| it.call(|_| tokio::task::yield_now())];
    let test = |call: Call| {
        let (wrapper, drops) = (Blocking::new(async || ())?, Count::default());
        let held = drops.on_drop();
        let stubborn = move || -> () {
            let _held = held;
            loop {
                let _ =
                    call(&wrapper).map_err(|error| assert_eq!(error.kind(), ErrorKind::Cancelled));
            }
        };
        assert!(fiber::run(stubborn).now_or_never().is_none());
        assert_eq!(drops.get(), 1);
        Ok(())
    };
    let threads = calls.map(|call| std::thread::spawn(move || test(call)));
    threads.into_iter().try_for_each(|thread| thread.join().unwrap())
}

fn a_runtime_without_drivers_fires_no_panic_hook() -> Result<()> {
    use tokio::runtime::Builder;
    fn calls() -> Result<()> {
        for builder in [Blocking::builder(), Blocking::builder().dedicated()] {
            let client = builder.build(Echo::connect)?;
            assert_eq!([client.call(goodbye)?, client.call_send(goodbye)?], [7, 7]);
            client.as_ref().with_wait(Wait::new().isolated()).into_call(goodbye)?;
            let brief = client.with_wait(Wait::new().timeout(ms(1)).cancel_on(Timer::after(HOUR)));
            let mut rows = brief.wrap(futures::stream::pending::<()>()).into_iter();
            fails(rows.next().unwrap(), ErrorKind::TimedOut, &[]);
        }
        Wait::new().on_helper().event(Timer::after(ms(1))).map(drop)
    }
    let panics = count_panics();
    let flavors: [fn() -> Builder; 2] = [Builder::new_current_thread, Builder::new_multi_thread];
    let drivers: [fn(&mut Builder) -> &mut Builder; 3] =
        [|it| it, Builder::enable_io, Builder::enable_time];
    for (flavor, drivers) in flavors.into_iter().flat_map(|it| drivers.map(|drivers| (it, drivers)))
    {
        let runtime = drivers(&mut flavor()).build()?;
        runtime.block_on(async { calls() })?;
        runtime.block_on(runtime.spawn(async { calls() })).unwrap()?;
        runtime.block_on(runtime.spawn_blocking(calls)).unwrap()?;
        runtime.block_on(fiber::run(calls))??;
    }
    let bare = Builder::new_current_thread().build()?;
    bare.block_on(async { await_value(async { tokio::time::sleep(ms(1)).await }) })?;
    assert_eq!(panics.get(), 0);
    Ok(())
}

/// The recipe of docs/wrapping.md.
#[cfg(unix)]
fn a_forked_child_replaces_a_static_client() -> Result<()> {
    static CLIENT: Mutex<Option<Arc<Blocking<Echo>>>> = Mutex::new(None);
    fn client(builder: &BlockingBuilder) -> Result<Arc<Blocking<Echo>>> {
        let mut slot = CLIENT.lock().unwrap();
        if slot.as_ref().is_none_or(|client| client.is_closed()) {
            *slot = Some(Arc::new(builder.clone().build(Echo::connect)?));
        }
        Ok(slot.clone().unwrap())
    }
    for builder in [Blocking::builder(), Blocking::builder().dedicated()] {
        let ask = || client(&builder)?.call_send(|it| it.ask(7)).map(|it| assert_eq!(it, 7));
        let parents = client(&builder)?;
        ask()?;
        // So that no thread holds a lock of std's or of the allocator.
        eventually(crate::wrappers::others_are_asleep);
        in_a_child(|| {
            assert!(parents.is_closed() && parents.as_ref().as_ref().is_closed());
            fails(parents.call_send(async |_| ()), ErrorKind::Closed, &["parent process"]);
            ask().and_then(|()| current_thread().block_on(async { ask() }))?;
            assert!(!Arc::ptr_eq(&client(&builder)?, &parents));
            Ok(())
        });
        ask()?;
        assert!(!parents.is_closed() && Arc::ptr_eq(&client(&builder)?, &parents));
        CLIENT.lock().unwrap().take();
    }
    Ok(())
}
