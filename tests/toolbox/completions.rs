//! Where and when the callbacks of jobs run.

use std::sync::mpsc;

use anyevent::background::run;
use anyevent::net::{connect_to, resolve};
use anyevent::process::{run_cmd, shell};

use crate::common::*;

on_every_host!(
    a_look_up_starts_a_connect,
    callbacks_have_their_loop_and_never_overlap,
    a_run_lasts_until_the_callback,
    a_chain_of_ready_results_does_not_nest,
);
on_every_host!(alone: #[cfg(unix)] a_forked_job_calls_back_on_its_loop);
tests!(
    a_program_that_never_waits_is_called_back,
    a_wait_on_another_thread_gets_the_result,
    a_result_outlives_its_loop,
    the_loop_is_the_one_where_the_job_began,
    a_chain_works_in_every_context,
);
lone_tests!(
    jobs_in_a_row_share_a_few_threads,
    #[cfg(unix)]
    a_forked_child_is_told_that_the_job_is_not_its_own,
    #[cfg(unix)]
    a_callback_that_nobody_waits_for_can_wait
);

type Done = Box<dyn FnOnce() + Send>;

/// Each starts a job, and has it call back. Some have their result at once.
const JOBS: [fn(Done); 8] = [
    |done| run(|| ()).on_ready(|_| done()),
    |done| run(|| std::thread::sleep(ms(2))).on_ready(|_| done()),
    |done| resolve("localhost", 1).on_ready(|_| done()),
    |done| resolve("127.0.0.1", 1).on_ready(|_| done()),
    |done| spawn(async {}).on_ready(|_| done()),
    |done| connect_to([]).on_ready(|_| done()),
    |done| shell("exit").on_ready(|_| done()),
    |done| run_cmd(std::process::Command::new("/no/such/program")).on_ready(|_| done()),
];

fn look_up_and_connect(port: u16, done: Sender<()>) {
    resolve("localhost", port).on_ready(move |addresses| {
        connect_to(addresses.unwrap()).on_ready(move |result| done.complete(result.map(drop)));
    });
}

async fn a_look_up_starts_a_connect(rig: Rig) -> Result<()> {
    let server = std::net::TcpListener::bind("127.0.0.1:0")?;
    let port = server.local_addr()?.port();
    for _ in 0..20 {
        rig.get(capture_async(|done| look_up_and_connect(port, done))).await?;
    }
    Ok(())
}

fn a_chain_works_in_every_context() -> Result<()> {
    let server = std::net::TcpListener::bind("127.0.0.1:0")?;
    in_every_context(move || {
        let port = server.local_addr()?.port();
        capture(|done| look_up_and_connect(port, done))
    })
}

async fn callbacks_have_their_loop_and_never_overlap(rig: Rig) -> Result<()> {
    let (home, busy, group) = (Loop::current()?, Arc::new(Mutex::new(())), Group::new());
    let exclusively = Arc::new(move |action: &mut dyn FnMut()| {
        let _alone = busy.try_lock().expect("two callbacks overlap");
        assert_eq!(Loop::current().unwrap(), home);
        assert!(home.host_name() != "tokio" || tokio::runtime::Handle::try_current().is_ok());
        action();
        std::thread::sleep(Duration::from_micros(200));
    });
    let ticking = exclusively.clone();
    let _ticker = Timer::every(ms(1)).watch(move |_| ticking(&mut || ()))?;
    for (first, second) in JOBS.into_iter().flat_map(|first| JOBS.map(|second| (first, second))) {
        let (exclusively, mut ticket) = (exclusively.clone(), Some(group.begin()));
        first(Box::new(move || {
            exclusively(&mut || {
                let (exclusively, ticket) = (exclusively.clone(), ticket.take().unwrap());
                second(Box::new(move || (exclusively(&mut || ()), ticket.end(())).1));
            });
        }));
    }
    rig.get(group.finish()).await.map(drop)
}

async fn a_run_lasts_until_the_callback(_: Rig) -> Result<()> {
    for job in JOBS {
        let (sender, called) = condvar();
        job(Box::new(move || JOBS[1](Box::new(move || sender.send(())))));
        assert!(!Loop::current()?.run()? && called.is_ready());
    }
    Ok(())
}

async fn a_chain_of_ready_results_does_not_nest(rig: Rig) -> Result<()> {
    fn chain(left: usize, done: Sender<usize>) {
        resolve("127.0.0.1", 1).on_ready(move |_| match left {
            0 => done.send(Loop::current().unwrap().depth()),
            _ => chain(left - 1, done),
        });
    }
    assert_eq!(rig.get(capture_async(|done| chain(5000, done))).await?, 1);
    Ok(())
}

#[cfg(unix)]
async fn a_forked_job_calls_back_on_its_loop(rig: Rig) -> Result<()> {
    // SAFETY: the job does nothing.
    let job = unsafe { background::fork_call(Vec::new) };
    let found = capture_async(|done| job.on_ready(move |_| done.complete(Loop::current())));
    assert_eq!(rig.get(found).await?, Loop::current()?);
    Ok(())
}

/// A job that ends when the first value is dropped.
fn held_job() -> (mpsc::Sender<()>, CondVar<u8>) {
    let (release, released) = mpsc::channel();
    (release, run(move || released.recv().map_or(7, |()| 0)))
}

fn a_program_that_never_waits_is_called_back() -> Result<()> {
    let chained = || {
        let ((release, job), (sender, found)) = (held_job(), mpsc::channel());
        job.on_ready(move |_| run(|| ()).on_ready(move |_| _ = sender.send(Loop::current())));
        drop(release);
        assert_eq!(found.recv().unwrap()?, Loop::current()?);
        Result::<()>::Ok(())
    };
    (0..100).try_for_each(|_| chained())?;
    current_thread().block_on(async { chained() })?;
    let local = Timer::after(ZERO).watch_local(|_| unreachable!())?;
    chained().map(|()| local.stop())
}

fn a_wait_on_another_thread_gets_the_result() -> Result<()> {
    let ((release, direct, relayed), _thread) = on_a_busy_thread(|| {
        let ((release, job), (sender, relayed)) = (held_job(), condvar());
        job.clone().on_ready(move |result| sender.complete(result));
        (release, job, relayed)
    });
    drop(release);
    assert_eq!((direct.recv()?, relayed.recv()?), (7, 7));
    Ok(())
}

fn a_result_outlives_its_loop() -> Result<()> {
    let start = || {
        let ((release, job), (sender, relayed)) = (held_job(), condvar());
        job.on_ready(move |result| sender.complete(Timer::after(ZERO).wait().and(result)));
        (release, relayed)
    };
    let on_a_thread = std::thread::spawn(start).join().unwrap();
    let in_a_runtime = multi_thread(1).block_on(async { start() });
    for (release, relayed) in [on_a_thread, in_a_runtime] {
        drop(release);
        assert_eq!(relayed.recv()?, 7);
    }
    Ok(())
}

fn the_loop_is_the_one_where_the_job_began() -> Result<()> {
    let other = Loop::new()?;
    let (release, job) = (other.enter(), held_job()).1;
    let found = capture_async(|done| job.on_ready(move |_| done.complete(Loop::current())));
    drop(release);
    other.run()?;
    assert_eq!(found.now_or_never().unwrap()?, other);
    Ok(())
}

#[cfg(unix)]
fn a_forked_child_is_told_that_the_job_is_not_its_own() -> Result<()> {
    let ((release, job), (sender, relayed)) = (held_job(), condvar());
    job.on_ready(move |result| sender.complete(result));
    in_a_child(|| {
        fails(relayed.clone().recv(), ErrorKind::Closed, &["parent process"]);
        Ok(())
    });
    drop(release);
    assert_eq!(relayed.recv()?, 7);
    Ok(())
}

#[cfg(unix)]
fn a_callback_that_nobody_waits_for_can_wait() -> Result<()> {
    let (sender, output) = mpsc::channel();
    // SAFETY: the job only allocates.
    unsafe { background::fork_call(|| b"back".into()) }.on_ready(move |bytes| {
        _ = sender.send(bytes.and_then(|bytes| shell("exec cat").stdin(bytes).wait()));
    });
    assert_eq!(output.recv().unwrap()?.stdout, b"back");
    Ok(())
}

fn jobs_in_a_row_share_a_few_threads() -> Result<()> {
    type Threads = std::collections::HashSet<std::thread::ThreadId>;
    fn chain(left: usize, mut threads: Threads, done: mpsc::Sender<Threads>) {
        // Held back, so that each result comes after its callback has been given.
        let (release, released) = mpsc::channel::<()>();
        let job = run(move || released.recv().map_or(std::thread::current().id(), |()| panic!()));
        job.on_ready(move |worker| {
            threads.extend([worker.unwrap(), std::thread::current().id()]);
            match left {
                1 => done.send(threads).unwrap(),
                _ => chain(left - 1, threads, done),
            }
        });
        drop(release);
    }
    let (done, threads) = mpsc::channel();
    chain(1000, Threads::new(), done.clone());
    let mut used = threads.recv().unwrap();
    // The same, when the program starts each job after the last has called back.
    for _ in 0..1000 {
        chain(1, used, done.clone());
        used = threads.recv().unwrap();
    }
    assert!(used.len() < 10, "{} threads", used.len());
    Ok(())
}
