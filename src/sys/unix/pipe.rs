//! The pipes of commands.

use std::io;

use super::fd::{self, RawFd};
/// The end that a command is to get. Until the gate is held, a fork could keep an ordinary one open.
pub(crate) use super::fork::PrivateFd as ChildEnd;
use super::fork::PrivateFd;

/// This process's end. No call on it blocks.
pub(crate) struct Pipe(PrivateFd);

impl Pipe {
    pub(crate) fn from_child() -> io::Result<(Self, ChildEnd)> {
        let (reader, writer) = PrivateFd::pipe()?;
        Ok((Self::new(reader)?, writer))
    }

    pub(crate) fn to_child() -> io::Result<(Self, ChildEnd)> {
        let (reader, writer) = PrivateFd::pipe()?;
        Ok((Self::new(writer)?, reader))
    }

    pub(super) fn new(end: PrivateFd) -> io::Result<Self> {
        fd::set_nonblocking(&end, true).map(|()| Self(end))
    }

    /// What a poller knows it by.
    pub(crate) fn raw(&self) -> RawFd {
        self.0.raw()
    }

    pub(crate) fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        fd::read(&self.0, buffer)
    }

    /// Reads into the spare capacity of `buffer`.
    pub(crate) fn read_more(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        fd::read_more(&self.0, buffer)
    }

    pub(crate) fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        fd::write(&self.0, bytes, &mut false)
    }
}
