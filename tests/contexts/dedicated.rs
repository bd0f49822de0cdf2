//! A wrapper with a runtime of its own: who drives that, and how it ends.

use std::future::pending;
use std::io::{Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Barrier, mpsc};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc as channel, oneshot};

use crate::common::*;
use crate::wrappers::{Witness, here};

tests!(
    a_connection_serves_every_context,
    a_value_stays_in_its_runtime_in_every_context,
    a_plain_caller_runs_the_tasks_and_its_own_watchers,
    a_watcher_that_another_thread_starts_is_served,
    many_callers_of_every_kind_share_one,
    a_caller_that_leaves_hands_the_runtime_on,
    a_call_can_call_again,
    a_callback_can_call_the_wrapper,
    its_own_task_gets_a_value_or_an_error,
    limits_hold_in_every_context,
    a_busy_iterator_is_cancelled_by_the_runtimes_timers,
    a_slow_task_stalls_no_other_wrapper,
    nothing_runs_between_calls,
    a_woken_task_runs_whichever_caller_leaves_last,
    what_a_call_or_a_drop_has_queued_is_sent,
    the_last_wrapper_ends_the_runtime_in_every_context,
    a_blocking_job_does_not_hold_up_the_last_calls_limit,
    its_own_code_can_drop_the_last_wrapper,
    a_panic_spares_the_runtime,
    a_loop_can_be_run_inside_a_call,
);
lone_tests!(
    a_plain_caller_starts_no_thread_and_leaves_no_descriptor,
    ctrl_c_ends_a_call,
    #[cfg(unix)]
    a_shortage_of_descriptors_is_an_error_and_starves_no_watcher,
);

/// A client as real ones are: a task owns the socket, and answers requests from a channel.
#[derive(Clone)]
pub struct Echo(channel::UnboundedSender<(u8, oneshot::Sender<u8>)>);

impl Echo {
    pub async fn connect() -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            let (socket, _) = listener.accept()?;
            std::io::copy(&mut &socket, &mut &socket)
        });
        let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
        let (requests, mut queue) = channel::unbounded_channel::<(u8, oneshot::Sender<u8>)>();
        tokio::spawn(async move {
            while let Some((byte, reply)) = queue.recv().await {
                socket.write_u8(byte).await.unwrap();
                let _ = reply.send(socket.read_u8().await.unwrap());
            }
        });
        Self(requests)
    }

    pub async fn ask(&self, byte: u8) -> u8 {
        let (reply, answer) = oneshot::channel();
        self.0.send((byte, reply)).unwrap();
        answer.await.unwrap()
    }
}

pub fn echo() -> Result<Blocking<Echo>> {
    Blocking::builder().dedicated().build(Echo::connect)
}

fn a_connection_serves_every_context() -> Result<()> {
    let (old, (sender, made)) = (echo()?, mpsc::channel());
    in_every_context(move || {
        let new = echo()?;
        assert_eq!(
            (old.call(async |it| it.ask(1).await)?, new.call(async |it| it.ask(2).await)?),
            (1, 2)
        );
        sender.send(new).unwrap();
        Ok(())
    })?;
    made.iter().try_for_each(|it| it.call(async |it| assert_eq!(it.ask(3).await, 3)))
}

fn a_value_stays_in_its_runtime_in_every_context() -> Result<()> {
    async fn later() -> crate::wrappers::Place {
        tokio::time::sleep(ms(1)).await;
        Timer::after(ms(1)).await.unwrap();
        here()
    }
    in_every_context(|| {
        let (witness, dropped) = Witness::new();
        let wrapper = Blocking::builder().dedicated().build(async || witness)?;
        let place = wrapper.call(async |_| here())?;
        let used = [
            wrapper.call(|_| later())?,
            wrapper.call(|_| tokio::spawn(later()))?.unwrap(),
            wrapper.call(|_| spawn(later()))??,
            wrapper.call(async |_| await_value(later()))??,
            wrapper.call(async |_| spawn(async { await_value(later()) }).await)???,
            wrapper.wrap(later().into_stream()).into_iter().next().unwrap()?,
            wrapper.clone().into_call(async |_| later().await)?,
        ];
        drop(wrapper);
        assert_eq!(used.into_iter().chain(dropped).collect::<Vec<_>>(), vec![place.clone(); 10]);
        assert_ne!(dedicated().call(async |_| here().0)?, place.0);
        Ok(())
    })
}

fn a_plain_caller_runs_the_tasks_and_its_own_watchers() -> Result<()> {
    let (wrapper, (ours, mut theirs)) = (dedicated(), socket_pair());
    let (reader, (sender, mut heard)) = (ours.clone(), channel::unbounded_channel());
    let tell = move |what| sender.send((what, thread_id())).unwrap();
    let (tell_timer, tell_wakeup, wakeup) = (tell.clone(), tell.clone(), Wakeup::new());
    let _watchers = (
        Timer::after(ms(5)).once_local(move |_| tell_timer("timer"))?,
        wakeup.clone().watch(move |_| tell_wakeup("wakeup"))?,
        Io::readable(ours).watch(move |_| {
            (&*reader).read_exact(&mut [0]).unwrap();
            tell("byte");
        })?,
    );
    // Each event is caused by a task, so the caller is inside the runtime when it comes.
    let task = async move {
        let mut all = vec![heard.recv().await.unwrap(), ("task", thread_id())];
        theirs.write_all(b"ab").unwrap();
        all.extend([heard.recv().await.unwrap(), heard.recv().await.unwrap()]);
        std::thread::spawn(move || wakeup.wake());
        all.extend(heard.recv().await);
        (all, theirs)
    };
    let (all, _theirs) = wrapper.call(|_| tokio::spawn(task))?.unwrap();
    assert_eq!(all, ["timer", "task", "byte", "byte", "wakeup"].map(|what| (what, thread_id())));
    Ok(())
}

fn a_watcher_that_another_thread_starts_is_served() -> Result<()> {
    let wrapper = dedicated();
    for event_loop in [Loop::current()?, wrapper.call(async |_| here().1)?] {
        for has_a_far_timer in [false, true] {
            let _far = has_a_far_timer.then(|| Timer::after(HOUR).on(&event_loop).watch(drop));
            let ((ours, mut theirs), (sender, fired)) = (socket_pair(), oneshot::channel());
            let io = Io::readable(ours).on(&event_loop);
            let start = move || {
                io.once(move |_| sender.send(()).unwrap()).unwrap().detach();
                theirs.write_all(b"x").unwrap();
            };
            let task = async { (std::thread::spawn(start), fired.await.unwrap()) };
            wrapper.call(|_| tokio::spawn(task))?.unwrap();
        }
    }
    Ok(())
}

fn many_callers_of_every_kind_share_one() -> Result<()> {
    let (wrapper, workers) = (echo()?, multi_thread(2));
    let caller = move || {
        (0..100).try_for_each(|byte| wrapper.call(async |it| assert_eq!(it.ask(byte).await, byte)))
    };
    let tasks: Vec<_> = (0..40)
        .map(|_| {
            workers.spawn(futures::future::lazy({
                let caller = caller.clone();
                move |_| caller()
            }))
        })
        .collect();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| caller().unwrap());
            scope.spawn(|| current_thread().block_on(async { caller() }).unwrap());
            scope.spawn(|| {
                let fibers: Vec<_> = (0..5).map(|_| fiber::spawn(caller.clone())).collect();
                fibers.into_iter().for_each(|fiber| fiber.join().unwrap().unwrap());
            });
        }
    });
    tasks.into_iter().try_for_each(|task| workers.block_on(task).unwrap())
}

fn a_caller_that_leaves_hands_the_runtime_on() -> Result<()> {
    let wrapper = echo()?;
    for is_async in [[false, false], [false, true], [true, false], [true, true]].repeat(20) {
        let (both_in, (left, has_left)) = (tokio::sync::Barrier::new(2), oneshot::channel());
        let calling = |is_async, call: &mut dyn FnMut()| match is_async {
            true => current_thread().block_on(async { call() }),
            false => call(),
        };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                calling(is_async[0], &mut || _ = wrapper.call(|_| both_in.wait()).unwrap());
                left.send(()).unwrap();
            });
            let has_left = has_left.shared();
            let stays =
                async |it: &Echo| (both_in.wait().await, has_left.clone().await, it.ask(7).await).2;
            calling(is_async[1], &mut || assert_eq!(wrapper.call(stays).unwrap(), 7));
        });
    }
    Ok(())
}

fn a_call_can_call_again() -> Result<()> {
    let (first, second, shared) = (echo()?, echo()?, Blocking::new(async || ())?);
    in_every_context(move || {
        first.call(async |echo| {
            let answers = [
                first.call(async |it| it.ask(1).await)?,
                await_value(echo.ask(2))?,
                second.call(async |it| it.ask(echo.ask(3).await).await)?,
                shared.call(|_| echo.ask(4))?,
                second.call(async |_| first.call(async |it| it.ask(5).await))??,
                Wait::new().isolated().await_value(echo.ask(6))?,
                echo.ask(7).await,
            ];
            assert_eq!(answers, [1, 2, 3, 4, 5, 6, 7]);
            Ok(())
        })?
    })?;
    // From other blocking code inside a call.
    let wrapper = echo()?;
    let ask = || async { wrapper.call(async |it| it.ask(8).await) };
    wrapper.call(async |_| {
        let handle = tokio::runtime::Handle::current();
        assert_eq!([handle.block_on(ask())?, multi_thread(1).block_on(ask())?], [8, 8]);
        Ok(())
    })?
}

fn a_callback_can_call_the_wrapper() -> Result<()> {
    let wrapper = echo()?;
    let asked = |wrapper: Blocking<Echo>| {
        capture_async(|done| {
            Timer::after(ms(1))
                .once(move |_| done.complete(wrapper.call(async |it| it.ask(9).await)))
        })
    };
    let callers = asked(wrapper.clone());
    assert_eq!(wrapper.call(|_| callers)??, 9);
    in_every_context(move || {
        assert_eq!(wrapper.call(|_| asked(wrapper.clone()))??, 9);
        let inner = wrapper.clone();
        let task = async move { inner.call(async |it| it.ask(10).await) };
        assert_eq!(wrapper.call(|_| spawn(task))???, 10);
        Ok(())
    })
}

/// tokio cannot run a current-thread runtime while one of its tasks blocks.
fn its_own_task_gets_a_value_or_an_error() -> Result<()> {
    let wrapper = echo()?;
    let inner = wrapper.clone();
    let task = async move {
        inner.call(|_| tokio::time::sleep(ms(1)))?;
        fails(inner.call(async |it| it.ask(1).await), ErrorKind::Stalled, &["5s", "`.await`"]);
        tokio::task::spawn_blocking(move || inner.call(async |it| it.ask(2).await)).await.unwrap()
    };
    assert_eq!(wrapper.call(|_| tokio::spawn(task))?.unwrap()?, 2);
    Ok(())
}

fn limits_hold_in_every_context() -> Result<()> {
    let wrapper = dedicated();
    let spins = async { futures::stream::repeat(()).for_each(|()| tokio::task::yield_now()).await };
    wrapper.call(async |_| drop(tokio::spawn(spins)))?;
    in_every_context(move || {
        let (limited, start) = (|| wrapper.as_ref(), Instant::now());
        let late = limited().with_wait(Wait::new().timeout(ms(3))).call(|_| pending::<()>());
        fails(late, ErrorKind::TimedOut, &["3ms"]);
        let timed = limited().with_wait(Wait::new().cancel_on(Timer::after(ms(3))));
        fails(timed.call(|_| pending::<()>()), ErrorKind::Cancelled, &[]);
        assert!(start.elapsed() >= ms(6));
        let canceller = Canceller::new();
        let cancelled = limited().with_wait(Wait::new().cancel_on(canceller.clone()));
        let cancel = async { std::thread::spawn(move || canceller.cancel()) };
        fails(
            cancelled.call(|_| tokio::spawn(cancel).then(|_| pending::<()>())),
            ErrorKind::Cancelled,
            &[],
        );
        Ok(())
    })
}

fn a_busy_iterator_is_cancelled_by_the_runtimes_timers() -> Result<()> {
    in_every_context(|| {
        let wrapper = dedicated();
        let tokios = async { tokio::time::sleep(ms(2)).await }.shared();
        let rows = || wrapper.wrap(futures::stream::repeat(()));
        let ends = [
            rows().with_wait(Wait::new().cancel_on(Timer::after(ms(2)))).into_iter().last(),
            rows().with_wait(Wait::new().cancel_on(tokios)).into_iter().last(),
        ];
        ends.into_iter().for_each(|end| _ = fails(end.unwrap(), ErrorKind::Cancelled, &[]));
        Ok(())
    })
}

fn a_slow_task_stalls_no_other_wrapper() -> Result<()> {
    let (slow, other, shared) = (dedicated(), echo()?, Blocking::new(Echo::connect)?);
    let steps = Arc::new(Barrier::new(2));
    std::thread::scope(|scope| {
        let blocked = steps.clone();
        let task = async move { (blocked.wait(), blocked.wait()) };
        scope.spawn(|| current_thread().block_on(async { slow.call(|_| tokio::spawn(task)) }));
        steps.wait();
        let _released = scopeguard::guard((), |()| _ = steps.wait());
        let ask = || [&other, &shared].map(|it| it.call(async |it| it.ask(1).await).unwrap());
        assert_eq!([ask(), current_thread().block_on(async { ask() })], [[1, 1]; 2]);
        Ok(())
    })
}

fn nothing_runs_between_calls() -> Result<()> {
    let (wrapper, runs, (open, gate)) = (dedicated(), Count::default(), condvar::<()>());
    let task = || {
        let runs = runs.clone();
        gate.clone().map(move |_| runs.bump())
    };
    let (ours, tokios) = wrapper.call(async |_| (spawn(task()), tokio::spawn(task())))?;
    open.send(());
    Timer::after(ms(20)).wait()?;
    assert_eq!(runs.get(), 0);
    wrapper.call(|_| futures::future::join(ours, tokios))?.1.unwrap();
    assert_eq!(runs.get(), 2);
    Ok(())
}

/// Each message is one that a client only queues, as a dropped transaction does its rollback.
fn what_a_call_or_a_drop_has_queued_is_sent() -> Result<()> {
    type Start = fn(futures::future::BoxFuture<'static, ()>);
    let starts: [Start; 2] = [|task| drop(tokio::spawn(task)), |task| drop(spawn(task))];
    in_every_context(move || {
        for start in starts {
            let ((queue, mut queued), (send, sent)) =
                (channel::unbounded_channel(), mpsc::channel());
            let client = Blocking::builder().dedicated().build(async || {
                start(Box::pin(async move {
                    while let Some(message) = queued.recv().await {
                        send.send(message).unwrap();
                    }
                }));
                queue
            })?;
            let on_drop =
                |message| scopeguard::guard(client.get_ref(), move |it| it.send(message).unwrap());
            client.call(async |it| it.send("call").unwrap())?;
            assert_eq!(sent.recv(), Ok("call"));
            drop(client.wrap(on_drop("drop")));
            assert_eq!(sent.recv(), Ok("drop"));
            let (brief, held) =
                (client.as_ref().with_wait(Wait::new().timeout(ZERO)), on_drop("late"));
            fails(brief.call_send(|_| pending().map(|()| drop(held))), ErrorKind::TimedOut, &[]);
            assert_eq!(sent.recv(), Ok("late"));
            drop(brief);
            drop(client.map(async |it| scopeguard::guard(it, |it| it.send("last").unwrap()))?);
            assert_eq!(sent.try_recv(), Ok("last"));
        }
        Ok(())
    })
}

fn a_woken_task_runs_whichever_caller_leaves_last() -> Result<()> {
    let (wrapper, both) = (echo()?, Barrier::new(2));
    let rounds = |is_async: fn(usize) -> bool| {
        let runtime = current_thread();
        for round in 0..1000 {
            let tasks = if round % 100 == 0 { 200 } else { 1 };
            let (done, all_done) = mpsc::channel::<()>();
            let calls = || {
                wrapper.call(|it| Echo::ask(it, 1)).unwrap();
                let task = |_| tokio::spawn(std::future::ready(done.clone()).map(drop));
                wrapper.call(async |_| (0..tasks).map(task).for_each(drop)).unwrap();
            };
            if is_async(round) {
                runtime.block_on(async { calls() })
            } else {
                calls()
            }
            drop(done);
            all_done.recv().unwrap_err();
            both.wait();
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| rounds(|round| round % 2 == 0));
        rounds(|round| round % 3 == 0);
    });
    Ok(())
}

fn the_last_wrapper_ends_the_runtime_in_every_context() -> Result<()> {
    let folder = Scratch::new();
    in_every_context(move || {
        let (path, drops) = (folder.join("file"), Count::default());
        let root = dedicated();
        let mut file =
            root.as_ref().try_map(async |_| tokio::fs::File::create(&path).await)??.into_tokio_io();
        let (began, has_begun) = oneshot::channel();
        root.call(async |_| {
            let held = [drops.on_drop(), drops.on_drop(), drops.on_drop()];
            let [task, watcher, job] = held;
            tokio::spawn(pending().map(|()| drop(task)));
            Timer::after(HOUR).once(|_| drop(watcher)).unwrap().detach();
            tokio::task::spawn_blocking(|| {
                began.send(()).unwrap();
                // The job is slow, so that a drop which did not wait would miss it.
                std::thread::sleep(ms(20));
                drop(job);
            });
            has_begun.await.unwrap();
        })?;
        drop(root);
        assert!(drops.get() <= 1);
        file.write_all(&vec![7; 1 << 20])?;
        drop(file);
        assert_eq!((drops.get(), std::fs::metadata(&path)?.len()), (3, 1 << 20));
        Ok(())
    })
}

/// As a connect does whose look-up hangs.
fn a_blocking_job_does_not_hold_up_the_last_calls_limit() -> Result<()> {
    type LastCall = fn(BlockingBuilder, futures::future::BoxFuture<'static, ()>) -> Result<()>;
    let calls: [LastCall; 3] = [
        |builder, stuck| builder.build(|| stuck).map(drop),
        |builder, stuck| builder.build(async || ())?.into_call(|()| stuck),
        |builder, stuck| builder.build(async || ())?.map(|()| stuck).map(drop),
    ];
    in_every_context(move || {
        for call in calls {
            let ((release, released), (running, ended)) =
                (mpsc::channel::<()>(), mpsc::channel::<()>());
            let stuck = async move {
                tokio::spawn(pending().map(|()| drop(running)));
                tokio::task::spawn_blocking(move || released.recv()).map(drop).await;
            };
            let brief = Blocking::builder().dedicated().wait(Wait::new().timeout(ms(5)));
            fails(call(brief, stuck.boxed()), ErrorKind::TimedOut, &[]);
            drop(release);
            ended.recv().unwrap_err();
        }
        Ok(())
    })
}

fn its_own_code_can_drop_the_last_wrapper() -> Result<()> {
    type Job = Box<dyn FnOnce() + Send>;
    let starts: [fn(Job); 3] = [
        |job| drop(tokio::spawn(async { job() })),
        |job| drop(tokio::task::spawn_blocking(job)),
        |job| drop(spawn(async { job() })),
    ];
    for start in starts {
        let (wrapper, (sender, ended)) = (dedicated(), mpsc::channel::<()>());
        let ((hand_over, last), (began, has_begun)) = (mpsc::channel(), oneshot::channel());
        let job = move || drop((began.send(()), last.recv().unwrap()));
        // Another thread drives the runtime for this caller, and is in the job when the call ends.
        current_thread()
            .block_on(async {
                wrapper.call(|_| {
                    tokio::spawn(pending().map(|()| drop(sender)));
                    start(Box::new(job));
                    has_begun
                })
            })?
            .unwrap();
        hand_over.send(wrapper).unwrap();
        ended.recv().unwrap_err();
    }
    Ok(())
}

fn a_panic_spares_the_runtime() -> Result<()> {
    let wrapper = echo()?;
    in_every_context(move || {
        let throw = || -> () { std::panic::resume_unwind(Box::new(7_u8)) };
        let call = || wrapper.call(async |it| it.ask(1).map(|_| throw()).await);
        assert_eq!(catch_unwind(AssertUnwindSafe(call)).unwrap_err().downcast_ref(), Some(&7_u8));
        assert!(wrapper.call(|_| tokio::spawn(async move { throw() }))?.unwrap_err().is_panic());
        wrapper.call(async |it| assert_eq!(it.ask(2).await, 2))
    })
}

fn a_loop_can_be_run_inside_a_call() -> Result<()> {
    let wrapper = echo()?;
    let runs = || {
        wrapper.call(async |it| {
            let (event_loop, client) = (Loop::current()?, it.clone());
            assert!(!event_loop.run()?);
            let answer = spawn(async move { client.ask(1).await });
            assert!(!event_loop.run()? && answer.is_ready());
            Ok(())
        })?
    };
    runs().and_then(|()| current_thread().block_on(async { runs() }))
}

fn a_plain_caller_starts_no_thread_and_leaves_no_descriptor() -> Result<()> {
    // tokio keeps a pipe for signals from its first runtime on.
    drop(current_thread());
    let (before, held) = (threads(), descriptors());
    for _ in 0..20 {
        let limited = Blocking::builder().dedicated().wait(Wait::new().timeout(HOUR));
        let wrapper = limited.build(async || ())?;
        wrapper.call(|_| tokio::spawn(tokio::time::sleep(ms(1))))?.unwrap();
        wrapper.call(|_| Timer::after(ms(1)).into_future())??;
        assert!(cfg!(windows) || threads() == before);
    }
    assert!(descriptors() <= held + SYSTEMS_OWN);
    assert!(cfg!(windows) || threads() == before);
    Ok(())
}

fn ctrl_c_ends_a_call() -> Result<()> {
    let wrapper = dedicated().with_wait(Wait::new().cancel_on(Signal::named("INT")));
    in_every_context(move || {
        let interrupted = |_: &()| tokio::spawn(async { raise(SIGINT) }).then(|_| pending::<()>());
        fails(wrapper.call(interrupted), ErrorKind::Cancelled, &[]);
        wrapper.call(|_| tokio::time::sleep(ms(1)))
    })
}

#[cfg(unix)]
fn a_shortage_of_descriptors_is_an_error_and_starves_no_watcher() -> Result<()> {
    let (wrapper, (ours, mut theirs)) = (dedicated(), socket_pair());
    let (sender, heard) = oneshot::channel();
    let _watcher = Io::readable(ours).once(|_| sender.send(()).unwrap())?;
    let _hoard = exhaust_descriptors();
    fails(Blocking::builder().dedicated().build(async || ()), ErrorKind::Io, &["ulimit -n"]);
    let task = async move { (theirs.write_all(b"x"), heard.await.unwrap()).0 };
    Ok(wrapper.call(|_| tokio::spawn(task))?.unwrap()?)
}
