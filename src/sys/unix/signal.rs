//! Signal handlers that share a signal with whoever else handles it.
//!
//! Each handler calls the one that it replaced. Another library may install its own over ours, and
//! may or may not call ours in turn; then a new watcher needs ours on top again. Reinstalling the
//! same function would close a cycle of calls, so each *layer* is a function of its own with its
//! own predecessor, and only the top one increments the counter.

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock};
use std::{io, mem, ptr};

use super::counter::Counter;
use crate::sync::lock_static;

/// More than the highest signal number of any supported system.
pub(crate) const SIGNALS: usize = 129;
const LAYERS: usize = 8;

pub(crate) const KILL: c_int = libc::SIGKILL;
pub(crate) const CHILD: c_int = libc::SIGCHLD;
pub(crate) const UNCATCHABLE: [c_int; 2] = [libc::SIGKILL, libc::SIGSTOP];
/// Those that the processor raises again when their handler returns.
pub(crate) const FAULTS: [c_int; 4] = [libc::SIGSEGV, libc::SIGILL, libc::SIGFPE, libc::SIGBUS];

type Plain = extern "C" fn(c_int);
type WithInfo = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

static HANDLERS: [WithInfo; LAYERS] = [
    handle::<0>,
    handle::<1>,
    handle::<2>,
    handle::<3>,
    handle::<4>,
    handle::<5>,
    handle::<6>,
    handle::<7>,
];

/// What a handler reads.
struct Shared {
    counter: OnceLock<Arc<Counter>>,
    layers: AtomicUsize,
    /// Each layer's predecessor, or zero. One array per signature, so that no read is torn.
    plain: [AtomicUsize; LAYERS],
    with_info: [AtomicUsize; LAYERS],
}

static SHARED: [Shared; SIGNALS] = [const {
    Shared {
        counter: OnceLock::new(),
        layers: AtomicUsize::new(0),
        plain: [const { AtomicUsize::new(0) }; LAYERS],
        with_info: [const { AtomicUsize::new(0) }; LAYERS],
    }
}; SIGNALS];

struct Installed {
    watchers: usize,
    /// What each layer replaced.
    replaced: Vec<libc::sigaction>,
}

static INSTALLED: Mutex<[Installed; SIGNALS]> =
    Mutex::new([const { Installed { watchers: 0, replaced: Vec::new() } }; SIGNALS]);

extern "C" fn handle<const LAYER: usize>(
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) {
    let Some(shared) = SHARED.get(signal as usize) else { return };
    if LAYER + 1 >= shared.layers.load(SeqCst)
        && let Some(counter) = shared.counter.get()
    {
        counter.increment();
    }
    match (shared.plain[LAYER].load(SeqCst), shared.with_info[LAYER].load(SeqCst)) {
        (0, 0) => {}
        // SAFETY: `sigaction` reported this address as a handler without `SA_SIGINFO`.
        (plain, 0) => unsafe { mem::transmute::<usize, Plain>(plain)(signal) },
        // SAFETY: `sigaction` reported this address as a handler with `SA_SIGINFO`.
        (_, full) => unsafe { mem::transmute::<usize, WithInfo>(full)(signal, info, context) },
    }
}

/// The counter of a signal below [`SIGNALS`].
pub(crate) fn counter(signal: c_int) -> &'static Arc<Counter> {
    SHARED[signal as usize].counter.get_or_init(Arc::default)
}

/// Keeps a signal caught. Dropping the last one restores the previous disposition.
#[derive(Debug)]
pub(crate) struct Caught(c_int);

impl Caught {
    pub(crate) fn new(signal: c_int) -> io::Result<Self> {
        counter(signal);
        super::library::keep_loaded();
        let shared = &SHARED[signal as usize];
        let installed = &mut lock_static(&INSTALLED)[signal as usize];
        let current = action(signal, None)?;
        if let Some(layer) = layer_of(&current).filter(|&layer| layer < installed.replaced.len()) {
            installed.replaced.truncate(layer + 1);
        } else {
            install(signal, &mut installed.replaced, current)?;
        }
        shared.layers.store(installed.replaced.len(), SeqCst);
        installed.watchers += 1;
        Ok(Self(signal))
    }
}

fn install(
    signal: c_int,
    replaced: &mut Vec<libc::sigaction>,
    mut current: libc::sigaction,
) -> io::Result<()> {
    if layer_of(&current).is_some() {
        // Someone put back a layer that we had removed; what lay beneath it is forgotten.
        current.sa_sigaction = libc::SIG_DFL;
    }
    let mut previous = current.sa_sigaction;
    if [libc::SIG_DFL, libc::SIG_IGN].contains(&previous) {
        // Nothing can call the lower layers any more.
        replaced.clear();
        previous = 0;
    } else if let Some(same) = replaced.iter().position(|old| old.sa_sigaction == previous) {
        // A library has installed the same function again: calling it twice could only loop.
        replaced.truncate(same);
    }
    let layer = replaced.len();
    let handler = HANDLERS
        .get(layer)
        .ok_or_else(|| io::Error::other("other code keeps replacing the handler"))?;
    let shared = &SHARED[signal as usize];
    let with_info = current.sa_flags & libc::SA_SIGINFO != 0;
    shared.plain[layer].store(if with_info { 0 } else { previous }, SeqCst);
    shared.with_info[layer].store(if with_info { previous } else { 0 }, SeqCst);

    // The predecessor keeps the mask that it asked for.
    let mut ours = current;
    ours.sa_sigaction = *handler as usize;
    ours.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | (current.sa_flags & libc::SA_ONSTACK);
    action(signal, Some(&ours))?;
    replaced.push(current);
    Ok(())
}

impl Drop for Caught {
    fn drop(&mut self) {
        let installed = &mut lock_static(&INSTALLED)[self.0 as usize];
        installed.watchers -= 1;
        if installed.watchers == 0
            && let Some(layer) = action(self.0, None).ok().as_ref().and_then(layer_of)
            && let Some(previous) = installed.replaced.get(layer)
            && action(self.0, Some(previous)).is_ok()
        {
            installed.replaced.truncate(layer);
            SHARED[self.0 as usize].layers.store(layer, SeqCst);
        }
    }
}

/// Whether the kernel reaps children unasked, which discards their statuses.
pub(crate) fn children_are_discarded() -> bool {
    action(libc::SIGCHLD, None).is_ok_and(|current| {
        current.sa_sigaction == libc::SIG_IGN || current.sa_flags & libc::SA_NOCLDWAIT != 0
    })
}

fn layer_of(action: &libc::sigaction) -> Option<usize> {
    HANDLERS.iter().position(|&handler| handler as usize == action.sa_sigaction)
}

/// Installs `new`, if given, and returns what was there.
fn action(signal: c_int, new: Option<&libc::sigaction>) -> io::Result<libc::sigaction> {
    // SAFETY: all zeroes is a valid `sigaction`. `new` is one that the kernel reported, at most
    // with one of our async-signal-safe handlers put in.
    unsafe {
        let mut old = mem::zeroed();
        match libc::sigaction(signal, new.map_or(ptr::null(), ptr::from_ref), &mut old) {
            0 => Ok(old),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
