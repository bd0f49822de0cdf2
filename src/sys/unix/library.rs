//! The shared library that this crate may be a part of.

use std::sync::atomic::{AtomicBool, Ordering};

/// Makes `dlclose` leave this code in memory. It comes before any thread or handler is given some.
pub(crate) fn keep_loaded() {
    // Not a `Once`: the thread that waited for it might hold the loader's lock.
    static KEPT: AtomicBool = AtomicBool::new(false);
    if !KEPT.load(Ordering::Acquire) {
        reopen();
        KEPT.store(true, Ordering::Release);
    }
}

#[cfg(not(target_feature = "crt-static"))]
fn reopen() {
    // SAFETY: all zeroes is a valid `Dl_info`, and `dladdr` fills in the name of a loaded file.
    // `RTLD_NOLOAD` only counts one more user of that file, and runs no code.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(reopen as *const libc::c_void, &mut info) != 0
            && !info.dli_fname.is_null()
            && libc::dlopen(
                info.dli_fname,
                libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE,
            )
            .is_null()
        {
            // This is the program itself, whose next `dlerror` must not be about our call.
            libc::dlerror();
        }
    }
}

/// A static program is never unloaded.
#[cfg(target_feature = "crt-static")]
fn reopen() {}

/// Has `$action` run as the program or library is loaded.
#[cfg(feature = "tokio")]
macro_rules! at_load {
    ($action:expr) => {
        #[used]
        #[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
        #[cfg_attr(not(target_vendor = "apple"), unsafe(link_section = ".init_array"))]
        static AT_LOAD: extern "C" fn() = {
            extern "C" fn run() {
                $action
            }
            run
        };
    };
}
#[cfg(feature = "tokio")]
pub(crate) use at_load;
