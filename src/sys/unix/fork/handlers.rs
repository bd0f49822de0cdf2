//! What the C library calls around a `fork`.

use std::cell::Cell;
use std::io;
use std::mem::ManuallyDrop;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use super::gate::{self, Exclusive};
use super::locks::Holding;
use super::{descriptors, generation};

static BEFORE: OnceLock<fn()> = OnceLock::new();

thread_local! {
    /// What this thread holds during a fork that is not the crate's own.
    static HELD: ManuallyDrop<Cell<Option<(Holding, Exclusive)>>> =
        const { ManuallyDrop::new(Cell::new(None)) };
}

#[inline]
pub(super) fn install() {
    // Not a `Once`, which a child would wait for if another thread's fork came in between. Threads
    // that race here register the handlers twice, and the second call of each does no harm.
    static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
    if !IS_INSTALLED.load(Ordering::Acquire) {
        register();
        IS_INSTALLED.store(true, Ordering::Release);
    }
}

#[cold]
fn register() {
    // An allocator that adds handlers at its first use must come first, because `prepare` allocates.
    drop(std::hint::black_box(Box::new(0)));
    // SAFETY: `in_child` only unlocks, closes and counts, which is allowed right after a fork.
    unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
}

/// Has `action` called on the forking thread before each of the program's forks.
#[cfg(feature = "tokio")]
pub(crate) fn before_each(action: fn()) {
    BEFORE.get_or_init(|| action);
    install();
}

extern "C" fn prepare() {
    if !gate::is_inside() {
        let gate = gate::exclusive();
        BEFORE.get().inspect(|action| action());
        HELD.with(|held| held.set(Some((Holding::all(), gate))));
    }
}

extern "C" fn in_parent() {
    drop(HELD.with(|held| held.take()));
}

extern "C" fn in_child() {
    if let Some((locks, gate)) = HELD.with(|held| held.take()) {
        locks.release_in_child();
        gate.release_in_child();
        descriptors::close_all();
    }
    generation::advance();
}

/// Forks a child that will not use the crate. Returns its id in the parent, and `None` in the child.
///
/// # Safety
///
/// The child must use nothing that another thread may have locked or left half changed.
pub(crate) unsafe fn fork_a_job(_: &Exclusive) -> io::Result<Option<u32>> {
    let numbers = descriptors::lock();
    // SAFETY: the caller's promise.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            descriptors::close(&numbers);
            Ok(None)
        }
        id => Ok(Some(id as u32)),
    }
}
