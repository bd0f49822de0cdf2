//! The pipes of commands.

use std::io;
use std::sync::atomic::AtomicBool;

use super::fd::{self, RawFd};
/// The end that a command is to get. Until the gate is held, a fork could keep an ordinary one open.
pub(crate) use super::fork::PrivateFd as ChildEnd;
use super::fork::PrivateFd;

/// This process's end. No call on it blocks.
pub(crate) struct Pipe {
    end: PrivateFd,
    /// It is a FIFO whose first writer has yet to come.
    may_lack_a_writer: AtomicBool,
}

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
        fd::set_nonblocking(&end, true)
            .map(|()| Self { end, may_lack_a_writer: AtomicBool::new(false) })
    }

    /// For the reading end of a FIFO that has had no writer yet.
    pub(super) fn awaiting_a_writer(end: PrivateFd) -> io::Result<Self> {
        Ok(Self { may_lack_a_writer: AtomicBool::new(true), ..Self::new(end)? })
    }

    /// What a poller knows it by.
    pub(crate) fn raw(&self) -> RawFd {
        self.end.raw()
    }

    pub(crate) fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        fd::check_writer(&self.end, &self.may_lack_a_writer)?;
        fd::read(&self.end, buffer)
    }

    /// Reads into the spare capacity of `buffer`.
    pub(crate) fn read_more(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        fd::read_more(&self.end, buffer)
    }

    pub(crate) fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        fd::write(&self.end, bytes, &mut false)
    }
}
