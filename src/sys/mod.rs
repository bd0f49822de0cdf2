//! How is the operating system asked?
//!
//! Each platform has a folder with the same modules. Nothing outside `sys/` names `libc` or `rustix`.

mod unix;

pub(crate) use unix::*;
