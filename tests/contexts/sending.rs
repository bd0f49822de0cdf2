//! Futures that cannot be polled inside a frozen runtime: `call_send`, and what a plain `call` says.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc;

use futures::stream::FuturesUnordered;
use tokio::io::AsyncReadExt;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::{block_in_place, yield_now};

use crate::common::*;
use crate::dedicated::{Echo, echo};
use crate::wrappers::{Witness, here};

tests!(
    a_call_that_has_lost_a_yield_names_call_send,
    a_slow_call_that_has_yielded_goes_on,
    a_fan_out_ends_in_every_context,
    a_client_may_block_in_place,
    a_limit_ends_a_loop_over_a_busy_socket,
    a_plain_thread_polls_the_future_itself,
    the_future_borrows_and_stays_in_the_wrappers_runtime,
    the_future_can_call_again,
    the_future_is_polled_in_the_callers_span,
    a_ready_future_gets_its_value_whatever_the_limits,
    giving_up_waits_for_the_poll_that_is_under_way,
    a_busy_runtime_does_not_hold_up_a_limit,
    a_panic_reaches_the_caller,
    a_runtime_that_shuts_down_is_an_error,
    a_future_that_keeps_moving_does_not_stall,
    a_fiber_can_be_dropped_or_moved_during_a_call,
    calls_given_up_at_random_leave_nothing_behind,
);

/// Runs `test` in every context, on a wrapper of each kind.
fn everywhere(test: impl Fn(&Blocking<Echo>) -> Result<()> + Send + Sync + 'static) -> Result<()> {
    let wrappers = [Blocking::new(Echo::connect)?, echo()?];
    in_every_context(move || wrappers.iter().try_for_each(&test))
}

async fn yields(count: usize) {
    futures::stream::iter(0..count).for_each(|_| yield_now()).await;
}

/// Yields in parts that have wakers of their own.
async fn fan_out() -> usize {
    (0..3).map(|_| yields(5)).collect::<FuturesUnordered<_>>().count().await
}

type Test = fn(&Blocking<()>) -> Result<()>;

/// Runs each test at the same time, in `block_on` of a current-thread runtime.
fn each_frozen(tests: &[Test]) -> Result<()> {
    let wrapper = &Blocking::new(async || ())?;
    std::thread::scope(|scope| {
        let start = |test: fn(&_) -> _| {
            scope.spawn(move || current_thread().block_on(async { test(wrapper) }))
        };
        let threads: Vec<_> = tests.iter().copied().map(start).collect();
        threads.into_iter().try_for_each(|thread| thread.join().unwrap())
    })
}

fn a_call_that_has_lost_a_yield_names_call_send() -> Result<()> {
    fn stalls<T>(result: Result<T>) -> Result<()> {
        fails(result, ErrorKind::Stalled, &["call_send"]);
        Ok(())
    }
    each_frozen(&[
        |wrapper| stalls(wrapper.call(|_| fan_out())),
        |wrapper| stalls(wrapper.call(|_| futures::future::join_all((0..40).map(|_| yields(1))))),
        |wrapper| stalls(wrapper.call(|_| yields(64).then(|()| fan_out()))),
        |wrapper| stalls(wrapper.call(|_| tokio::time::sleep(ms(5)).then(|()| fan_out()))),
        |wrapper| stalls(wrapper.call(async |_| await_value(fan_out()))?),
        |wrapper| {
            let both = futures::future::join(fan_out(), async { await_value(yields(3)) });
            stalls(wrapper.call(|_| both))
        },
        |wrapper| stalls(wrapper.wrap(fan_out().into_stream()).into_iter().next().unwrap()),
        |_| {
            let brief = Blocking::builder().wait(Wait::new().timeout(ms(500)));
            fails(brief.build(fan_out), ErrorKind::TimedOut, &["call_send"]);
            Ok(())
        },
    ])
}

/// Each is silent for longer than a call with a lost yield may be.
fn a_slow_call_that_has_yielded_goes_on() -> Result<()> {
    async fn slow() {
        tokio::time::sleep(secs(6)).await;
    }
    each_frozen(&[
        |wrapper| wrapper.call(|_| yields(1).then(|()| slow())),
        |wrapper| wrapper.call(|_| yields(5000).then(|()| slow())),
        |wrapper| wrapper.call(|_| futures::future::join(yields(3), slow()).map(drop)),
        |wrapper| wrapper.call(|_| futures::future::join_all((0..40).map(|_| slow())).map(drop)),
        |wrapper| wrapper.call(|_| async { await_value(yields(3)).unwrap() }.then(|()| slow())),
        |wrapper| {
            let _callers_task = spawn(yields(3000));
            wrapper.call(|_| slow())
        },
        |wrapper| {
            // The caller's own yield is left with the scheduler before the call.
            assert!(yield_now().now_or_never().is_none());
            wrapper.call(|_| futures::future::select(slow().boxed(), pending::<()>()).map(drop))
        },
    ])
}

fn a_fan_out_ends_in_every_context() -> Result<()> {
    everywhere(|wrapper| {
        assert_eq!(wrapper.call_send(|_| fan_out())?, 3);
        let ask = async |echo: &Echo, byte| (yields(3).await, echo.ask(byte).await).1;
        let all = wrapper.call_send(|it| futures::future::join_all((0..40).map(|n| ask(it, n))))?;
        assert!(all.into_iter().eq(0..40));
        Ok(())
    })
}

fn a_client_may_block_in_place() -> Result<()> {
    everywhere(|wrapper| {
        let answer = wrapper.call_send(async |echo| {
            let handle = Handle::current();
            match handle.runtime_flavor() {
                RuntimeFlavor::MultiThread => block_in_place(|| handle.block_on(echo.ask(1))),
                _ => echo.ask(block_in_place(|| 1)).await,
            }
        });
        answer.map(|answer| assert_eq!(answer, 1))
    })
}

fn a_limit_ends_a_loop_over_a_busy_socket() -> Result<()> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            std::thread::spawn(move || std::io::copy(&mut std::io::repeat(0), &mut socket));
        }
    });
    everywhere(move |wrapper| {
        // One byte at a time, so that the writer is always ahead.
        let busy = async |_: &_| {
            let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
            while socket.read_u8().await.is_ok() {}
        };
        let late = wrapper.as_ref().with_wait(Wait::new().timeout(ms(10))).call_send(busy);
        fails(late, ErrorKind::TimedOut, &["10ms"]);
        let timed = wrapper.as_ref().with_wait(Wait::new().cancel_on(Timer::after(ms(5))));
        let endless = async |_| {
            let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
            while sender.send(()).is_ok() && receiver.recv().await.is_some() {}
        };
        fails(timed.call_send(endless), ErrorKind::Cancelled, &[]);
        Ok(())
    })
}

fn a_plain_thread_polls_the_future_itself() -> Result<()> {
    for wrapper in [Blocking::new(Echo::connect)?, echo()?] {
        let polled_on = || wrapper.call_send(|it| it.ask(1).map(|_| thread_id()));
        assert_eq!(polled_on()?, thread_id());
        assert_ne!(current_thread().block_on(async { polled_on() })?, thread_id());
    }
    Ok(())
}

fn the_future_borrows_and_stays_in_the_wrappers_runtime() -> Result<()> {
    everywhere(|wrapper| {
        let (place, mut answers) = (wrapper.call(async |_| here())?, Vec::new());
        let (not_send, answers_here) = (std::rc::Rc::new(5), &mut answers);
        let used = wrapper.call_send(|echo| {
            let (byte, first) = (*not_send, here());
            async move {
                answers_here.push(echo.ask(byte).await);
                Timer::after(ms(1)).await.unwrap();
                [first, here(), spawn(async { here() }).await.unwrap()]
            }
        })?;
        assert_eq!((used.to_vec(), answers), (vec![place.clone(); 3], vec![5]));

        let (witness, dropped) = Witness::new();
        let brief = wrapper.as_ref().with_wait(Wait::new().timeout(ms(1)));
        fails(brief.call_send(|_| pending().map(|()| drop(witness))), ErrorKind::TimedOut, &[]);
        assert_eq!(dropped.try_recv(), Ok(place));
        Ok(())
    })
}

fn the_future_can_call_again() -> Result<()> {
    everywhere(|wrapper| {
        let answers = wrapper.call_send(async |echo| {
            Result::<_>::Ok([
                wrapper.call_send(|it| fan_out().then(|_| it.ask(1)))?,
                wrapper.call(async |it| it.ask(2).await)?,
                await_value(echo.ask(3))?,
            ])
        })?;
        answers.map(|answers| assert_eq!(answers, [1, 2, 3]))
    })
}

fn the_future_is_polled_in_the_callers_span() -> Result<()> {
    let (wrapper, subscriber) = (Blocking::new(async || ())?, tracing_subscriber::registry());
    let spans = tracing::Dispatch::new(subscriber);
    let span = tracing::dispatcher::with_default(&spans, || tracing::info_span!("caller"));
    let current =
        async |_| tracing::dispatcher::with_default(&spans, || tracing::Span::current().id());
    let call = async {
        tracing::dispatcher::with_default(&spans, || span.in_scope(|| wrapper.call_send(current)))
    };
    assert_eq!(current_thread().block_on(call)?, Some(span.id().unwrap()));
    Ok(())
}

fn a_ready_future_gets_its_value_whatever_the_limits() -> Result<()> {
    everywhere(|wrapper| {
        let cancelled =
            Wait::new().timeout(ZERO).refuse_freezing().cancel_on(std::future::ready(()));
        let answer = wrapper.as_ref().with_wait(cancelled).call_send(async |_| 42);
        answer.map(|answer| assert_eq!(answer, 42))
    })
}

fn giving_up_waits_for_the_poll_that_is_under_way() -> Result<()> {
    for (wrapper, ends) in [(Blocking::new(async || ())?, false), (dedicated(), true)] {
        let (canceller, (sender, fired), mut borrowed) = (Canceller::new(), mpsc::channel(), 0);
        let wrapper = wrapper.with_wait(Wait::new().cancel_on(canceller.clone()));
        let callers_timer = Timer::after(ms(20)).on(&Loop::current()?);
        let slow = async |_| {
            canceller.cancel();
            // Only the caller can end this poll.
            let _timer = callers_timer.once(move |_| sender.send(()).unwrap());
            { fired }.recv().unwrap();
            borrowed += 1;
            if !ends {
                pending::<()>().await;
            }
        };
        match current_thread().block_on(async { wrapper.call_send(slow) }) {
            result if ends => result?,
            result => _ = fails(result, ErrorKind::Cancelled, &[]),
        }
        assert_eq!(borrowed, 1);
    }
    Ok(())
}

fn a_busy_runtime_does_not_hold_up_a_limit() -> Result<()> {
    let (own, (_release, released)) = (multi_thread(1), mpsc::channel::<()>());
    let brief = Blocking::builder().wait(Wait::new().timeout(ms(5)));
    let wrapper = brief.runtime(own.handle().clone()).build(async || ())?;
    let (running, is_running) = mpsc::channel();
    own.spawn(async move { (running.send(()), released.recv()) });
    is_running.recv().unwrap();
    current_thread().block_on(async {
        fails(wrapper.call_send(|_| pending::<()>()), ErrorKind::TimedOut, &[]);
        wrapper.call_send(async |_| ())
    })
}

fn a_panic_reaches_the_caller() -> Result<()> {
    everywhere(|wrapper| {
        let call = || {
            wrapper.call_send(|it| it.ask(7).map(|byte| -> () { resume_unwind(Box::new(byte)) }))
        };
        assert_eq!(catch_unwind(AssertUnwindSafe(call)).unwrap_err().downcast_ref(), Some(&7_u8));

        // The wait itself unwinds while the future is elsewhere.
        let (bomb, drops) = (Timer::after(ms(1)).into_future(), Count::default());
        let bomb = bomb.map(|_| -> () { resume_unwind(Box::new(8_u8)) }).shared();
        let held = drops.on_drop();
        let call = || {
            let spins = futures::stream::repeat(()).for_each(|()| yield_now());
            wrapper
                .as_ref()
                .with_wait(Wait::new().cancel_on(bomb))
                .call_send(|_| spins.map(|()| drop(held)))
        };
        assert!(catch_unwind(AssertUnwindSafe(call)).is_err() && drops.get() == 1);
        wrapper.call_send(|it| it.ask(1)).map(drop)
    })
}

fn a_runtime_that_shuts_down_is_an_error() -> Result<()> {
    in_every_context(|| {
        let own = multi_thread(1);
        let wrapper = Blocking::builder().runtime(own.handle().clone()).build(async || ())?;
        let under_way = wrapper.call_send(async |_| {
            let mut sleep = std::pin::pin!(tokio::time::sleep(HOUR));
            std::thread::spawn(move || drop(own));
            // If the shutdown comes in the middle of a poll, tokio lets the timer fire once.
            sleep.as_mut().await;
            sleep.await;
        });
        fails(under_way, ErrorKind::Closed, &["shut down"]);
        eventually(|| wrapper.is_closed());
        fails(wrapper.call_send(async |_| ()), ErrorKind::Closed, &["shut down"]);
        Ok(())
    })
}

fn a_future_that_keeps_moving_does_not_stall() -> Result<()> {
    let wrapper = Blocking::builder().wait(Wait::new().stall_after(secs(1))).build(async || ())?;
    current_thread().block_on(async {
        wrapper.call_send(|_| Timer::every(ms(50)).stream().unwrap().take(30).count())?;
        fails(wrapper.call_send(|_| pending::<()>()), ErrorKind::Stalled, &["1s"]);
        Ok(())
    })
}

fn a_fiber_can_be_dropped_or_moved_during_a_call() -> Result<()> {
    for wrapper in [Blocking::new(Echo::connect)?, echo()?] {
        let (copy, (sender, results)) = (wrapper.clone(), mpsc::channel());
        let dropped = fiber::run(move || sender.send(copy.call_send(|_| pending::<()>())).unwrap());
        assert!(current_thread().block_on(async { dropped.now_or_never() }).is_none());
        fails(results.try_recv().unwrap(), ErrorKind::Cancelled, &["dropped"]);

        // It begins on a plain thread, and goes on inside a runtime.
        let (open, gate) = condvar::<()>();
        let blocks = |_| block_in_place(|| 7);
        let mut moved = fiber::run(move || wrapper.call_send(|_| gate.map(blocks)));
        assert!((&mut moved).now_or_never().is_none());
        open.send(());
        assert_eq!(current_thread().block_on(moved)??, 7);
    }
    Ok(())
}

fn calls_given_up_at_random_leave_nothing_behind() -> Result<()> {
    let wrappers = [Blocking::new(Echo::connect)?, echo()?];
    let caller = |seed| {
        let mut random = Random(seed);
        for _ in 0..500 {
            let limit = Wait::new().timeout(Duration::from_micros(random.below(300) as u64));
            let (wrapper, mut steps, drops) = (&wrappers[random.below(2)], 0, Count::default());
            let (held, counter) = (drops.on_drop(), &mut steps);
            let result = wrapper.as_ref().with_wait(limit).call_send(async move |it| {
                let _held = held;
                for byte in 1..=3 {
                    *counter = it.ask(byte).await;
                }
            });
            assert_eq!((result.is_ok(), drops.get()), (steps == 3, 1));
        }
    };
    std::thread::scope(|scope| {
        for seed in 1..4 {
            scope.spawn(move || current_thread().block_on(async { caller(seed) }));
            scope.spawn(move || caller(seed + 10));
        }
    });
    Ok(())
}
