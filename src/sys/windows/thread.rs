//! The start and the end of a thread.

use std::any::Any;
use std::cell::{Cell, OnceCell};
use std::ffi::{c_int, c_void};
use std::io;
use std::mem::ManuallyDrop;
use std::sync::Once;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::Builder;

use windows_sys::Win32::System::Threading::{
    GetCurrentThreadId, GetCurrentThreadStackLimits, TLS_OUT_OF_INDEXES, TlsAlloc, TlsFree,
    TlsGetValue, TlsSetValue,
};

use super::library::{is_exiting, is_in_the_program, keep_loaded};

pub(crate) fn spawn(name: &'static str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    spawn_boxed(name, Box::new(body))
}

/// Not generic, so that std's code for starting a thread is compiled only once.
fn spawn_boxed(name: &'static str, body: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    keep_loaded();
    Builder::new().name(name.into()).spawn(body).map(drop)
}

/// A main thread has only a megabyte, which a debug build fills before the default limit on nesting.
pub(crate) fn is_short_of_stack() -> bool {
    let (mut low, mut high) = (0, 0);
    // SAFETY: both are places for a result.
    unsafe { GetCurrentThreadStackLimits(&mut low, &mut high) };
    let here = (&raw const low).addr();
    (low..high).contains(&here) && here - low < 128 << 10
}

/// What a thread has until all its destructors have run. On the GNU targets std takes even a
/// thread-local without a destructor away before that.
#[derive(Default)]
struct Slot {
    at_end: Cell<Option<fn()>>,
    value: OnceCell<Box<dyn Any>>,
}

static INDEX: AtomicU32 = AtomicU32::new(TLS_OUT_OF_INDEXES);

/// The thread whose destructors are running, or zero. The loader's lock admits one at a time.
static ENDING: AtomicU32 = AtomicU32::new(0);

type LoaderCallback = extern "system" fn(*mut c_void, u32, *mut c_void);

/// The loader calls the `.CRT$XL` sections in alphabetical order, so these two come around all others.
#[used]
#[unsafe(link_section = ".CRT$XLAA")]
static FIRST: LoaderCallback = before_destructors;
#[used]
#[unsafe(link_section = ".CRT$XLY")]
static LAST: LoaderCallback = after_destructors;

const DLL_THREAD_DETACH: u32 = 3;

extern "system" fn before_destructors(_: *mut c_void, reason: u32, _: *mut c_void) {
    if reason == DLL_THREAD_DETACH {
        ENDING.store(this_thread(), Ordering::Relaxed);
    }
}

extern "system" fn after_destructors(_: *mut c_void, reason: u32, _: *mut c_void) {
    if reason != DLL_THREAD_DETACH {
        return;
    }
    if !existing_slot().is_null() {
        while run_at_end() {}
        // SAFETY: it is the box that `with_slot` made, and no call of that is under way on this thread.
        unsafe {
            drop(Box::from_raw(existing_slot()));
            TlsSetValue(INDEX.load(Ordering::Acquire), std::ptr::null());
        }
    }
    ENDING.store(0, Ordering::Relaxed);
}

fn this_thread() -> u32 {
    // SAFETY: the call takes nothing.
    unsafe { GetCurrentThreadId() }
}

/// Whether this thread's destructors are running under the loader's lock, which every other thread
/// needs in order to begin or to end.
pub(crate) fn holds_loader_lock() -> bool {
    ENDING.load(Ordering::Relaxed) == this_thread() || is_exiting()
}

fn existing_slot() -> *mut Slot {
    // SAFETY: the call takes only a number. It gives null for one that is no index.
    unsafe { TlsGetValue(INDEX.load(Ordering::Acquire)).cast() }
}

#[inline]
fn with_slot<R>(action: impl FnOnce(&Slot) -> R) -> R {
    let slot = Some(existing_slot()).filter(|slot| !slot.is_null()).unwrap_or_else(new_slot);
    // SAFETY: the slot is this thread's own, and is freed only by the loader's last call on it.
    action(unsafe { &*slot })
}

#[cold]
fn new_slot() -> *mut Slot {
    let slot = Box::into_raw(Box::<Slot>::default());
    // SAFETY: the calls take only numbers. The reads keep the linker from leaving the statics out.
    unsafe {
        (&raw const FIRST).read_volatile();
        (&raw const LAST).read_volatile();
        if INDEX.load(Ordering::Acquire) == TLS_OUT_OF_INDEXES {
            let (new, order) = (TlsAlloc(), Ordering::SeqCst);
            if INDEX.compare_exchange(TLS_OUT_OF_INDEXES, new, order, order).is_err() {
                TlsFree(new);
            }
        }
        // As with std's thread-locals, there is no going on without one.
        let is_stored = TlsSetValue(INDEX.load(Ordering::Acquire), slot.cast()) != 0;
        assert!(is_stored, "the process has no thread-local index left");
    }
    slot
}

/// See [`lasting_local`].
pub(crate) struct Lasting<T>(pub(crate) fn() -> T);

impl<T: 'static> Lasting<T> {
    #[inline]
    pub(crate) fn with<R>(&self, action: impl FnOnce(&T) -> R) -> R {
        with_slot(|slot| {
            let value = slot.value.get_or_init(|| Box::new(ManuallyDrop::new(self.0())));
            let value = value.downcast_ref::<ManuallyDrop<T>>();
            action(value.expect("the crate has one lasting thread-local"))
        })
    }
}

/// Declares the one thread-local that is never dropped, and so can be used from any other's destructor.
macro_rules! lasting_local {
    (static $name:ident: $type:ty = $value:expr) => {
        static $name: $crate::sys::thread::Lasting<$type> = $crate::sys::thread::Lasting(|| $value);
    };
}
pub(crate) use lasting_local;

/// Returns whether there was an action.
fn run_at_end() -> bool {
    !is_exiting() && with_slot(|slot| slot.at_end.take()).map(|action| action()).is_some()
}

struct End;

impl Drop for End {
    fn drop(&mut self) {
        run_at_end();
    }
}

/// Runs `action` as this thread ends. It can be asked for again from inside a destructor.
pub(crate) fn at_end(action: fn()) {
    unsafe extern "C" {
        safe fn atexit(action: extern "C" fn()) -> c_int;
    }
    // The main thread's destructors run only after the other threads have been killed.
    extern "C" fn after_main() {
        run_at_end();
    }
    static REGISTERED: Once = Once::new();
    thread_local!(static END: End = const { End });
    if !REGISTERED.is_completed() {
        let is_in_the_program = is_in_the_program();
        REGISTERED.call_once(|| _ = is_in_the_program.then(|| atexit(after_main)));
    }
    with_slot(|slot| slot.at_end.set(Some(action)));
    let _ = END.try_with(|_| {});
}
