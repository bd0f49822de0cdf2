//! A `Blocking`'s limits, and the choice of its runtime.

use std::future::pending;
use std::io::Read;

use tokio::runtime::{Builder, Handle};

use crate::common::*;
use crate::wrappers::{Witness, here, the_helper};

tests!(
    a_wrappers_timeout_holds_for_all_that_comes_of_it,
    a_call_stalls_only_if_asked_to,
    a_named_runtime_that_shuts_down_is_an_error,
    a_named_runtime_gets_none_of_the_callers_tasks,
);
lone_tests!(
    // Its error lists only the first few of the helper's watchers.
    a_calls_options_go_over_the_wrappers,
    ctrl_c_ends_a_call,
    a_named_runtime_leaves_the_helper_alone,
    a_named_runtime_must_run_by_itself,
    a_supplied_helper_is_used_while_it_can_run,
);

fn a_wrappers_timeout_holds_for_all_that_comes_of_it() -> Result<()> {
    in_every_context(|| {
        let (builder, start) =
            (Blocking::builder().wait(Wait::new().timeout(ms(2))), Instant::now());
        let late = |result: Result<()>| fails(result, ErrorKind::TimedOut, &["after 2ms"]);
        late(builder.clone().build(pending::<()>).map(drop));
        let mut wrapper = builder.build(async || ())?;
        late(wrapper.call(|_| pending()));
        late(wrapper.call_mut(|_| pending()));
        late(wrapper.wrap(futures::stream::pending()).into_iter().next().unwrap());
        let (silent, _peer) = tokio::io::duplex(1);
        let read = wrapper.wrap(silent).into_tokio_io().read(&mut [0]);
        late(read.map(drop).map_err(Error::from));
        assert!(start.elapsed() >= ms(10));
        Ok(())
    })
}

#[expect(deprecated)]
fn a_calls_options_go_over_the_wrappers() -> Result<()> {
    let (all, one) = (Canceller::new(), Canceller::new());
    let wait = Wait::new().timeout(ms(1)).cancel_on(all.clone());
    let mut wrapper = Blocking::builder().wait(wait).build(async || ())?;
    let (patient, nap) = (Wait::new().timeout(HOUR), |_: &()| Timer::after(ms(20)).into_future());
    wrapper.call_with(patient, nap)??;

    let far = |_: &()| Timer::after(HOUR).into_future();
    let inherited = wrapper.call_with(Wait::new().cancel_on(one.clone()), far);
    fails(inherited, ErrorKind::TimedOut, &["after 1ms", "Timer (active"]);
    one.cancel();
    fails(wrapper.call_with(patient.cancel_on(one), far), ErrorKind::Cancelled, &[]);
    all.cancel();
    fails(wrapper.call_mut_with(patient, |_| pending::<()>()), ErrorKind::Cancelled, &[]);
    Ok(())
}

#[expect(deprecated)]
fn ctrl_c_ends_a_call() -> Result<()> {
    let wait = Wait::new().cancel_on(Signal::named("INT"));
    let wrapper = Blocking::builder().wait(wait).build(async || 42)?;
    in_every_context(move || {
        let interrupted = async |_| {
            raise(SIGINT);
            pending::<()>().await;
        };
        fails(wrapper.call(interrupted), ErrorKind::Cancelled, &[]);
        fails(wrapper.call_with(Wait::new().timeout(HOUR), interrupted), ErrorKind::Cancelled, &[]);
        assert_eq!(wrapper.call(|&value: &u8| tokio::time::sleep(ms(1)).map(move |()| value))?, 42);
        Ok(())
    })
}

fn a_call_stalls_only_if_asked_to() -> Result<()> {
    let wrapper = Blocking::new(async || ())?;
    current_thread().block_on(async {
        let (task, asked) = (tokio::spawn(async {}), Wait::new().stall_after(ms(20)));
        fails(wrapper.as_ref().with_wait(asked).call(|_| task), ErrorKind::Stalled, &["20ms"]);
        let refusing = Wait::new().refuse_freezing();
        fails(
            wrapper.as_ref().with_wait(refusing).call(|_| pending::<()>()),
            ErrorKind::Refused,
            &["freeze"],
        );
    });
    Ok(())
}

fn a_named_runtime_leaves_the_helper_alone() -> Result<()> {
    let own = multi_thread(1);
    let (place, before) = (own.block_on(async { here() }), threads());
    let (witness, dropped) = Witness::new();
    let wrapper = Blocking::builder().runtime(own.handle().clone()).build(async || witness)?;
    let task = |_: &_| tokio::spawn(async { here() });
    assert_eq!(current_thread().block_on(async { wrapper.call(task) })?.unwrap(), place);
    drop(wrapper.wrap(wrapper.get_ref()).call(async |&it| wrapper.wrap(it.clone()))?);
    assert_eq!(threads(), before);

    // From one of its own tasks.
    let called = own.spawn(async move { wrapper.call(|_| tokio::time::sleep(ms(1))) });
    own.block_on(called).unwrap()?;
    assert_eq!(dropped.iter().collect::<Vec<_>>(), vec![place.clone(); 3]);
    assert_ne!(the_helper()?, place);
    Ok(())
}

fn a_named_runtime_gets_none_of_the_callers_tasks() -> Result<()> {
    let own = multi_thread(1);
    let wrapper = Blocking::builder().runtime(own.handle().clone()).build(async || ())?;
    let (named, runtime) = (own.handle().id(), || async { here().0 });
    let used = || {
        let ((waited, in_a_callback), task, local) =
            (condvar(), spawn(runtime()), spawn_local(runtime()));
        postpone(move || waited.complete(await_value(runtime())))?;
        let all = futures::future::try_join3(task, local, in_a_callback);
        let (used, nested) = wrapper.call(async |_| (all.await, await_value(runtime())))?;
        assert!(nested? == named && !<[_; 3]>::from(used?).contains(&named));
        Ok(())
    };
    used()?;
    [current_thread(), multi_thread(1)].iter().try_for_each(|it| it.block_on(async { used() }))
}

fn a_named_runtime_must_run_by_itself() -> Result<()> {
    expect_reports("using the helper runtime instead");
    let (single, bare) = (current_thread(), Builder::new_multi_thread().enable_time().build()?);
    let ended = multi_thread(1).handle().clone();
    let named = |handle: &Handle| Blocking::builder().runtime(handle.clone()).build(async || ());
    fails(named(single.handle()), ErrorKind::Unsupported, &["current-thread", "worker_threads(1)"]);
    fails(named(bare.handle()), ErrorKind::Unsupported, &["enable_io"]);
    fails(named(&ended), ErrorKind::Closed, &["shut down"]);
    Ok(())
}

fn a_named_runtime_that_shuts_down_is_an_error() -> Result<()> {
    in_every_context(|| {
        let (own, drops) = (multi_thread(1), Count::default());
        let spawns = scopeguard::guard(drops.on_drop(), |_counted| drop(tokio::spawn(async {})));
        let wrapper = Blocking::builder().runtime(own.handle().clone()).build(async || spawns)?;
        let under_way = wrapper.call(async |_| {
            let sleep = tokio::time::sleep(HOUR);
            std::thread::spawn(move || drop(own));
            sleep.await;
        });
        fails(under_way, ErrorKind::Closed, &["shut down"]);
        eventually(|| wrapper.is_closed());
        fails(wrapper.call(async |_| ()), ErrorKind::Closed, &["shut down"]);
        drop(wrapper);
        assert_eq!(drops.get(), 1);
        Ok(())
    })
}

fn a_supplied_helper_is_used_while_it_can_run() -> Result<()> {
    let used = |wrapper: &Blocking<()>| wrapper.call(|_| tokio::spawn(async { here().0 }));
    let (early, own) = (Blocking::new(async || ())?, the_helper()?.0);
    let (single, supplied) = (current_thread(), multi_thread(1));
    host::set_helper_runtime(single.handle().clone())?;
    assert_eq!(used(&Blocking::new(async || ())?)?.unwrap(), own);

    host::set_helper_runtime(supplied.handle().clone())?;
    let late = Blocking::new(async || ())?;
    assert_eq!([used(&early)?.unwrap(), used(&late)?.unwrap()], [own, supplied.handle().id()]);
    drop(supplied);
    assert!(!late.is_closed());
    assert_eq!(used(&late)?.unwrap(), own);
    Ok(())
}
