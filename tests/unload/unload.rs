//! Calls one function of the plugin on a thread that ends, and unloads the plugin at once.
//!
//! A crash comes only in some runs, so this also asks the loader whether the code is still there.

use std::ffi::{CString, c_void};

fn main() {
    let arguments = std::env::args().skip(1).map(|argument| CString::new(argument).unwrap());
    let [path, name] = <[_; 2]>::try_from(arguments.collect::<Vec<_>>()).unwrap();
    // SAFETY: the strings are valid, and each of the plugin's functions has this type.
    let is_loaded = unsafe {
        libc::alarm(50);
        let plugin = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!plugin.is_null());
        let function = libc::dlsym(plugin, name.as_ptr());
        let function =
            std::mem::transmute::<*mut c_void, Option<extern "C" fn()>>(function).unwrap();
        std::thread::spawn(move || function()).join().unwrap();
        assert_eq!((libc::dlclose(plugin), libc::raise(libc::SIGWINCH)), (0, 0));
        !libc::dlopen(path.as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD).is_null()
    };
    assert_eq!(is_loaded, name.as_c_str() != c"nothing");
}
