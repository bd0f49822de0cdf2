//! Each future and stream is dropped at seeded random points, and every event still comes once.

use std::future::{pending, poll_fn};
use std::io::Write;
use std::pin::pin;
use std::task::Poll;

use futures::AsyncReadExt;

use super::limits::busy;
use crate::common::*;

on_every_host!(alone: no_event_is_lost_or_doubled);
on_every_host!(a_timeout_ends_any_future);
tests!(
    a_timeout_follows_its_future,
    a_timeout_keeps_virtual_time,
    the_next_event_says_why_there_is_none,
    #[cfg(unix)]
    a_child_that_was_given_up_is_still_there_for_std,
);

const ROUNDS: usize = 12;

/// Gives futures up at points that its seed chooses.
struct Quitter(Rig, Random);

impl Quitter {
    /// Polls `future` a few times at most, and lets the loop take turns before, between and after those.
    async fn attempt<F: IntoFuture>(&mut self, future: F) -> Option<F::Output> {
        let (Self(rig, random), mut future) = (self, pin!(future.into_future()));
        if random.below(4) == 0 {
            let limit = Duration::from_micros(random.below(300) as u64);
            return rig.get(timeout(limit, future)).await.ok();
        }
        for _ in 0..random.below(5) {
            if random.below(2) == 0 {
                rig.event(Timer::after(ZERO)).await.unwrap();
            } else if let Poll::Ready(output) =
                rig.get(poll_fn(|cx| Poll::Ready(future.as_mut().poll(cx)))).await
            {
                return Some(output);
            }
        }
        None
    }

    /// Makes attempts until one ends.
    async fn get<T>(&mut self, mut attempt: impl AsyncFnMut(&mut Self) -> Option<T>) -> T {
        loop {
            if let Some(output) = attempt(self).await {
                return output;
            }
        }
    }
}

/// The output of the first of the futures that `$future` makes which is not given up.
macro_rules! persist {
    ($quitter:expr, $future:expr) => {
        $quitter.get(async |quitter| quitter.attempt($future).await).await
    };
}

async fn no_event_is_lost_or_doubled(rig: Rig) -> Result<()> {
    for seed in 0..3 {
        println!("seed {seed}");
        let quitter = &mut Quitter(rig, Random(seed));
        wakes(quitter).await?;
        exits(quitter).await?;
        #[cfg(unix)]
        signals(quitter).await?;
        results(quitter).await?;
        values(quitter).await?;
        bytes_and_connections(quitter).await?;
    }
    Ok(())
}

async fn wakes(quitter: &mut Quitter) -> Result<()> {
    let wakeup = Wakeup::new();
    for round in 0..10 * ROUNDS {
        wakeup.wake();
        if round % 2 == 0 {
            persist!(quitter, wakeup.clone())?;
        } else {
            persist!(quitter, wakeup.clone().stream().unwrap().next_event())?;
        }
        assert!(!wakeup.is_pending() && quitter.attempt(wakeup.clone()).await.is_none());
    }
    Ok(())
}

async fn exits(quitter: &mut Quitter) -> Result<()> {
    for code in 0..ROUNDS as i32 {
        let child = actor(&format!("exit {code}")).spawn()?;
        let exit = match code % 3 {
            #[cfg(unix)]
            0 => persist!(quitter, Child::any()),
            1 => persist!(quitter, Child::pid(child.id()).stream().unwrap().next_event()),
            _ => persist!(quitter, Child::pid(child.id())),
        }?;
        assert_eq!((exit.pid(), exit.status().code()), (child.id(), Some(code)));
    }
    let mut command = act("cat").stdin(pattern(300_000)).spawn()?;
    assert!(persist!(quitter, &mut command)?.stdout == pattern(300_000));

    let ((sink, mut chunks), mut read) = (process::Sink::stream()?, Vec::new());
    let mut command = act("cat").stdin(pattern(300_000)).stdout(sink).spawn()?;
    while let Some(chunk) = persist!(quitter, chunks.next()) {
        read.extend(chunk?);
    }
    assert!(read == pattern(300_000) && persist!(quitter, &mut command)?.status.success());
    Ok(())
}

#[cfg(unix)]
async fn signals(quitter: &mut Quitter) -> Result<()> {
    let mut signals = Signal::named("USR1").stream()?;
    for _ in 0..5 * ROUNDS {
        raise(libc::SIGUSR1);
        persist!(quitter, signals.next_event())?;
        assert!(quitter.attempt(signals.next_event()).await.is_none());
    }
    Ok(())
}

async fn results(quitter: &mut Quitter) -> Result<()> {
    for round in 0..ROUNDS {
        let later = move |done: Sender<_>| Timer::after(ms(1)).once(move |_| done.send(round));
        let (sender, result) = condvar();
        let _timer = later(sender)?;
        assert_eq!(persist!(quitter, result.clone())?, round);
        let (mut job, mut captured) = (background::run(move || round), capture_async(later));
        assert_eq!(
            (persist!(quitter, &mut job)?, persist!(quitter, &mut captured)?),
            (round, round)
        );
        let mut timer = Timer::after(ms(1)).into_future();
        persist!(quitter, &mut timer)?;

        let nap = move || Timer::after(ms(1)).wait().map(|_| round);
        let (mut fiber, mut spawned) = (fiber::run(nap), fiber::spawn(nap));
        assert_eq!(
            (persist!(quitter, &mut fiber)??, persist!(quitter, &mut spawned)??),
            (round, round)
        );
        let canceller = Canceller::new();
        let remote = canceller.clone();
        let _timer = Timer::after(ms(1)).once_local(move |_| remote.cancel())?;
        persist!(quitter, with_local(canceller.clone()))??;
    }
    Ok(())
}

async fn values(quitter: &mut Quitter) -> Result<()> {
    let produce =
        |emitter: Emitter<_>| std::thread::spawn(|| (0..200).for_each(emitter.callback()));
    let (mut items, mut read) = (capture_stream(2, WhenFull::Block, produce), Vec::new());
    while let Some(item) = persist!(quitter, items.next()) {
        read.push(item?);
    }
    assert!(read.into_iter().eq(0..200));
    Ok(())
}

async fn bytes_and_connections(quitter: &mut Quitter) -> Result<()> {
    let listener = net::Listener::bind("127.0.0.1:0".parse().unwrap())?;
    for round in 0..ROUNDS {
        let mut client = std::net::TcpStream::connect(listener.local_addr()?)?;
        let mut connection = match round % 2 {
            0 => persist!(quitter, listener.accept()),
            _ => persist!(quitter, listener.stream().unwrap().next()).unwrap(),
        }?;
        assert_eq!(connection.get_ref().peer_addr()?, client.local_addr()?);
        std::thread::spawn(move || {
            pattern(5000).chunks(500).try_for_each(|it| client.write_all(it))
        });
        let (mut buffer, mut read) = ([0; 700], Vec::<u8>::new());
        while let count @ 1.. = persist!(quitter, connection.read(&mut buffer))? {
            read.extend(&buffer[..count]);
        }
        assert!(read == pattern(5000));
    }
    // An attempt that is given up leaves no socket open, so the server sees each end.
    let mut connection = persist!(quitter, net::connect_to(listener.local_addr()))?;
    connection.get_ref().write_all(b"last")?;
    futures::AsyncWriteExt::close(&mut connection).await?;
    let mut read = Vec::new();
    while read.is_empty() {
        quitter.0.get(persist!(quitter, listener.accept())?.read_to_end(&mut read)).await.ok();
    }
    assert_eq!(read, b"last");
    Ok(())
}

#[cfg(unix)]
fn a_child_that_was_given_up_is_still_there_for_std() -> Result<()> {
    let mut child = actor("exit 3").stdout(std::process::Stdio::piped()).spawn()?;
    let given_up = Child::pid(child.id()).into_future();
    std::io::read_to_string(child.stdout.take().unwrap())?;
    Timer::after(ms(20)).wait()?;
    drop(given_up);
    assert_eq!(child.wait()?.code(), Some(3));
    Ok(())
}

async fn a_timeout_ends_any_future(rig: Rig) -> Result<()> {
    let (start, drops) = (Instant::now(), Count::default());
    let held = drops.on_drop();
    let mut silent = pin!(timeout(ms(3), async move { (pending::<()>().await, held).0 }));
    fails(rig.get(&mut silent).await, ErrorKind::TimedOut, &["3ms"]);
    assert!(start.elapsed() >= ms(3) && drops.get() == 1);
    fails(rig.get(timeout(ms(1), busy().count())).await, ErrorKind::TimedOut, &[]);
    let ready = futures::stream::repeat(()).then(|()| capture_async(|done| done.send(())));
    fails(rig.get(timeout(ms(1), ready.count())).await, ErrorKind::TimedOut, &[]);

    let late = timeout(ZERO, async { 42 });
    rig.settle().await?;
    assert_eq!(rig.get(late).await?, 42);
    rig.get(timeout(Duration::MAX, Timer::after(ms(1)))).await??;
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}

fn a_timeout_follows_its_future() -> Result<()> {
    let (start, make) = (Instant::now(), || Box::pin(timeout(ms(20), pending::<()>())));
    let in_a_runtime_that_ends = multi_thread(1).block_on(async { [make()] });
    let (on_a_busy_thread, _thread) = on_a_busy_thread(move || [make()]);
    for limited in in_a_runtime_that_ends.into_iter().chain(on_a_busy_thread) {
        fails(smol::block_on(limited), ErrorKind::TimedOut, &[]);
        assert!(start.elapsed() >= ms(20));
    }
    Ok(())
}

fn a_timeout_keeps_virtual_time() -> Result<()> {
    let clock = test_util::VirtualClock::pause(&Loop::current()?);
    clock.set_auto_advance(true);
    let start = anyevent::time();
    fails(await_value(timeout(HOUR, pending::<()>()))?, ErrorKind::TimedOut, &[]);
    assert_eq!(anyevent::time(), start + HOUR);
    Ok(())
}

fn the_next_event_says_why_there_is_none() -> Result<()> {
    let mut once = Timer::after(ZERO).stream()?;
    await_value(once.next_event())??;
    fails(await_value(once.next_event())?, ErrorKind::Closed, &["stopped"]);
    let mut ticks = multi_thread(1).block_on(async { Timer::every(HOUR).stream() })?;
    fails(await_value(ticks.next_event())?, ErrorKind::Closed, &["shut down"]);
    Ok(())
}
