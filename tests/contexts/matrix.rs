//! Each calling context, with each kind of future and each blocking call.

use std::io::Read;
use std::rc::Rc;

use anyevent::host::Smol;
use futures::channel::oneshot;
use futures::future::{BoxFuture, LocalBoxFuture};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::common::*;

/// Another task of the caller's host, which answers when it is called.
struct Neighbour {
    call: oneshot::Sender<()>,
    answer: oneshot::Receiver<()>,
    /// Whether the design lets it run during a wait.
    runs: bool,
}

fn neighbour(runs: bool) -> (Option<Neighbour>, impl Future<Output = ()> + Send) {
    let ((call, called), (reply, answer)) = (oneshot::channel(), oneshot::channel());
    (Some(Neighbour { call, answer, runs }), async { _ = called.await.map(|()| reply.send(())) })
}

/// Blocks, in its own way, until the future that it is given has ended.
type Call = fn(BoxFuture<'static, ()>) -> Result<()>;

fn cell(call: Call, mode: WaitMode, neighbour: Option<Neighbour>) -> Result<()> {
    assert_eq!(WaitMode::current(), mode);
    let ((tick, ticks), begun) =
        (futures::channel::mpsc::unbounded(), Arc::new(AtomicBool::new(false)));
    let during = begun.clone();
    let _ticker = Timer::every(ms(1))
        .watch(move |_| _ = during.load(SeqCst).then(|| tick.unbounded_send(())))?;
    let (awaited, mut frozen, caller) = match neighbour {
        Some(Neighbour { call, answer, runs: true }) => (Some(answer), None, Some(call)),
        Some(Neighbour { call, answer, runs: false }) => (None, Some(answer), Some(call)),
        None => (None, None, None),
    };
    call(Box::pin(async move {
        begun.store(true, SeqCst);
        caller.into_iter().for_each(|call| call.send(()).unwrap());
        assert_eq!(ticks.take(3).count().await, 3);
        if let Some(answer) = awaited {
            answer.await.unwrap();
        }
    }))?;
    assert!(frozen.as_mut().is_none_or(|answer| answer.try_recv() == Ok(None)));
    Ok(())
}

mod contexts {
    use super::*;
    use WaitMode::{Free, Freeze, HandOff, Suspend};

    pub fn plain_thread(call: Call) -> Result<()> {
        cell(call, Free, None)
    }

    pub fn tokio_block_on(call: Call) -> Result<()> {
        let (runtime, (other, task)) = (multi_thread(1), neighbour(true));
        runtime.spawn(task);
        runtime.block_on(async { cell(call, Free, other) })
    }

    pub fn tokio_only_worker(call: Call) -> Result<()> {
        let (runtime, (other, task)) = (multi_thread(1), neighbour(true));
        let caller =
            runtime.spawn(async move { (tokio::spawn(task), cell(call, HandOff, other)).1 });
        runtime.block_on(caller).unwrap()
    }

    pub fn tokio_spawn_blocking(call: Call) -> Result<()> {
        [multi_thread(1), current_thread()].into_iter().try_for_each(|runtime| {
            let (other, task) = neighbour(true);
            runtime.spawn(task);
            runtime.block_on(runtime.spawn_blocking(move || cell(call, Free, other))).unwrap()
        })
    }

    pub fn tokio_local_set(call: Call) -> Result<()> {
        let (runtime, local) = (multi_thread(1), tokio::task::LocalSet::new());
        let ((shared, task), (own, local_task)) = (neighbour(true), neighbour(false));
        runtime.spawn(task);
        local.spawn_local(local_task);
        let caller = local.spawn_local(async move {
            cell(call, Free, shared).and_then(|()| cell(call, Free, own))
        });
        local.block_on(&runtime, caller).unwrap()
    }

    pub fn current_thread_block_on(call: Call) -> Result<()> {
        let (runtime, (other, task)) = (current_thread(), neighbour(false));
        runtime.spawn(task);
        runtime.block_on(async { cell(call, Freeze, other) })
    }

    pub fn current_thread_task(call: Call) -> Result<()> {
        let (runtime, (other, task)) = (current_thread(), neighbour(false));
        runtime.spawn(task);
        runtime.block_on(runtime.spawn(async move { cell(call, Freeze, other) })).unwrap()
    }

    pub fn bare_handle(call: Call) -> Result<()> {
        [(multi_thread(1), true), (current_thread(), false)].into_iter().try_for_each(
            |(runtime, runs)| {
                let (_inside, (other, task)) = (runtime.enter(), neighbour(runs));
                runtime.spawn(task);
                cell(call, Free, other)
            },
        )
    }

    pub fn smol_block_on(call: Call) -> Result<()> {
        let (other, task) = neighbour(true);
        let _task = smol::spawn(task);
        smol::block_on(async { cell(call, Free, other) })
    }

    pub fn smol_task(call: Call) -> Result<()> {
        let (executor, (other, task)) = (Arc::new(smol::Executor::new()), neighbour(true));
        let _entered = Loop::with_host(Smol::executor(&executor))?.enter();
        let _task = executor.spawn(task);
        smol::block_on(executor.run(executor.spawn(async move { cell(call, Free, other) })))
    }

    pub fn smol_local_task(call: Call) -> Result<()> {
        let (executor, (other, task)) = (Rc::new(smol::LocalExecutor::new()), neighbour(true));
        let _entered = Loop::with_host(Smol::local_executor(&executor))?.enter();
        let _task = executor.spawn(task);
        smol::block_on(executor.run(executor.spawn(async move { cell(call, Free, other) })))
    }

    pub fn futures_executor(call: Call) -> Result<()> {
        let (other, task) = neighbour(false);
        futures::executor::block_on(futures::future::join(task, async { cell(call, Free, other) }))
            .1
    }

    pub fn native_callback(call: Call) -> Result<()> {
        capture(|done| postpone(move || done.complete(cell(call, Free, None))))
    }

    pub fn tokio_callback(call: Call) -> Result<()> {
        [(multi_thread(1), HandOff), (current_thread(), Freeze)].into_iter().try_for_each(
            |(runtime, mode)| {
                let (other, task) = neighbour(mode == HandOff);
                runtime.spawn(task);
                runtime.block_on(async {
                    capture_async(|done| postpone(move || done.complete(cell(call, mode, other))))
                        .await
                })
            },
        )
    }

    fn fiber_beside_a_task(call: Call) -> LocalBoxFuture<'static, Result<()>> {
        let (other, task) = neighbour(true);
        Box::pin(
            async move { futures::join!(fiber::run(move || cell(call, Suspend, other)), task).0? },
        )
    }

    pub fn fiber_on_tokio(call: Call) -> Result<()> {
        current_thread().block_on(fiber_beside_a_task(call))?;
        multi_thread(1).block_on(fiber_beside_a_task(call))
    }

    pub fn fiber_on_another_executor(call: Call) -> Result<()> {
        futures::executor::block_on(fiber_beside_a_task(call))
    }

    pub fn spawned_fiber(call: Call) -> Result<()> {
        let (other, task) = neighbour(true);
        spawn_local(task);
        fiber::spawn(move || cell(call, Suspend, other)).join()?
    }
}

mod calls {
    use super::*;

    type Rest = BoxFuture<'static, ()>;

    /// Sees to `rest` on another thread, and then calls `done`.
    fn remotely(rest: Rest, done: impl FnOnce() + Send + 'static) {
        std::thread::spawn(|| (futures::executor::block_on(rest), done()));
    }

    pub fn woken_by_a_thread(rest: Rest) -> Result<()> {
        let (sender, receiver) = oneshot::channel();
        remotely(rest, || sender.send(()).unwrap());
        await_value(receiver).map(Result::unwrap)
    }

    pub fn tokio_sockets_timers_and_spawns(rest: Rest) -> Result<()> {
        await_value(async {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
            let mut client = tokio::net::TcpStream::connect(listener.local_addr()?).await?;
            let server = tokio::spawn(async move { listener.accept().await?.0.write_u8(7).await });
            tokio::time::sleep(ms(1)).await;
            assert_eq!(client.read_u8().await?, 7);
            rest.await;
            Ok(server.await.unwrap()?)
        })?
    }

    pub fn a_thousand_ready_receives_and_a_yield(rest: Rest) -> Result<()> {
        await_value(async {
            let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
            (0..1000).for_each(|n| sender.send(n).unwrap());
            for n in 0..1000 {
                assert_eq!(receiver.recv().await, Some(n));
            }
            tokio::task::yield_now().await;
            rest.await;
        })
    }

    pub fn an_async_io_timer(rest: Rest) -> Result<()> {
        await_value(FutureExt::then(async_io::Timer::after(ms(2)), |_| rest))
    }

    pub fn our_watchers(rest: Rest) -> Result<()> {
        await_value(async {
            Timer::after(ms(1)).await?;
            Io::writable(socket_pair().0).await?;
            rest.await;
            Ok(())
        })?
    }

    pub fn a_capture(rest: Rest) -> Result<()> {
        capture(|done| remotely(rest, move || done.send(())))
    }

    pub fn a_capture_that_spawns_on_tokio(rest: Rest) -> Result<()> {
        capture(|done| match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn(rest.map(done.callback()))),
            Err(_) => remotely(rest, move || done.send(())),
        })
    }

    pub fn a_recv(rest: Rest) -> Result<()> {
        spawn(rest).recv()
    }

    pub fn a_source_wait(rest: Rest) -> Result<()> {
        let wakeup = Wakeup::new();
        let remote = wakeup.clone();
        remotely(rest, move || remote.wake());
        wakeup.wait().map(drop)
    }

    pub fn a_run(rest: Rest) -> Result<()> {
        let (current, _alive) = (Loop::current()?, Timer::after(HOUR).watch(drop)?);
        // A host may finish `rest` before the run has begun, when a break comes to nothing.
        let _breaks = spawn(rest.map(|()| {
            Timer::every(ms(1)).watch(|event| event.watcher().event_loop().break_run(Break::All))
        }));
        current.run().map(drop)
    }

    pub fn an_iterator(rest: Rest) -> Result<()> {
        blocking_iter(rest.into_stream()).collect()
    }

    pub fn a_wrapped_call(rest: Rest) -> Result<()> {
        Blocking::new(async || ())?.call(async |()| {
            tokio::time::sleep(ms(1)).await;
            Timer::after(ms(1)).await?;
            rest.await;
            Ok(())
        })?
    }

    pub fn a_read(rest: Rest) -> Result<()> {
        let (ours, theirs) = stream_pair();
        remotely(rest, || drop(theirs));
        assert_eq!(blocking_io(fd::Handle::new(ours)?).read(&mut [0])?, 0);
        Ok(())
    }
}

macro_rules! matrix {
    ($($context:ident),*; $calls:tt) => { $(mod $context { matrix!(@row $context $calls); })* };
    (@row $context:ident [$($call:ident),*]) => {$(
        #[test]
        fn $call() {
            crate::common::watched(|| super::contexts::$context(super::calls::$call));
        }
    )*};
}

matrix!(
    plain_thread, tokio_block_on, tokio_only_worker, tokio_spawn_blocking, tokio_local_set,
    current_thread_block_on, current_thread_task, bare_handle, smol_block_on, smol_task,
    smol_local_task, futures_executor, native_callback, tokio_callback, fiber_on_tokio,
    fiber_on_another_executor, spawned_fiber;
    [
        woken_by_a_thread, tokio_sockets_timers_and_spawns, a_thousand_ready_receives_and_a_yield,
        an_async_io_timer, our_watchers, a_capture, a_capture_that_spawns_on_tokio, a_recv,
        a_source_wait, a_run, an_iterator, a_read, a_wrapped_call
    ]
);
