//! Each kind of watcher: the whole life of many, and one event among many that are idle.

use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use anyevent::{
    Check, Child, Embed, Fork, Idle, Io, Loop, Periodic, Prepare, Signal, Source, Stat, Timer,
    Wakeup, Watcher, await_value,
};
use futures::stream::{FuturesUnordered, TryStreamExt};

use crate::run::{Case, Result, each};

const HOUR: Duration = Duration::from_secs(3600);

pub const CASES: &[Case] = &[
    ("Timer", 10_000, |n| life(n, |at| Ok(Timer::after(Duration::from_nanos(at as u64 % 997))))),
    ("Timer, awaited", 10_000, awaited),
    ("Timer, one among idle ones", 10_000, |n| {
        among(n, |_| Ok(Timer::after(HOUR)), || Ok(Timer::after(Duration::from_nanos(1))), nothing)
    }),
    ("Periodic", 1000, |n| life(n, |_| Ok(Periodic::at(SystemTime::now())))),
    ("Io", 1000, |n| life(n, |_| Ok(Io::writable(UnixDatagram::unbound()?)))),
    ("Io, on one descriptor", 10_000, |n| {
        let socket = Arc::new(UnixDatagram::unbound()?);
        life(n, |_| Ok(Io::writable(socket.clone())))
    }),
    ("Io, on regular files", 1000, |n| {
        life(n, |_| Ok(Io::readable(std::fs::File::open(std::env::current_exe()?)?)))
    }),
    ("Io, one among idle ones", 1000, |n| {
        let socket = Arc::new(UnixDatagram::unbound()?);
        let idle = |_| Ok(Io::readable(UnixDatagram::unbound()?));
        among(n, idle, || Ok(Io::writable(socket.clone())), nothing)
    }),
    ("Wakeup", 10_000, |n| life(n, |_| Ok(woken()))),
    ("Wakeup, one among idle ones", 10_000, |n| {
        let wakeup = Wakeup::new();
        let wake = || {
            wakeup.wake();
            Ok(())
        };
        among(n, |_| Ok(Wakeup::new()), || Ok(wakeup.clone()), wake)
    }),
    ("Signal", 10_000, |n| life_after(n, |_| Ok(Signal::named("USR1")), raise)),
    ("Signal, one among idle ones", 1000, |n| {
        among(n, |_| Ok(Signal::named("USR2")), || Ok(Signal::named("USR1")), raise)
    }),
    ("Child", 50, |n| life(n, |_| Ok(Child::from(Command::new("true").spawn()?)))),
    ("Stat", 1000, |n| {
        let folder = Folder::new()?;
        let create = || (0..n).try_for_each(|at| Ok(std::fs::write(folder.file(at), "")?));
        life_after(n, |at| Ok(Stat::path(folder.file(at))), create)
    }),
    ("Stat, one among idle ones", 1000, |n| {
        let (folder, length) = (Folder::new()?, AtomicUsize::new(1));
        let file = std::fs::File::create(folder.file(n))?;
        let grow = || Ok(file.set_len(length.fetch_add(1, Relaxed) as u64)?);
        among(n, |at| Ok(Stat::path(folder.file(at))), || Ok(Stat::path(folder.file(n))), grow)
    }),
    ("Idle", 10_000, |n| life(n, |_| Ok(Idle::new()))),
    ("Idle, one among unread streams", 1000, |n| {
        let _unread = (0..n).map(|_| Ok(Idle::new().stream()?)).collect::<Result<Vec<_>>>()?;
        among(0, |_| Ok(Idle::new()), || Ok(Idle::new()), nothing)
    }),
    ("Prepare", 10_000, |n| life(n, |_| Ok(Prepare::new()))),
    ("Check", 10_000, |n| life_after(n, |_| Ok(Check::new()), || Ok(anyevent::postpone(|| {})?))),
    ("Fork, started and dropped", 10_000, |n| each(n, || Ok(idle(n, |_| Ok(Fork::new()))?.len()))),
    ("Embed", 100, |n| {
        life(n, |_| {
            let inner = Loop::new()?;
            Timer::after(Duration::ZERO).on(&inner).watch(drop)?.detach();
            Ok(Embed::new(&inner))
        })
    }),
    ("Embed, one among idle ones", 100, |n| {
        let inner = Loop::new()?;
        let _busy = Idle::new().on(&inner).watch(drop)?;
        among(n, |_| Ok(Embed::new(&Loop::new()?)), || Ok(Embed::new(&inner)), nothing)
    }),
];

fn nothing() -> Result<()> {
    Ok(())
}

fn raise() -> Result<()> {
    Ok(rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::USR1)?)
}

fn woken() -> Wakeup {
    let wakeup = Wakeup::new();
    wakeup.wake();
    wakeup
}

fn idle<S: Source>(count: usize, make: impl Fn(usize) -> Result<S>) -> Result<Vec<Watcher>> {
    (0..count).map(|at| Ok(make(at)?.watch(drop)?)).collect()
}

fn life<S: Source>(count: usize, make: impl Fn(usize) -> Result<S>) -> Result<f64> {
    life_after(count, make, nothing)
}

/// Starts all the watchers, calls `cause`, has each fire once and drops them.
fn life_after<S: Source>(
    count: usize,
    make: impl Fn(usize) -> Result<S>,
    cause: impl FnOnce() -> Result<()>,
) -> Result<f64> {
    let fired = Arc::new(AtomicUsize::new(0));
    each(count, || {
        let start = |at| {
            let fired = fired.clone();
            Ok(make(at)?.once(move |_| _ = fired.fetch_add(1, Relaxed))?)
        };
        let _all = (0..count).map(start).collect::<Result<Vec<_>>>()?;
        cause()?;
        Loop::current()?.run()?;
        Ok(fired.load(Relaxed))
    })
}

/// Starts a watcher, calls `cause` and awaits the event, beside `count` watchers that never fire.
fn among<S: Source, T: Source>(
    count: usize,
    make_idle: impl Fn(usize) -> Result<S>,
    make: impl Fn() -> Result<T>,
    cause: impl Fn() -> Result<()>,
) -> Result<f64> {
    const EVENTS: usize = 1000;
    let _idle = idle(count, make_idle)?;
    Loop::current()?.run_nowait()?;
    let one = |_| {
        let event = make()?.into().into_future();
        cause()?;
        Ok(await_value(event)?.map(|_| 1)?)
    };
    each(EVENTS, || (0..EVENTS).map(one).sum())
}

fn awaited(count: usize) -> Result<f64> {
    each(count, || {
        let timers = (0..count).map(|_| Timer::after(Duration::from_nanos(1)).into_future());
        Ok(await_value(timers.collect::<FuturesUnordered<_>>().try_collect::<Vec<_>>())??.len())
    })
}

struct Folder(PathBuf);

impl Folder {
    fn new() -> Result<Self> {
        let name = format!("scaling-{}", std::process::id());
        let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
        std::fs::create_dir_all(&path)?;
        Ok(Self(path))
    }

    fn file(&self, number: usize) -> PathBuf {
        self.0.join(number.to_string())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}
