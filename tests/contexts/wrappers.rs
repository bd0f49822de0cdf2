//! Where a `Blocking` makes, calls and drops its value, and where what it creates lives.

use std::cell::RefCell;
use std::future::pending;
use std::io::{Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use futures::stream::FuturesUnordered;
use tokio::runtime::{Handle, Id};

use crate::common::*;

tests!(
    a_value_is_made_called_cloned_and_dropped_in_the_helper,
    every_kind_of_wait_can_be_on_the_helper,
    what_a_call_starts_outlives_its_caller,
    calls_from_many_threads_overlap,
    fibers_in_different_runtimes_interleave,
    the_callers_callbacks_and_tasks_stay_the_callers,
    the_helpers_tasks_keep_its_runtime_whoever_polls_them,
    sockets_become_readers_and_writers,
    yields_are_woken,
    a_panic_reaches_the_caller_and_spares_the_wrapper,
);
lone_tests!(
    a_caller_never_runs_the_helpers_callbacks,
    more_of_the_helpers_own_tasks_may_call_than_tokio_has_threads,
    a_runtime_without_drivers_may_call,
    #[cfg(unix)]
    a_forked_child_leaves_the_parents_wrapper_alone,
    a_wrapper_in_a_thread_local_never_aborts,
    #[cfg(unix)]
    a_helper_that_cannot_start_is_an_error,
);

/// The runtime and the loop that new things would go to.
pub type Place = (Id, Loop);

pub fn here() -> Place {
    (Handle::current().id(), Loop::current().unwrap())
}

pub fn the_helper() -> Result<Place> {
    Wait::new().on_helper().await_value(async { here() })
}

/// Tells where it is cloned and dropped.
pub struct Witness(mpsc::Sender<Place>);

impl Witness {
    pub fn new() -> (Self, mpsc::Receiver<Place>) {
        let (sender, places) = mpsc::channel();
        (Self(sender), places)
    }
}

impl Clone for Witness {
    fn clone(&self) -> Self {
        let _ = self.0.send(here());
        Self(self.0.clone())
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        let _ = self.0.send(here());
    }
}

async fn after_a_wait() -> Place {
    tokio::time::sleep(ms(1)).await;
    Timer::after(ms(1)).await.unwrap();
    here()
}

fn a_value_is_made_called_cloned_and_dropped_in_the_helper() -> Result<()> {
    let helper = the_helper()?;
    in_every_context(move || {
        let around = || Ok((Handle::try_current().ok().map(|it| it.id()), Loop::current()?));
        let (before, (witness, places)): (Result<_>, _) = (around(), Witness::new());
        let mut wrapper = Blocking::new(async || (after_a_wait().await, witness))?;
        let used = [
            wrapper.get_ref().0.clone(),
            wrapper.call(|_| std::future::ready(here()))?,
            wrapper.call(|_| after_a_wait())?,
            wrapper.call_mut(|_| after_a_wait())?,
            wrapper.call(async |_| await_value(after_a_wait()))??,
            wrapper.call(async |_| spawn(after_a_wait()).await)??,
            wrapper.wrap(after_a_wait().into_stream()).into_iter().next().unwrap()?,
        ];
        assert_eq!(used.to_vec(), vec![helper.clone(); 7]);

        // What a call holds is dropped there too, whether the call ends early or never begins.
        for wait in [Wait::new().timeout(ZERO), Wait::new().max_depth(0)] {
            let held = wrapper.call(async |value| value.1.clone())?;
            let limited = wrapper.as_ref().with_wait(wait);
            assert!(limited.call(async move |_| (held, pending::<()>().await)).is_err());
        }
        assert_eq!(wrapper.clone().into_call(async |_| after_a_wait().await)?, helper);
        drop((wrapper.clone().into_io(), wrapper));
        assert_eq!(places.iter().collect::<Vec<_>>(), vec![helper.clone(); 9]);
        assert_eq!(around()?, before?);
        Ok(())
    })
}

fn every_kind_of_wait_can_be_on_the_helper() -> Result<()> {
    let (helper, wait) = (the_helper()?, Wait::new().on_helper());
    in_every_context(move || {
        let (witness, dropped) = Witness::new();
        let rows = after_a_wait().into_stream().inspect(move |_| _ = &witness);
        let row = wait.blocking_iter(rows).next().unwrap()?;
        let used = [
            wait.await_value(after_a_wait())?,
            wait.capture(|done| postpone(move || done.send(here())))?,
            wait.capture(|done| tokio::spawn(after_a_wait().map(done.callback())))?,
            row,
            dropped.recv().unwrap(),
        ];
        assert_eq!(used.to_vec(), vec![helper.clone(); 5]);
        assert_eq!(wait.event(Timer::after(ms(1)))?.watcher().event_loop(), helper.1);
        Ok(())
    })
}

fn what_a_call_starts_outlives_its_caller() -> Result<()> {
    let (sender, replies) = mpsc::channel();
    let (open, gate) = condvar::<()>();
    let (started, wakeup) = (Count::default(), Wakeup::new());
    let (counter, source) = (started.clone(), wakeup.clone());
    in_every_context(move || {
        Blocking::new(async || {
            let task = || {
                let (gate, sender) = (gate.clone(), sender.clone());
                gate.then(|_| after_a_wait()).map(move |place| sender.send(place))
            };
            let sender = sender.clone();
            source.clone().once(move |_| sender.send(here()).unwrap()).unwrap().detach();
            drop((tokio::spawn(task()), spawn(task()), counter.bump()));
        })
        .map(drop)
    })?;
    // Every caller's thread and runtime has ended, and this thread serves no loop.
    open.send(());
    wakeup.wake();
    assert_eq!(replies.iter().collect::<Vec<_>>(), vec![the_helper()?; 3 * started.get()]);
    Ok(())
}

fn calls_from_many_threads_overlap() -> Result<()> {
    let barrier = Blocking::new(async || tokio::sync::Barrier::new(16))?;
    std::thread::scope(|scope| {
        let call = || barrier.call(async |barrier| barrier.wait().await.is_leader());
        let callers: Vec<_> = (0..16).map(|_| scope.spawn(call)).collect();
        let leaders = callers.into_iter().map(|caller| caller.join().unwrap().map(usize::from));
        assert_eq!(leaders.sum::<Result<usize>>()?, 1);
        Ok(())
    })
}

fn fibers_in_different_runtimes_interleave() -> Result<()> {
    let (own, caller) = (multi_thread(1), current_thread());
    let named = Blocking::builder().runtime(own.handle().clone()).build(async || ())?;
    let shared = Blocking::new(async || ())?;
    let nested = |outer: Blocking<()>, inner: Blocking<()>| {
        fiber::run(move || {
            outer.call(async |()| {
                let inside = inner.call(|_| after_a_wait()).unwrap();
                [inside.0, after_a_wait().await.0]
            })
        })
    };
    let (first, second, third) = caller.block_on(async {
        let plain = fiber::run(|| await_value(after_a_wait()));
        futures::try_join!(nested(named.clone(), shared.clone()), nested(shared, named), plain)
    })?;
    let (own, helper) = (own.handle().id(), the_helper()?.0);
    assert_eq!((first?, second?, third?.0), ([helper, own], [own, helper], caller.handle().id()));
    Ok(())
}

fn the_callers_callbacks_and_tasks_stay_the_callers() -> Result<()> {
    let wrapper = Blocking::new(async || ())?;
    // The only worker is held up, so that the call has to run the callback.
    let (runtime, (release, released)) = (multi_thread(1), mpsc::channel::<()>());
    runtime.spawn(async move { released.recv() });
    runtime.block_on(async {
        let seen = capture_async(|done| Timer::after(ms(5)).once(move |_| done.send(here())));
        assert_eq!(wrapper.call(|_| seen)??, here());
        Result::<()>::Ok(())
    })?;
    drop(release);

    let executor = Arc::new(smol::Executor::new());
    let _entered = Loop::with_host(host::Smol::executor(&executor))?.enter();
    let task = executor.spawn(async { Loop::current() });
    assert_eq!(wrapper.call(|_| task)??, Loop::current()?);
    Ok(())
}

fn the_helpers_tasks_keep_its_runtime_whoever_polls_them() -> Result<()> {
    let (own, (release, released)) = (multi_thread(1), mpsc::channel::<()>());
    let wrapper = Blocking::builder().runtime(own.handle().clone()).build(async || ())?;
    let (running, is_running) = mpsc::channel();
    own.spawn(async move { (running.send(()), released.recv()) });
    is_running.recv().unwrap();
    let [task] = wrapper.call(async |()| [spawn(async { Handle::current().id() })])?;
    assert_eq!(multi_thread(1).block_on(async { task.recv() })?, own.handle().id());
    drop(release);
    Ok(())
}

fn sockets_become_readers_and_writers() -> Result<()> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten().take(3) {
            std::thread::spawn(move || std::io::copy(&mut &socket, &mut &socket));
        }
    });
    let sockets = multi_thread(1).block_on(async {
        Result::<_>::Ok((
            Blocking::try_new(|| tokio::net::TcpStream::connect(address))??.into_tokio_io(),
            Blocking::try_new(|| smol::net::TcpStream::connect(address))??.into_io(),
            Blocking::try_new(|| net::connect_to([address]).into_future())??.into_io(),
        ))
    })?;
    fn echo(socket: &mut (impl Read + Write)) -> Result<()> {
        let mut reply = [0; 4];
        socket.write_all(b"ping").and_then(|()| socket.flush())?;
        socket.read_exact(&mut reply)?;
        assert_eq!(&reply, b"ping");
        Ok(())
    }
    let sockets = Arc::new(Mutex::new(sockets));
    let shared = sockets.clone();
    in_every_context(move || {
        let (tokios, smols, ours) = &mut *shared.lock().unwrap();
        echo(tokios).and(echo(smols)).and(echo(ours))
    })?;
    let tokios = &mut sockets.lock().unwrap().0;
    tokios.close()?;
    assert_eq!(tokios.read(&mut [0])?, 0);
    Ok(())
}

fn yields_are_woken() -> Result<()> {
    let wrapper = Blocking::new(async || ())?;
    in_every_context(move || {
        let yields = || futures::stream::iter(0..300).for_each(|_| tokio::task::yield_now());
        let hidden = move || (0..2).map(|_| yields()).collect::<FuturesUnordered<_>>().count();
        wrapper.call(|_| yields())?;
        assert_eq!(wrapper.call(|_| tokio::spawn(hidden()))?.unwrap(), 2);
        // A frozen scheduler keeps the wakers of a combinator's parts.
        if WaitMode::current() != WaitMode::Freeze {
            assert_eq!(wrapper.call(|_| hidden())?, 2);
        }
        Ok(())
    })
}

fn a_panic_reaches_the_caller_and_spares_the_wrapper() -> Result<()> {
    let wrapper = Blocking::new(async || 7_u8)?;
    let throw = |&value: &u8| after_a_wait().map(move |_| std::panic::panic_any(value));
    let caught = catch_unwind(AssertUnwindSafe(|| wrapper.call::<()>(throw)));
    assert_eq!(caught.unwrap_err().downcast_ref(), Some(&7_u8));
    let bomb = wrapper.wrap(scopeguard::guard(8_u8, |value| std::panic::panic_any(value)));
    let caught = catch_unwind(AssertUnwindSafe(|| drop(bomb)));
    assert_eq!(caught.unwrap_err().downcast_ref(), Some(&8_u8));
    assert!(Handle::try_current().is_err() && Loop::current()?.host_name() == "native");
    assert_eq!(wrapper.call(|_| after_a_wait())?, the_helper()?);
    Ok(())
}

/// One caller's lock or slow callback would otherwise hold up every other caller's connection.
fn a_caller_never_runs_the_helpers_callbacks() -> Result<()> {
    let thread = || std::thread::current().id();
    for wait in [Wait::new(), Wait::new().isolated()] {
        let threads = Blocking::builder().wait(wait).build(async || {
            let ticks = capture_stream(1000, WhenFull::DropNewest, |emitter| {
                Timer::every(ms(1)).watch(move |_| emitter.emit(thread()))
            });
            let awaited = Timer::every(ms(1)).stream().unwrap();
            ticks.zip(awaited).take(50).map(|(tick, _)| tick.unwrap()).collect::<Vec<_>>().await
        })?;
        assert!(!threads.get_ref().contains(&thread()));
    }
    Ok(())
}

fn more_of_the_helpers_own_tasks_may_call_than_tokio_has_threads() -> Result<()> {
    let barrier = Arc::new(Blocking::new(async || tokio::sync::Barrier::new(600))?);
    let task = |_| {
        let barrier = barrier.clone();
        tokio::spawn(
            async move { barrier.call(async |it| it.wait().then(|_| after_a_wait()).await) },
        )
    };
    let places = await_value(async { futures::future::try_join_all((0..600).map(task)).await })?;
    assert_eq!(places.unwrap().into_iter().collect::<Result<Vec<_>>>()?, vec![the_helper()?; 600]);
    Ok(())
}

fn a_runtime_without_drivers_may_call() -> Result<()> {
    use tokio::runtime::Builder;
    for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        let wrapper = builder.build()?.block_on(async { Blocking::new(after_a_wait) })?;
        assert_eq!(wrapper.into_inner(), the_helper()?);
    }
    Ok(())
}

#[cfg(unix)]
fn a_forked_child_leaves_the_parents_wrapper_alone() -> Result<()> {
    let drops = Count::default();
    let (ours, mut theirs) = std::os::unix::net::UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let adopt = async || (tokio::net::UnixStream::from_std(ours).unwrap(), drops.on_drop());
    let wrapper = Blocking::new(adopt)?;
    // So that the helper's thread has started, and holds no lock.
    wrapper.call(|_| after_a_wait())?;
    eventually(others_are_asleep);
    let Some(pid) = fork() else {
        exit(|| {
            fails(wrapper.call(async |_| ()), ErrorKind::Closed, &["parent process"]);
            drop(wrapper);
            assert_eq!(drops.get(), 0);
            Blocking::new(after_a_wait).map(drop)
        })
    };
    assert!(Child::pid(pid).wait()?.status().success());
    theirs.write_all(b"x")?;
    Ok(wrapper.call(async |value| value.0.readable().await)??)
}

#[cfg(unix)]
pub fn others_are_asleep() -> bool {
    let states = std::fs::read_dir("/proc/self/task")
        .unwrap()
        .flatten()
        .map(|thread| std::fs::read_to_string(thread.path().join("status")).unwrap_or_default());
    states.filter(|status| !status.contains("(sleeping)")).count() == 1
}

fn a_wrapper_in_a_thread_local_never_aborts() -> Result<()> {
    struct Last(Blocking<Box<dyn Send>>, mpsc::Sender<[Result<()>; 2]>);
    impl Drop for Last {
        fn drop(&mut self) {
            let ours = self.0.call(|_| Timer::after(ms(1)).into_future()).map(drop);
            let tokios = self.0.call_mut(|_| tokio::time::sleep(ms(1)));
            self.1.send([ours, tokios]).unwrap();
        }
    }
    thread_local!(static LAST: RefCell<Option<Last>> = const { RefCell::new(None) });

    // On Windows, tokio's locks look a DLL up when a thread first sleeps on one, which a destructor
    // on another thread would hold up.
    multi_thread(1).block_on(async { tokio::time::sleep(ms(20)).await });
    // Destructors run in the reverse of the order of first use.
    for outlives_tokio in [false, true] {
        let ((sender, results), drops) = (mpsc::channel(), Count::default());
        let spawns = scopeguard::guard(drops.on_drop(), |_counted| drop(tokio::spawn(async {})));
        let thread = std::thread::spawn(move || {
            outlives_tokio.then(|| LAST.set(None));
            let wrapper = Blocking::new(async || Box::new(spawns) as Box<dyn Send>);
            // On Windows no thread begins during a destructor, so those that it needs must have.
            wrapper
                .iter()
                .try_for_each(|it| it.call(|_| Timer::after(ms(1)).into_future()).map(drop))?;
            wrapper.map(|wrapper| LAST.set(Some(Last(wrapper, sender))))
        });
        thread.join().unwrap()?;
        let [ours, tokios] = results.recv().unwrap();
        assert_eq!(drops.get(), 1);
        match ours {
            // The system's pool times it there, and decides for itself when it needs a new thread.
            Err(_) if cfg!(windows) => _ = fails(ours, ErrorKind::Stalled, &["thread is ending"]),
            _ => ours?,
        }
        tokios?;
    }
    Ok(())
}

#[cfg(unix)]
fn a_helper_that_cannot_start_is_an_error() -> Result<()> {
    // tokio panics if its first runtime cannot open the pipe for signals.
    drop(current_thread());
    let mut hoard = exhaust_descriptors();
    fails(Wait::new().on_helper().await_value(async {}), ErrorKind::Io, &["ulimit -n"]);
    while let Err(error) = Blocking::new(after_a_wait) {
        fails::<()>(Err(error), ErrorKind::Io, &["ulimit -n"]);
        hoard.pop().expect("it never succeeds");
    }
    Ok(())
}
