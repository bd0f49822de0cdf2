//! What the workloads share. `c/common.h` has the same for the C peers.

use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub const HOUR: Duration = Duration::from_secs(3600);

// One thread at a time uses these, so a load and a store do, and cost what C's plain variables do.
static HANDLED: AtomicUsize = AtomicUsize::new(0);
static RANDOM: AtomicU64 = AtomicU64::new(1);

pub fn handled() -> usize {
    HANDLED.load(Relaxed)
}

/// Counts an event, and returns the new count.
pub fn count() -> usize {
    HANDLED.store(handled() + 1, Relaxed);
    handled()
}

pub fn below(bound: usize) -> usize {
    let mut state = RANDOM.load(Relaxed);
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    RANDOM.store(state, Relaxed);
    (((state >> 32) * bound as u64) >> 32) as usize
}

pub fn each(start: Instant, events: usize) -> f64 {
    start.elapsed().as_nanos() as f64 / events as f64
}

/// The peak resident size, without the program's code.
pub fn peak_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kib = |name| {
        let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        line.trim_end_matches("kB").trim().parse::<f64>().unwrap()
    };
    (kib("VmHWM:") - kib("RssFile:")) * 1024.0
}

pub fn open_pair() -> (UnixStream, UnixStream) {
    let pair = UnixStream::pair().expect("the large server needs 18,100 descriptors");
    pair.0.set_nonblocking(true).and(pair.1.set_nonblocking(true)).map(|()| pair).unwrap()
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}
