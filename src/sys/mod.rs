//! How is the operating system asked?
//!
//! Each platform has a folder with the same modules, and the files beside those serve both. Nothing outside
//! `sys/` names `libc`, `rustix` or `windows-sys`.

pub(crate) mod cache;
pub(crate) mod clock;
pub(crate) mod counter;
pub(crate) mod inotify;
mod interest;
pub(crate) mod stack;
pub(crate) mod unclaimed;
#[cfg(unix)]
mod unix;
pub(crate) mod wall_clock;
#[cfg(windows)]
mod windows;

#[cfg(unix)]
pub(crate) use unix::*;
#[cfg(windows)]
pub(crate) use windows::*;
