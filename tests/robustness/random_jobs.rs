//! Seeded random sequences of the toolbox's jobs, which change threads and runtimes and live through
//! forks. Each job checks its own bytes.

use std::os::unix::net::UnixStream;

use anyevent::fd::Handle;
use anyevent::process::{Input, Sink, shell};
use futures::future::{BoxFuture, try_join, try_join_all};
use futures::{AsyncReadExt, AsyncWriteExt, TryStreamExt};

use crate::common::*;

lone_tests!(no_job_loses_a_byte);

const SEEDS: u64 = 60;

type Job = BoxFuture<'static, Result<()>>;

async fn pass<T>(mut from: Handle<T>, mut to: Handle<T>, bytes: &[u8]) -> Result<Vec<u8>>
where
    T: std::os::fd::AsFd + Send + Sync + 'static,
{
    let mut read = Vec::new();
    to.set_timeout(Some(HOUR));
    let writing = async { from.write_all(bytes).await.and(from.close().await) };
    try_join(to.read_to_end(&mut read), writing).await?;
    Ok(read)
}

/// Sends `bytes` somewhere, and returns what has come back.
async fn echo(sort: usize, bytes: Vec<u8>) -> Result<Vec<u8>> {
    let cat = shell("exec cat").timeout(HOUR).kill_on_drop();
    match sort {
        0 => Ok(cat.stdin(bytes).await?.stdout),
        1 => {
            let parts: Vec<_> = bytes.chunks(50_000).map(|part| Ok(part.to_vec())).collect();
            let (sink, chunks) = Sink::stream()?;
            let command = cat.stdin(Input::stream(futures::stream::iter(parts))).stdout(sink);
            Ok(try_join(command.into_future(), chunks.err_into().try_concat()).await?.1)
        }
        2 => {
            let (from, to) = UnixStream::pair()?;
            pass(Handle::new(from)?, Handle::new(to)?, &bytes).await
        }
        3 => {
            let listener = net::Listener::bind(([127, 0, 0, 1], 0).into())?;
            let connecting = net::connect("localhost", listener.local_addr()?.port()).into_future();
            let (from, to) = try_join(connecting, listener.accept()).await?;
            pass(from, to, &bytes).await
        }
        4 => background::run(|| bytes).await,
        // SAFETY: the job only returns what it has.
        _ => unsafe { background::fork_call(|| bytes) }.await,
    }
}

fn make(random: &mut Random) -> Job {
    let bytes: Vec<_> = (0..random.below(400_000)).map(|at| (at % 251) as u8).collect();
    let echoed = echo(random.below(6), bytes.clone());
    async move { echoed.await.map(|echoed| assert!(echoed == bytes)) }.boxed()
}

/// Polls each once, and keeps those that go on.
fn advance(mut jobs: Vec<Job>) -> Vec<Job> {
    jobs.retain_mut(|job| job.now_or_never().map(Result::unwrap).is_none());
    jobs
}

fn no_job_loses_a_byte() -> Result<()> {
    let (multi, undriven, mut forks) = (multi_thread(1), current_thread(), 0);
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let (mut random, mut jobs, mut kept) =
            (Random(seed), Vec::new(), Vec::<Box<dyn std::any::Any>>::new());
        for _ in 0..10 {
            match random.below(8) {
                0 | 1 => jobs.push(make(&mut random)),
                2 => jobs = advance(jobs),
                3 => jobs = multi.block_on(async { advance(jobs) }),
                4 => jobs = undriven.block_on(async { advance(jobs) }),
                5 => {
                    let thread;
                    (jobs, thread) = on_a_busy_thread(|| advance(jobs));
                    kept.push(Box::new(thread));
                }
                6 => Timer::after(ms(1)).wait().map(drop)?,
                _ => {
                    forks += jobs.len();
                    in_a_child(|| Timer::after(ms(2)).wait().and(await_value(make(&mut random))?));
                }
            }
        }
        let _reaps_all = multi.block_on(async { Child::any().watch(drop) })?;
        let all = try_join_all(jobs);
        match random.below(4) {
            0 => await_value(all)?,
            1 => futures::executor::block_on(all),
            2 => multi.block_on(all),
            _ => std::thread::spawn(|| smol::block_on(all)).join().unwrap(),
        }?;
    }
    assert!(forks > 20, "{forks}");
    Ok(())
}
