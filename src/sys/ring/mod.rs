//! How do many sockets receive and send in one system call?
//!
//! With io_uring, where the system and the build have it. Elsewhere a `Ring` cannot be made.

use std::io;

use crate::sys::fd::RawFd;

#[cfg_attr(
    all(
        feature = "io-uring",
        target_os = "linux",
        not(any(anyevent_loom, anyevent_portable)),
        any(
            target_arch = "x86_64",
            target_arch = "aarch64",
            target_arch = "riscv64",
            target_arch = "loongarch64",
            target_arch = "powerpc64"
        )
    ),
    path = "uring.rs"
)]
mod backend;

pub(crate) use backend::{IS_BUILT, Ring};

/// Names one socket's receiving, from its start until it has stopped.
pub(crate) type Token = usize;

#[allow(dead_code, reason = "nothing makes one in a build without a ring")]
pub(crate) enum Received<'a> {
    Bytes(&'a [u8]),
    /// An ordinary read finds whatever comes next, except this error, which the kernel tells only once.
    Stopped(Option<io::Error>),
}

/// One send of a batch.
pub(crate) struct Outgoing {
    #[allow(dead_code, reason = "nothing sends in a build without a ring")]
    pub(crate) socket: RawFd,
    pub(crate) bytes: Vec<u8>,
    /// How many of the bytes the socket has taken. It is `None` while the kernel has them.
    pub(crate) sent: Option<io::Result<usize>>,
}
