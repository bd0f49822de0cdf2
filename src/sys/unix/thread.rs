//! The start and the end of a thread.

use std::ffi::c_void;
use std::io;
use std::sync::OnceLock;
use std::thread::{Builder, JoinHandle};

use super::library::keep_loaded;

pub(crate) fn spawn(
    name: &str,
    body: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    keep_loaded();
    Builder::new().name(name.into()).spawn(body)
}

/// Runs `action` as this thread ends. Unlike a `thread_local!`, this can be asked for again from
/// inside a destructor.
pub(crate) fn once_more(action: fn()) {
    extern "C" fn run(action: *mut c_void) {
        // SAFETY: the only values stored under the key are the `fn()` pointers below.
        unsafe { std::mem::transmute::<*mut c_void, fn()>(action)() }
    }
    keep_loaded();
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    let key = KEY.get_or_init(|| {
        let mut key = 0;
        // SAFETY: `key` is a valid place for the result.
        (unsafe { libc::pthread_key_create(&mut key, Some(run)) } == 0).then_some(key)
    });
    if let Some(key) = *key {
        // SAFETY: the key was created above and is never deleted.
        unsafe { libc::pthread_setspecific(key, action as *const c_void) };
    }
}
