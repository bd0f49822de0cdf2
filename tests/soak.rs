//! Mixed operations from eight threads on every host, and then great numbers of watchers.
//!
//! It runs a short form. For ten million operations:
//! `cargo test --release --features full --test soak -- full`

mod common;

use std::io::{Read, Write};

use anyevent::host::{AsyncIo, Smol, Tokio};
use common::*;
use futures::AsyncReadExt;

#[global_allocator]
static HEAP: Counting = Counting;
static PROGRESS: AtomicUsize = AtomicUsize::new(0);

const THREADS: usize = 8;

fn main() -> Result<()> {
    without_reports(soak)
}

fn soak() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    if arguments.iter().any(|argument| argument == "--list") {
        // For test runners that ask first.
        let ignored = arguments.iter().any(|argument| argument == "--ignored");
        print!("{}", if ignored { "" } else { "soak: test\n" });
        return Ok(());
    }
    let full = arguments.iter().any(|argument| argument == "full");
    let (operations, timers, pairs) =
        if full { (10_000_000, 1_000_000, 9000) } else { (50_000, 100_000, 400) };
    std::thread::spawn(watchdog);
    allow_descriptors(2 * pairs as u64 + 200);

    // The first round starts what lasts for the process: the helper runtime, smol's threads, handlers.
    mix(10_000)?;
    let (before, start) = (settled(None), Instant::now());
    mix(operations)?;
    println!("{operations} operations in {:.1?}; before: {before:?}", start.elapsed());
    println!("after: {:?}", settled(Some(before)));

    scales("timers", timers, many_timers)?;
    scales("socket pairs", pairs, many_pairs)
}

fn watchdog() {
    loop {
        let before = PROGRESS.load(SeqCst);
        std::thread::sleep(secs(60));
        if PROGRESS.load(SeqCst) == before {
            eprintln!("no progress for a minute: {:?}", Held::now());
            std::process::exit(1);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Held {
    descriptors: usize,
    threads: usize,
    children: bool,
    heap_kib: usize,
}

impl Held {
    fn now() -> Self {
        #[cfg(unix)]
        let (children, threads) = {
            use rustix::process::{WaitId, WaitIdOptions as Options, waitid};
            let peek = Options::EXITED | Options::NOHANG | Options::NOWAIT;
            (waitid(WaitId::All, peek).is_ok(), threads())
        };
        // There are no zombies, and the system's own pool of threads comes and goes.
        #[cfg(windows)]
        let (children, threads) = (false, 0);
        Self { descriptors: descriptors(), threads, children, heap_kib: live_bytes() >> 10 }
    }
}

/// What the process holds once idle threads have ended. The watchdog reports a level that never
/// returns. Other crates' tables keep their capacity, which the slack allows for.
fn settled(level: Option<Held>) -> Held {
    loop {
        let earlier = Held::now();
        std::thread::sleep(secs(1));
        let now = Held::now();
        let is_back = |level: Held| {
            now.heap_kib <= level.heap_kib + 64
                && now.descriptors <= level.descriptors + SYSTEMS_OWN
                && now.threads == level.threads
        };
        if !now.children && level.map_or(now == earlier, is_back) {
            return now;
        }
    }
}

fn mix(operations: usize) -> Result<()> {
    let (multi, single) = (multi_thread(2), current_thread());
    let loops = [
        Loop::new()?,
        Loop::with_host(Tokio::new(multi.handle().clone()))?,
        Loop::with_host(Tokio::new(single.handle().clone()))?,
        Loop::with_host(AsyncIo::new())?,
        Loop::with_host(Smol::new())?,
    ];
    let (finished, ended) = futures::channel::oneshot::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(|| single.block_on(ended));
        let work = |seed| {
            let (mut random, loops) = (Random(seed as u64), &loops);
            scope.spawn(move || {
                (0..operations / THREADS)
                    .try_for_each(|_| operate(&loops[random.below(loops.len())], &mut random))
            })
        };
        let workers: Vec<_> = (0..THREADS).map(work).collect();
        let _finished = finished;
        workers.into_iter().try_for_each(|worker| worker.join().unwrap())
    })
}

fn operate(on: &Loop, random: &mut Random) -> Result<()> {
    PROGRESS.fetch_add(1, SeqCst);
    let (_entered, number) = (on.enter(), random.below(1000));
    let echo = move || capture(|done| postpone(move || done.send(number)));
    let returned = match random.below(10_000) {
        0..3000 => {
            Timer::after(Duration::from_micros(number as u64)).watch(drop).map(|_| number)?
        }
        3000..5000 => {
            let timer = Timer::every(HOUR).watch(drop)?;
            timer.feed();
            timer.reset(ZERO).map(|()| number)?
        }
        5000..6500 => capture(|done| done.send(number))?,
        6500..8000 => echo()?,
        8000..8500 => spawn(async move { Timer::after(ZERO).await.map(|_| number) }).recv()??,
        8500..9000 => {
            let (ours, mut theirs) = socket_pair();
            try_capture(|done| {
                (Io::readable(ours).once(move |_| done.send(number)), theirs.write_all(b"x")).0
            })?
        }
        9000..9400 => {
            let wakeup = Wakeup::new();
            let remote = wakeup.clone();
            postpone(move || remote.wake()).and_then(|()| wakeup.wait()).map(|_| number)?
        }
        9400..9600 => capture(|done| postpone(move || done.complete(echo())))?,
        9600..9800 => await_value(fiber::run(echo))???,
        9800..9900 => {
            futures::executor::block_on(capture_async(|done| postpone(move || done.send(number))))?
        }
        9900..9930 => Wait::new().isolated().await_value(async { echo() })??,
        9930..9950 => {
            (
                Stat::path("Cargo.toml").watch(drop)?,
                Periodic::every(HOUR, ZERO).watch(drop)?,
                number,
            )
                .2
        }
        9960..9975 => {
            let (link, echo) = linked_pair();
            echo.on_read(fd::Decoder::some(), |echo, bytes| echo.push_write(bytes));
            echo.detach();
            link.push_write(vec![0; number]);
            capture(|done| link.push_read_exact(number, move |_, bytes| done.complete(bytes)))?
                .len()
        }
        #[cfg(unix)]
        9950..9960 => try_capture(|done| {
            (Signal::named("WINCH").once(move |_| done.send(number)), raise(libc::SIGWINCH)).0
        })?,
        _ => rare_operation(random, number)?,
    };
    assert_eq!(returned, number);
    Ok(())
}

/// One that takes a thread, a process or a connection.
fn rare_operation(random: &mut Random, number: usize) -> Result<usize> {
    let cat = || act("cat");
    Ok(match random.below(20) {
        0..3 => background::run(move || number).recv()?,
        3..5 => {
            drop(background::run(|| ()).on_ready_guarded(drop));
            capture(|done| background::run(move || number).on_ready_guarded(done.callback()))??
        }
        5..8 => {
            let inner = Loop::new()?;
            let _embedded = Embed::new(&inner).watch(drop)?;
            try_capture(|done| Timer::after(ZERO).on(&inner).once(move |_| done.send(number)))?
        }
        8..11 => {
            let listener = net::Listener::bind(([127, 0, 0, 1], 0).into())?;
            let mut client = net::connect("localhost", listener.local_addr()?.port()).wait()?;
            let server = await_value(listener.accept())??;
            // It begins to wait here, and goes on in the pool.
            assert!(client.read(&mut [0]).now_or_never().is_none());
            let reading =
                background::run(|| std::io::copy(&mut blocking_io(client), &mut std::io::sink()));
            server.get_ref().write_all(&vec![0; number]).map(|()| drop(server))?;
            reading.recv()?? as usize
        }
        11..13 => cat().stdin(vec![0; number]).wait()?.stdout.len(),
        13..15 => {
            let input = process::Input::stream(futures::stream::iter([Ok(vec![0; number])]));
            let process = cat().stdin(input).timeout(HOUR).spawn()?;
            background::run(|| process.wait()).recv()??.stdout.len()
        }
        15 => act("sleep 100000").kill_on_drop().spawn().map(|_| number)?,
        #[cfg(windows)]
        _ => number,
        #[cfg(unix)]
        // SAFETY: the job only allocates.
        16 | 17 => unsafe { background::fork_call(move || vec![0; number]) }.recv()?.len(),
        #[cfg(unix)]
        _ => {
            // The child has the loop in whatever state the other threads have left it.
            let works = || Timer::after(ms(1)).wait().and(background::run(|| ()).recv());
            succeeds(fork().unwrap_or_else(|| exit(works))).map(|()| number)?
        }
    })
}

/// Runs `load` at `count` and at a tenth of it. It returns the heap's size at its peak.
fn scales(name: &str, count: usize, load: fn(usize) -> Result<usize>) -> Result<()> {
    let measure = |count| -> Result<_> {
        let (before, start) = (live_bytes(), Instant::now());
        let peak = load(count)?;
        PROGRESS.fetch_add(1, SeqCst);
        Ok(((peak - before) as f64, start.elapsed().as_secs_f64()))
    };
    let ((few_bytes, few_seconds), (bytes, seconds)) = (measure(count / 10)?, measure(count)?);
    let (memory, time) = (bytes / few_bytes, seconds / few_seconds);
    println!(
        "{count} {name}: {seconds:.3} s, {:.0} bytes each; from a tenth: time x{time:.1}, memory x{memory:.1}",
        bytes / count as f64
    );
    // A vector may be up to twice the size that it needs.
    assert!(memory < 20.0);
    Ok(())
}

/// Starts timers with scattered deadlines, resets each, and lets all fire.
fn many_timers(count: usize) -> Result<usize> {
    let (private, fired, mut random) = (Loop::new()?, Count::default(), Random(1));
    let (clock, mut delay) =
        (test_util::VirtualClock::pause(&private), || ms(1 + random.below(3_600_000) as u64));
    let start = |_| {
        let fired = fired.clone();
        Timer::after(delay()).on(&private).watch(move |_| _ = fired.bump())
    };
    let timers = (0..count).map(start).collect::<Result<Vec<_>>>()?;
    timers.iter().try_for_each(|timer| timer.reset(delay()))?;
    let peak = live_bytes();
    clock.advance(HOUR);
    private.run()?;
    assert_eq!(fired.get(), count);
    Ok(peak)
}

/// Watches socket pairs, and has ten bytes read from each.
fn many_pairs(count: usize) -> Result<usize> {
    let (private, read) = (Loop::new()?, Count::default());
    let start = |_| {
        let ((ours, theirs), read) = (socket_pair(), read.clone());
        let reader = Io::readable(ours.clone()).on(&private);
        Ok((
            reader.watch(move |_| _ = (&*ours).read_exact(&mut [0]).map(|()| read.bump()))?,
            theirs,
        ))
    };
    let mut pairs = (0..count).map(start).collect::<Result<Vec<_>>>()?;
    pairs.iter_mut().try_for_each(|(_, theirs)| theirs.write_all(&[0; 10]))?;
    while read.get() < 10 * count {
        private.run_once()?;
    }
    Ok(live_bytes())
}
