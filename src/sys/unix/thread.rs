//! The start and the end of a thread.

use std::cell::Cell;
use std::ffi::c_void;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::thread::Builder;

use super::fork::Process;
use super::library::keep_loaded;

/// What std gives a thread by default.
const STACK_SIZE: usize = 2 << 20;

type Body = Box<dyn FnOnce() + Send>;

pub(crate) fn spawn(name: &'static str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    spawn_boxed(name, Box::new(body))
}

/// Not generic, so that std's code for starting a thread is compiled only once.
fn spawn_boxed(name: &'static str, body: Body) -> io::Result<()> {
    keep_loaded();
    if Process::is_a_fork() {
        spawn_without_std(name, body)
    } else {
        Builder::new().name(name.into()).spawn(body).map(drop)
    }
}

/// std takes a process-wide lock as each of its threads starts or ends. If a fork came at such a moment,
/// no thread of std's ever gets going in the child.
fn spawn_without_std(_name: &'static str, body: Body) -> io::Result<()> {
    extern "C" fn start(body: *mut c_void) -> *mut c_void {
        // SAFETY: it is the box that was made for this thread.
        let body = unsafe { Box::from_raw(body.cast::<Body>()) };
        let _ = catch_unwind(AssertUnwindSafe(body));
        std::ptr::null_mut()
    }
    let named: Body = Box::new(move || {
        #[cfg(target_os = "linux")]
        let _ = std::ffi::CString::new(_name).map(|name| rustix::thread::set_name(&name));
        body();
    });
    let body = Box::into_raw(Box::new(named));
    // SAFETY: the attributes are initialized before their use. The thread owns `body`, if it starts.
    unsafe {
        let (mut attributes, mut thread) = (std::mem::zeroed(), std::mem::zeroed());
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setstacksize(&mut attributes, STACK_SIZE);
        libc::pthread_attr_setdetachstate(&mut attributes, libc::PTHREAD_CREATE_DETACHED);
        let code = libc::pthread_create(&mut thread, &attributes, start, body.cast());
        libc::pthread_attr_destroy(&mut attributes);
        if code != 0 {
            drop(Box::from_raw(body));
            return Err(io::Error::from_raw_os_error(code));
        }
    }
    Ok(())
}

/// A thread-local that is never dropped, and so can be used from any other's destructor. The function
/// gives its address, so that std's accessors are compiled once and not for each use.
#[cfg(not(anyevent_loom))]
pub(crate) struct Lasting<T>(fn() -> *const T);

#[cfg(not(anyevent_loom))]
impl<T> Lasting<T> {
    /// # Safety
    ///
    /// What `address` returns must be valid for as long as the calling thread runs.
    pub(crate) const unsafe fn new(address: fn() -> *const T) -> Self {
        Self(address)
    }

    #[inline]
    pub(crate) fn with<R>(&self, action: impl FnOnce(&T) -> R) -> R {
        action(self.get())
    }

    #[inline]
    fn get(&self) -> &T {
        // SAFETY: the value lasts as long as this thread, and only `with` lends it out, for one call.
        unsafe { &*self.0() }
    }
}

/// Declares a [`Lasting`] thread-local.
#[cfg(not(anyevent_loom))]
macro_rules! lasting_local {
    (static $name:ident: $type:ty = $value:expr) => {
        const $name: $crate::sys::thread::Lasting<$type> = {
            thread_local! {
                static VALUE: std::mem::ManuallyDrop<$type> =
                    const { std::mem::ManuallyDrop::new($value) };
            }
            #[inline]
            fn address() -> *const $type {
                VALUE.with(|value| &raw const **value)
            }
            // SAFETY: a thread-local without a destructor lasts as long as its thread.
            unsafe { $crate::sys::thread::Lasting::new(address) }
        };
    };
}
#[cfg(not(anyevent_loom))]
pub(crate) use lasting_local;

/// There is no cheap way to ask, and the usual stacks have room for the default limit on nesting.
#[inline]
pub(crate) fn is_short_of_stack() -> bool {
    false
}

/// Other threads can begin and end during a thread's destructors.
pub(crate) fn holds_loader_lock() -> bool {
    false
}

struct End(Cell<fn()>);

impl Drop for End {
    fn drop(&mut self) {
        self.0.get()();
    }
}

/// Runs `action` as this thread ends. It can be asked for again from inside a destructor.
pub(crate) fn at_end(action: fn()) {
    thread_local!(static END: End = const { End(Cell::new(|| ())) });
    if END.try_with(|end| end.0.set(action)).is_err() {
        once_more(action);
    }
}

fn once_more(action: fn()) {
    extern "C" fn run(action: *mut c_void) {
        // SAFETY: the only values stored under the key are the `fn()` pointers below.
        unsafe { std::mem::transmute::<*mut c_void, fn()>(action)() }
    }
    keep_loaded();
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    let key = super::fork::get_or_init(&KEY, || {
        let mut key = 0;
        // SAFETY: `key` is a valid place for the result.
        (unsafe { libc::pthread_key_create(&mut key, Some(run)) } == 0).then_some(key)
    });
    if let Some(key) = *key {
        // SAFETY: the key was created above and is never deleted.
        unsafe { libc::pthread_setspecific(key, action as *const c_void) };
    }
}
