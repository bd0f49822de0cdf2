//! Console handlers that share Ctrl-C and Ctrl-Break with whoever else handles them.
//!
//! Windows calls the handlers from the newest to the oldest, until one says that it has handled the
//! event. If none does, it ends the process. So there are two: the newest counts the event and passes it
//! on, and the oldest, which is added as the program is loaded, keeps it from ending the process.

use std::cell::Cell;
use std::ffi::c_int;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};

use windows_sys::Win32::Foundation::CONTROL_C_EXIT;
use windows_sys::Win32::System::Console::{CTRL_BREAK_EVENT, CTRL_C_EVENT, SetConsoleCtrlHandler};
use windows_sys::Win32::System::Threading::ExitProcess;

use super::errors::check;
use super::library::{at_load, is_in_the_program, keep_loaded};
use crate::sync::lock_static;
use crate::sys::counter::Counter;
use crate::sys::unclaimed::Unclaimed;

pub(super) const INT: c_int = 2;
pub(super) const BREAK: c_int = 21;
/// These two can only be sent, and have their numbers from Unix.
pub(crate) const KILL: c_int = 9;
pub(super) const TERM: c_int = 15;

struct Shared {
    counter: Arc<Counter>,
    /// How many [`Caught`] there are, and how many of those are watchers'.
    holders: AtomicUsize,
    watchers: AtomicUsize,
    unclaimed: Unclaimed,
}

impl Default for Shared {
    fn default() -> Self {
        let (counter, holders, watchers) = Default::default();
        Self { counter, holders, watchers, unclaimed: Unclaimed::new() }
    }
}

fn shared(signal: c_int) -> &'static Shared {
    static SHARED: LazyLock<[Shared; 2]> = LazyLock::new(Default::default);
    &SHARED[usize::from(signal == BREAK)]
}

/// An event that `count` has seen.
#[derive(Clone, Copy)]
struct Counted {
    shared: &'static Shared,
    count: u64,
    was_watched: bool,
}

thread_local! {
    /// Each event has a thread of its own. The watcher may be gone by the time that `absorb` is called.
    static COUNTED: Cell<Option<Counted>> = const { Cell::new(None) };
}

type Handler = extern "system" fn(u32) -> i32;

extern "system" fn count(event: u32) -> i32 {
    let shared = match event {
        CTRL_C_EVENT => shared(INT),
        CTRL_BREAK_EVENT => shared(BREAK),
        _ => return 0,
    };
    let (count, was_watched) = (shared.counter.count() + 1, shared.watchers.load(SeqCst) > 0);
    COUNTED.set(Some(Counted { shared, count, was_watched }));
    shared.counter.increment();
    0
}

extern "system" fn absorb(event: u32) -> i32 {
    // It comes while `count` is being moved to the front.
    if COUNTED.get().is_none() {
        count(event);
    }
    let Some(Counted { shared, count, was_watched }) = COUNTED.take() else { return 0 };
    if was_watched {
        return 1;
    }
    shared.unclaimed.note(count);
    (shared.holders.load(SeqCst) > 0 || !shared.unclaimed.claim()).into()
}

fn set_handler(handler: Handler, is_added: bool) -> io::Result<()> {
    // SAFETY: the handlers are never unloaded.
    check(unsafe { SetConsoleCtrlHandler(Some(handler), is_added.into()) })
}

/// Makes `count` the newest handler.
fn install() -> io::Result<()> {
    static INSTALLING: Mutex<()> = Mutex::new(());
    let _alone = lock_static(&INSTALLING);
    // Both are missing at first, and again after the process has changed its console.
    if set_handler(count, false).is_err() {
        set_handler(absorb, true)?;
    }
    set_handler(count, true)
}

// A DLL that never watches a signal must remain free to be unloaded.
at_load!(drop(is_in_the_program().then(install)));

pub(crate) fn counter(signal: c_int) -> &'static Arc<Counter> {
    &shared(signal).counter
}

pub(crate) fn unclaimed(signal: c_int) -> &'static Unclaimed {
    &shared(signal).unclaimed
}

/// A process that ignores Ctrl-C never has its handlers called, so they can be added all the same.
pub(crate) fn is_ignored(_: c_int) -> bool {
    false
}

/// Keeps a signal from ending the process.
#[derive(Debug)]
pub(crate) struct Caught {
    signal: c_int,
    is_watcher: bool,
}

impl Caught {
    /// A watcher answers for every signal that comes. For a wait's cancellation they are [`Unclaimed`].
    pub(crate) fn new(signal: c_int, is_watcher: bool) -> io::Result<Self> {
        keep_loaded();
        install()?;
        shared(signal).holders.fetch_add(1, SeqCst);
        shared(signal).watchers.fetch_add(is_watcher.into(), SeqCst);
        Ok(Self { signal, is_watcher })
    }
}

impl Drop for Caught {
    fn drop(&mut self) {
        let Shared { holders, watchers, unclaimed, .. } = shared(self.signal);
        watchers.fetch_sub(self.is_watcher.into(), SeqCst);
        if holders.fetch_sub(1, SeqCst) == 1 && unclaimed.is_any() && unclaimed.claim() {
            // SAFETY: the call takes only a number. It is what the system's own handler does.
            unsafe { ExitProcess(CONTROL_C_EXIT as u32) }
        }
    }
}

/// A status is kept for as long as any handle of the process is open.
pub(crate) fn children_are_discarded() -> bool {
    false
}
