//! Signal handlers that share a signal with whoever else handles it.
//!
//! Each handler calls the one that it replaced. Another library may install its own over ours, and
//! may or may not call ours in turn; then a new watcher needs ours on top again. Reinstalling the
//! same function would close a cycle of calls, so each *layer* is a function of its own with its
//! own predecessor, and only the top one increments the counter.

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::{io, mem, ptr};

use super::fork::Global;
use crate::sys::counter::Counter;
use crate::sys::unclaimed::Unclaimed;

/// More than the highest signal number of any supported system.
pub(super) const SIGNALS: usize = 129;
const LAYERS: usize = 8;

pub(crate) const KILL: c_int = libc::SIGKILL;
pub(super) const CHILD: c_int = libc::SIGCHLD;

/// The flags that would keep signals from our watchers too. The handler applies them to its predecessor.
const IMITATED: c_int = libc::SA_RESETHAND | libc::SA_NOCLDSTOP;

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
    /// How many [`Caught`] there are, and how many of those are watchers'. They change under the lock.
    holders: AtomicUsize,
    watchers: AtomicUsize,
    unclaimed: Unclaimed,
    layers: AtomicUsize,
    /// Each layer's predecessor, or zero. One array per signature, so that no read is torn.
    plain: [AtomicUsize; LAYERS],
    with_info: [AtomicUsize; LAYERS],
    /// Which of [`IMITATED`] each predecessor has asked for.
    flags: [AtomicI32; LAYERS],
}

static SHARED: [Shared; SIGNALS] = [const {
    Shared {
        counter: OnceLock::new(),
        holders: AtomicUsize::new(0),
        watchers: AtomicUsize::new(0),
        unclaimed: Unclaimed::new(),
        layers: AtomicUsize::new(0),
        plain: [const { AtomicUsize::new(0) }; LAYERS],
        with_info: [const { AtomicUsize::new(0) }; LAYERS],
        flags: [const { AtomicI32::new(0) }; LAYERS],
    }
}; SIGNALS];

/// For each signal, what each of its layers has replaced.
static REPLACED: Global<[Vec<libc::sigaction>; SIGNALS]> =
    Global::new([const { Vec::new() }; SIGNALS]);

extern "C" fn handle<const LAYER: usize>(
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) {
    let Some(shared) = SHARED.get(signal as usize) else { return };
    if LAYER + 1 >= shared.layers.load(SeqCst)
        && let Some(counter) = shared.counter.get()
    {
        if shared.watchers.load(SeqCst) == 0 && !shared.has_predecessor(LAYER) {
            shared.unclaimed.note(counter.count() + 1);
        }
        counter.increment();
        // The last holder may have gone on another thread since this call began.
        if shared.holders.load(SeqCst) == 0 {
            pass_on(signal);
        }
    }
    let asks_for = |flag| shared.flags[LAYER].load(SeqCst) & flag != 0;
    if signal == CHILD && asks_for(libc::SA_NOCLDSTOP) && is_only_a_stop(info) {
        return;
    }
    let fetch = |place: &AtomicUsize| match asks_for(libc::SA_RESETHAND) {
        true => place.swap(0, SeqCst),
        false => place.load(SeqCst),
    };
    match (fetch(&shared.plain[LAYER]), fetch(&shared.with_info[LAYER])) {
        (0, 0) => {}
        // SAFETY: `sigaction` reported this address as a handler without `SA_SIGINFO`.
        (plain, 0) => unsafe { mem::transmute::<usize, Plain>(plain)(signal) },
        // SAFETY: `sigaction` reported this address as a handler with `SA_SIGINFO`.
        (_, full) => unsafe { mem::transmute::<usize, WithInfo>(full)(signal, info, context) },
    }
}

impl Shared {
    fn has_predecessor(&self, layer: usize) -> bool {
        self.plain[layer].load(SeqCst) | self.with_info[layer].load(SeqCst) != 0
    }
}

/// Gives an unclaimed signal its default effect, if that is back in force. Async-signal-safe.
fn pass_on(signal: c_int) {
    let is_default = || action(signal, None).is_ok_and(|it| it.sa_sigaction == libc::SIG_DFL);
    let unclaimed = &SHARED[signal as usize].unclaimed;
    if unclaimed.is_any() && is_default() && unclaimed.claim() {
        // SAFETY: the calls take only numbers. Neither can fail.
        unsafe { libc::kill(libc::getpid(), signal) };
    }
}

/// Whether a `SIGCHLD` tells of a stop or a continue, and no exit has been merged into it.
fn is_only_a_stop(info: *const libc::siginfo_t) -> bool {
    // SAFETY: it is what the kernel gave the handler, or null from another library's.
    let code = unsafe { info.as_ref() }.map(|info| info.si_code);
    let saved = errno::errno();
    let is_stop = matches!(code, Some(libc::CLD_STOPPED | libc::CLD_CONTINUED | libc::CLD_TRAPPED))
        && !super::process::any_has_exited();
    errno::set_errno(saved);
    is_stop
}

/// The counter of a signal below [`SIGNALS`].
pub(crate) fn counter(signal: c_int) -> &'static Arc<Counter> {
    super::fork::get_or_init(&SHARED[signal as usize].counter, Arc::default)
}

pub(crate) fn unclaimed(signal: c_int) -> &'static Unclaimed {
    &SHARED[signal as usize].unclaimed
}

pub(crate) fn is_ignored(signal: c_int) -> bool {
    action(signal, None).is_ok_and(|current| current.sa_sigaction == libc::SIG_IGN)
}

/// Keeps a signal caught. Dropping the last one restores the previous disposition.
#[derive(Debug)]
pub(crate) struct Caught {
    signal: c_int,
    is_watcher: bool,
}

impl Caught {
    /// A watcher answers for every signal that comes. For a wait's cancellation they are [`Unclaimed`].
    pub(crate) fn new(signal: c_int, is_watcher: bool) -> io::Result<Self> {
        counter(signal);
        super::library::keep_loaded();
        // Counted before the handler can run. If this fails, it is dropped after the lock.
        let caught = Self { signal, is_watcher };
        let (shared, replaced) = (&SHARED[signal as usize], &mut REPLACED.lock()[signal as usize]);
        shared.holders.fetch_add(1, SeqCst);
        shared.watchers.fetch_add(is_watcher.into(), SeqCst);
        let current = action(signal, None)?;
        if let Some(layer) = layer_of(&current).filter(|&layer| layer < replaced.len()) {
            replaced.truncate(layer + 1);
        } else {
            if current.sa_sigaction != libc::SIG_DFL {
                // Other code has had, or has refused, whatever came before.
                shared.unclaimed.claim();
            }
            install(signal, replaced, current)?;
        }
        shared.layers.store(replaced.len(), SeqCst);
        Ok(caught)
    }
}

/// Puts ours over `current`, or over whatever other code has installed since that was read.
fn install(
    signal: c_int,
    replaced: &mut Vec<libc::sigaction>,
    mut current: libc::sigaction,
) -> io::Result<()> {
    let mut written = None;
    loop {
        let expected = written.unwrap_or(current.sa_sigaction);
        let ours = add_layer(signal, replaced, current)?;
        current = action(signal, Some(&ours)).inspect_err(|_| _ = replaced.pop())?;
        if current.sa_sigaction == expected {
            return Ok(());
        }
        // A handler that came over one of ours may call it, so that layer stays.
        if written.replace(ours.sa_sigaction).is_none() {
            replaced.pop();
        }
    }
}

/// Makes `current` the predecessor of a new top layer, and returns what to install for that.
fn add_layer(
    signal: c_int,
    replaced: &mut Vec<libc::sigaction>,
    mut current: libc::sigaction,
) -> io::Result<libc::sigaction> {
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
    shared.flags[layer].store(current.sa_flags & IMITATED, SeqCst);
    replaced.push(current);

    // The predecessor keeps its mask and its flags. Without one, nobody expects an interrupted call.
    let mut ours = current;
    ours.sa_sigaction = *handler as usize;
    ours.sa_flags = match previous {
        0 => libc::SA_RESTART | (current.sa_flags & (libc::SA_ONSTACK | libc::SA_NOCLDWAIT)),
        _ => current.sa_flags & !IMITATED,
    } | libc::SA_SIGINFO;
    Ok(ours)
}

impl Drop for Caught {
    fn drop(&mut self) {
        let (signal, shared) = (self.signal, &SHARED[self.signal as usize]);
        let replaced = &mut REPLACED.lock()[signal as usize];
        let is_last = shared.holders.load(SeqCst) == 1;
        if is_last {
            restore(signal, replaced);
        }
        shared.watchers.fetch_sub(self.is_watcher.into(), SeqCst);
        shared.holders.fetch_sub(1, SeqCst);
        if is_last {
            pass_on(signal);
        }
    }
}

fn restore(signal: c_int, replaced: &mut Vec<libc::sigaction>) {
    let shared = &SHARED[signal as usize];
    let Some(layer) = action(signal, None).ok().as_ref().and_then(layer_of) else { return };
    let Some(mut previous) = replaced.get(layer).copied() else { return };
    if !shared.has_predecessor(layer) && previous.sa_sigaction != libc::SIG_IGN {
        // There was no handler, or one that was for a single signal and has had it.
        previous.sa_sigaction = libc::SIG_DFL;
    }
    match action(signal, Some(&previous)) {
        Ok(old) if layer_of(&old) == Some(layer) => {
            replaced.truncate(layer);
            shared.layers.store(layer, SeqCst);
        }
        // Other code has installed its own since we looked.
        Ok(theirs) => _ = action(signal, Some(&theirs)),
        Err(_) => {}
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
