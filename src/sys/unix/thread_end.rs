//! One more destructor for a thread whose `thread_local!` destructors have begun to run.

use std::ffi::c_void;
use std::sync::OnceLock;

/// Runs `action` as this thread ends. Unlike a `thread_local!`, this can be asked for again from
/// inside a destructor.
pub(crate) fn once_more(action: fn()) {
    extern "C" fn run(action: *mut c_void) {
        // SAFETY: the only values stored under the key are the `fn()` pointers below.
        unsafe { std::mem::transmute::<*mut c_void, fn()>(action)() }
    }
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
