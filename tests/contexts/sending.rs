//! Futures that cannot be polled inside a frozen runtime: `call_send`, and what a plain `call` says.

use std::future::pending;

use futures::stream::FuturesUnordered;
use tokio::task::yield_now;

use crate::common::*;

tests!(a_call_that_has_lost_a_yield_names_call_send, a_slow_call_that_has_yielded_goes_on,);

async fn yields(count: usize) {
    futures::stream::iter(0..count).for_each(|_| yield_now()).await;
}

/// Yields in parts that have wakers of their own.
async fn fan_out() -> usize {
    (0..3).map(|_| yields(5)).collect::<FuturesUnordered<_>>().count().await
}

/// Runs each test at the same time, in `block_on` of a current-thread runtime.
fn each_frozen(tests: &[fn(&Blocking<()>) -> Result<()>]) -> Result<()> {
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
