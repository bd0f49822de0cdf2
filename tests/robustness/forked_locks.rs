//! What another thread was using at a fork holds up neither the child's loop nor its code.

use std::sync::mpsc;

use crate::common::*;

lone_tests!(
    no_job_that_is_in_use_holds_the_child_up,
    no_command_that_is_in_use_holds_the_child_up,
    no_stream_that_is_in_use_holds_the_child_up,
    no_connection_that_is_in_use_holds_the_child_up,
);

/// Forks while other threads repeat `work` on this thread's loop. The C library keeps them in `malloc`
/// during a fork, and so inside any lock under which they allocate.
fn fork_during(work: fn() -> Result<()>) -> Result<()> {
    let (current, is_over) = (Loop::current()?, AtomicBool::new(false));
    std::thread::scope(|scope| {
        let repeat = || {
            let _entered = current.enter();
            while !is_over.load(SeqCst) {
                work().unwrap();
            }
        };
        (0..3).for_each(|_| _ = scope.spawn(repeat));
        let _over = scopeguard::guard((), |()| is_over.store(true, SeqCst));
        for _ in 0..300 {
            in_a_child(|| Timer::after(ZERO).wait().map(drop));
            current.run_nowait()?;
        }
        Result::<()>::Ok(())
    })?;
    current.run().map(drop)
}

fn no_job_that_is_in_use_holds_the_child_up() -> Result<()> {
    fork_during(|| {
        let (hold, held) = mpsc::channel::<()>();
        let job = background::run(move || held.recv().is_ok());
        (0..200).for_each(|_| drop(job.clone().on_ready_guarded(drop)));
        drop(hold);
        job.recv().map(drop)
    })
}

fn no_connection_that_is_in_use_holds_the_child_up() -> Result<()> {
    fork_during(|| {
        let (link, _peer) = link_and_peer();
        link.on_error(|_, _| {});
        let flushes: Vec<_> =
            (0..20).map(|_| (link.push_write([0; 100]), link.flush()).1).collect();
        flushes.into_iter().try_for_each(CondVar::recv)
    })
}

fn no_stream_that_is_in_use_holds_the_child_up() -> Result<()> {
    fork_during(|| {
        let mut ticks = Timer::every(ms(1)).stream()?;
        (0..500).for_each(|_| _ = ticks.next().now_or_never());
        Ok(())
    })
}

fn no_command_that_is_in_use_holds_the_child_up() -> Result<()> {
    fork_during(|| {
        let mut process = act("sleep 100000").kill_on_drop().spawn()?;
        (0..2000).for_each(|_| _ = (&mut process).now_or_never());
        Ok(())
    })
}
