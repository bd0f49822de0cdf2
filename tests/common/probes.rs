//! Ways to see what happened.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyevent::{
    Emitted, Emitter, Error, Loop, Result, Source, Timer, Watcher, WhenFull, capture_stream,
};
use futures::{FutureExt, StreamExt};

use super::{LocalStream, Rig, stream_pair};

/// What callbacks have said, in order.
pub struct Log<T>(Emitted<T, ()>, Emitter<T>);

impl<T: Send + 'static> Log<T> {
    pub fn new() -> Self {
        let mut kept = None;
        let stream = capture_stream(usize::MAX, WhenFull::Fail, |emitter| kept = Some(emitter));
        Self(stream, kept.unwrap())
    }

    pub fn writer(&self) -> impl Fn(T) + Clone + Send + Sync + use<T> {
        self.1.clone().callback()
    }

    /// A callback that logs `value`, whatever it is given.
    pub fn says<E>(&self, value: T) -> impl Fn(E) + Send + use<T, E>
    where
        T: Clone,
    {
        let write = self.writer();
        move |_| write(value.clone())
    }

    /// Waits for the next `count` entries.
    pub async fn take(&mut self, rig: Rig, count: usize) -> Vec<T> {
        rig.get((&mut self.0).take(count).map(Result::unwrap).collect()).await
    }

    pub async fn next(&mut self, rig: Rig) -> T {
        self.take(rig, 1).await.remove(0)
    }

    /// The entries that are there once the loop has settled.
    pub async fn rest(&mut self, rig: Rig) -> Vec<T> {
        rig.settle().await.unwrap();
        self.unread()
    }

    pub fn unread(&mut self) -> Vec<T> {
        std::iter::from_fn(|| self.0.next().now_or_never()??.ok()).collect()
    }
}

/// What the current loop's error hook gets from now on. An error that is left unread fails the test.
pub fn hooked_errors() -> impl std::ops::DerefMut<Target = Log<Error>> {
    let log = Log::new();
    Loop::current().unwrap().set_error_hook(log.writer());
    scopeguard::guard(log, |mut log| {
        log.unread().iter().for_each(|error| super::note_report(error.to_string()));
    })
}

#[derive(Clone, Debug, Default)]
pub struct Count(Arc<AtomicUsize>);

impl Count {
    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// Returns the new count.
    pub fn bump(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn on_drop(&self) -> impl Send + Sync + use<> {
        scopeguard::guard(self.clone(), |count| _ = count.bump())
    }
}

/// Counts the calls of the panic hook from now on, for a test that has a process of its own.
pub fn count_panics() -> Count {
    let (panics, print) = (Count::default(), std::panic::take_hook());
    let counter = panics.clone();
    std::panic::set_hook(Box::new(move |panic| (print(panic), counter.bump()).0));
    panics
}

/// Counts the events of `source`.
pub fn counted(source: impl Source) -> Result<(Watcher, Count)> {
    let events = Count::default();
    let counter = events.clone();
    Ok((source.watch(move |_| _ = counter.bump())?, events))
}

/// Counts the ticks of a one-millisecond timer.
pub fn ticker() -> Result<(Watcher, Count)> {
    counted(Timer::every(Duration::from_millis(1)))
}

pub fn socket_pair() -> (Arc<LocalStream>, LocalStream) {
    let (ours, theirs) = stream_pair();
    ours.set_nonblocking(true).unwrap();
    (Arc::new(ours), theirs)
}

/// Runs `start` on a thread that has a local watcher, and that then serves nothing while the second
/// value lives. So no other thread can serve its loop either.
pub fn on_a_busy_thread<T: Send + 'static>(
    start: impl FnOnce() -> T + Send + 'static,
) -> (T, impl Sized) {
    let ((give, given), (leave, left)) = (mpsc::channel(), mpsc::channel::<()>());
    let thread = std::thread::spawn(move || {
        let _local = Timer::after(Duration::MAX).watch_local(drop).unwrap();
        give.send(start()).unwrap();
        left.recv().unwrap_err();
    });
    (given.recv().unwrap(), (leave, scopeguard::guard(thread, |thread| thread.join().unwrap())))
}

/// For conditions that no event announces. The watchdog ends a wait that is in vain.
pub fn eventually(mut condition: impl FnMut() -> bool) {
    while !condition() {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// A folder that is removed when this is dropped.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("anyevent-test-{}-{}", std::process::id(), NEXT.fetch_add(1, SeqCst));
        let path = std::env::temp_dir().join(name);
        std::fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

/// A seeded generator (SplitMix64), so that a failure can be repeated.
#[derive(Clone)]
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        (mixed ^ (mixed >> 31)) as usize % bound
    }
}
