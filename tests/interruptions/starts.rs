//! Starting a job never calls its callback.

use std::process::Command;

use anyevent::process::run_cmd;

use crate::common::*;

on_every_host!(a_lock_can_be_held_around_each_start);
tests!(no_context_gets_its_callback_inside_the_call);

type Done = Box<dyn FnOnce() + Send>;

fn finished<T>(job: CondVar<T>) -> CondVar<T> {
    eventually(|| job.is_ready());
    job
}

/// Each has its result by the time that it is given the callback, or very soon after.
const JOBS: [fn(Done); 10] = [
    |done| run_cmd(Command::new("/no/such/program")).on_ready(|_| done()),
    |done| run_cmd(Command::new("/no/such/program")).on_ready_guarded(|_| done()).detach(),
    |done| act("exit 0").on_ready(|_| done()),
    |done| net::resolve("127.0.0.1", 1).on_ready(|_| done()),
    |done| net::resolve_endpoint("no port").on_ready_guarded(|_| done()).detach(),
    |done| net::connect_to([]).on_ready(|_| done()),
    |done| net::connect_endpoint("no port").on_ready(|_| done()),
    |done| finished(background::run(|| ())).on_ready(|_| done()),
    |done| {
        let mut spent = net::resolve("127.0.0.1", 1);
        (&mut spent).now_or_never().unwrap().unwrap();
        spent.on_ready(|_| done());
    },
    |done| spawn(async {}).on_ready(|_| done()),
];

/// Starts `job` under a lock that its callback takes. The result says whether that came too soon.
fn start_locked(job: fn(Done)) -> CondVar<bool> {
    let (starter, (sender, was_inside)) = (Arc::new(Mutex::new(Some(thread_id()))), condvar());
    let its_own = starter.clone();
    job(Box::new(move || sender.send(*its_own.lock().unwrap() == Some(thread_id()))));
    *starter.lock().unwrap() = None;
    was_inside
}

async fn a_lock_can_be_held_around_each_start(rig: Rig) -> Result<()> {
    for (number, job) in JOBS.into_iter().enumerate() {
        assert!(!rig.get(start_locked(job)).await?, "job {number}");
        let in_a_callback = rig.inside(move || Ok(start_locked(job))).await?;
        assert!(!rig.get(in_a_callback).await?, "job {number} in a callback");
    }
    Ok(())
}

fn no_context_gets_its_callback_inside_the_call() -> Result<()> {
    in_every_context(|| {
        for (number, job) in JOBS.into_iter().enumerate() {
            assert!(!start_locked(job).recv()?, "job {number}");
        }
        Ok(())
    })?;
    // Not even where the loop has closed.
    let runtime = multi_thread(1);
    let _closed = Loop::with_host(host::Tokio::new(runtime.handle().clone()))?.enter();
    drop(runtime);
    for (number, job) in JOBS.into_iter().enumerate() {
        assert!(!start_locked(job).recv()?, "job {number} on a closed loop");
    }
    Ok(())
}
