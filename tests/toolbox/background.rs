//! The pool.

use anyevent::background::run;

use crate::common::*;

on_every_host!(the_loop_runs_while_a_job_blocks);
lone_tests!(
    the_pool_keeps_to_its_limit_and_ends_when_idle["BLOCKING_MAX_THREADS" = " 3 "],
    a_panic_that_nobody_waits_for_is_reported prints "a background job panicked: boom",
);

async fn the_loop_runs_while_a_job_blocks(rig: Rig) -> Result<()> {
    let (sender, fired) = std::sync::mpsc::channel();
    let _timer = Timer::after(ms(2)).watch(move |_| _ = sender.send(7))?;
    assert_eq!(rig.get(run(move || fired.recv())).await?, Ok(7));
    fails::<()>(rig.get(run(|| panic!("boom"))).await, ErrorKind::Panicked, &["boom"]);
    Ok(())
}

fn the_pool_keeps_to_its_limit_and_ends_when_idle() -> Result<()> {
    let (before, barrier) = (threads(), Arc::new(std::sync::Barrier::new(3)));
    let job = |_| {
        let barrier = barrier.clone();
        run(move || (barrier.wait(), threads()).1)
    };
    let jobs: Vec<_> = (0..30).map(job).collect();
    jobs.into_iter().try_for_each(|job| job.recv().map(|seen| assert_eq!(seen, before + 3)))?;
    eventually(|| threads() == before);
    run(|| ()).recv()
}

fn a_panic_that_nobody_waits_for_is_reported() -> Result<()> {
    let (before, (release, released)) = (threads(), std::sync::mpsc::channel::<()>());
    drop((run(move || released.recv().map_err(|_| panic!("boom"))), release));
    eventually(|| threads() == before);
    Ok(())
}
