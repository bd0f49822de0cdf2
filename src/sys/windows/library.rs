//! The program or DLL that this crate is a part of.

use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};

use windows_sys::Win32::Foundation::HMODULE;
use windows_sys::Win32::System::LibraryLoader::{
    GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, GET_MODULE_HANDLE_EX_FLAG_PIN,
    GET_MODULE_HANDLE_EX_FLAG_UNCHANGED_REFCOUNT, GetModuleHandleExW, GetModuleHandleW,
};

/// Makes `FreeLibrary` leave this code in memory. It comes before any thread or handler is given some.
pub(crate) fn keep_loaded() {
    // Not a `Once`: the thread that waited for it might hold the loader's lock.
    static KEPT: AtomicBool = AtomicBool::new(false);
    if !KEPT.load(Ordering::Acquire) {
        this_module(GET_MODULE_HANDLE_EX_FLAG_PIN);
        KEPT.store(true, Ordering::Release);
    }
}

pub(super) fn is_in_the_program() -> bool {
    // SAFETY: a null name asks for the program's own module.
    this_module(GET_MODULE_HANDLE_EX_FLAG_UNCHANGED_REFCOUNT)
        == unsafe { GetModuleHandleW(ptr::null()) }
}

fn this_module(flag: u32) -> HMODULE {
    let (address, mut module) = (this_module as *const u16, ptr::null_mut());
    // SAFETY: with this flag the name is only an address, and `module` is a place for the result.
    unsafe {
        GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | flag, address, &mut module)
    };
    module
}

/// Whether `ExitProcess` has ended all other threads, whatever they had locked, and the thread pool.
pub(super) fn is_exiting() -> bool {
    #[link(name = "ntdll")]
    unsafe extern "system" {
        safe fn RtlDllShutdownInProgress() -> u8;
    }
    RtlDllShutdownInProgress() != 0
}

/// Has `$action` run as the program or library is loaded.
macro_rules! at_load {
    ($action:expr) => {
        #[used]
        #[unsafe(link_section = ".CRT$XCU")]
        static AT_LOAD: extern "C" fn() = {
            extern "C" fn run() {
                $action
            }
            run
        };
    };
}
pub(crate) use at_load;
