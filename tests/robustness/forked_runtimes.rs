//! A forked child has no use for its parent's runtimes, and does not wait for them.

use anyevent::host::{self, Model};

use crate::common::*;

lone_tests!(
    a_child_can_wait_whatever_the_context_of_the_fork,
    a_runtime_that_the_crate_has_never_seen_is_left_alone,
    a_runtime_of_the_childs_own_is_used,
    watchers_go_on_in_the_child_under_every_model,
);

fn waits() -> Result<()> {
    await_value(async { tokio::time::sleep(ms(1)).await })?;
    assert_eq!(await_value(async { tokio::spawn(async { 1 }).await })?.unwrap(), 1);
    Blocking::new(async || ())?.call(async |()| tokio::time::sleep(ms(1)).await)?;
    Timer::after(ms(1)).wait()?;
    spawn(async { tokio::time::sleep(ms(1)).await }).recv()
}

fn a_child_can_wait_whatever_the_context_of_the_fork() -> Result<()> {
    in_every_context(|| {
        in_a_child(|| Wait::new().isolated().await_value(async { waits() })?);
        // A fiber's wait would return to an executor that is the parent's.
        (WaitMode::current() != WaitMode::Suspend).then(|| in_a_child(waits));
        Ok(())
    })
}

fn a_runtime_that_the_crate_has_never_seen_is_left_alone() -> Result<()> {
    let runtime = multi_thread(1);
    runtime.block_on(runtime.spawn(async { in_a_child(waits) })).unwrap();
    let _entered = runtime.enter();
    in_a_child(|| (in_a_child(waits), waits()).1);
    Ok(())
}

fn a_runtime_of_the_childs_own_is_used() -> Result<()> {
    let parents = multi_thread(1);
    let _entered = parents.enter();
    waits()?;
    in_a_child(|| {
        let own = multi_thread(1);
        let used =
            own.block_on(async { await_value(async { tokio::runtime::Handle::current() }) })?;
        assert_eq!(used.id(), own.handle().id());
        own.block_on(Timer::after(ms(1)).into_future()).map(drop)
    });
    Ok(())
}

fn watchers_go_on_in_the_child_under_every_model() -> Result<()> {
    for model in [Model::Tokio, Model::AsyncIo, Model::Smol, Model::Native] {
        host::set_model(model)?;
        let (current, wakeup, (sender, fired)) = (Loop::current()?, Wakeup::new(), condvar());
        let _watcher = wakeup.clone().once(move |_| sender.send(()))?;
        waits()?;
        let waits: [fn(CondVar<()>) -> Result<()>; 3] =
            [CondVar::recv, |fired| await_value(fired)?, futures::executor::block_on];
        for wait in waits {
            in_a_child(|| {
                assert_eq!(Loop::current()?, current);
                wakeup.wake();
                wait(fired.clone())
            });
        }
    }
    Ok(())
}
