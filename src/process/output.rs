//! What a command leaves behind.

use std::process::ExitStatus;

use crate::error::{Error, Result};
use crate::sys::fd::RawFd;

/// What a command left behind. See the [module](super) for an example.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Output {
    /// How it ended.
    pub status: ExitStatus,
    /// What was collected from descriptor 1.
    pub stdout: Vec<u8>,
    /// What was collected from descriptor 2.
    pub stderr: Vec<u8>,
    others: Collected,
}

impl Output {
    pub(super) fn new(status: ExitStatus, mut collected: Collected) -> Self {
        Self { status, stdout: collected.take(1), stderr: collected.take(2), others: collected }
    }

    /// What was collected from any descriptor. See [`Sink`](super::Sink) for an example.
    pub fn collected(&self, fd: RawFd) -> &[u8] {
        match fd {
            1 => &self.stdout,
            2 => &self.stderr,
            _ => self.others.find(fd).map_or(&[], |at| &self.others.0[at].1),
        }
    }
}

/// The bytes of each descriptor, in the order of their numbers.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(super) struct Collected(Vec<(RawFd, Vec<u8>)>);

impl Collected {
    fn find(&self, fd: RawFd) -> Result<usize, usize> {
        self.0.binary_search_by_key(&fd, |entry| entry.0)
    }

    fn take(&mut self, fd: RawFd) -> Vec<u8> {
        self.find(fd).map_or_else(|_| Vec::new(), |at| self.0.remove(at).1)
    }

    pub(super) fn total(&self) -> usize {
        self.0.iter().map(|entry| entry.1.len()).sum()
    }

    pub(super) fn append(&mut self, fd: RawFd, bytes: &[u8]) -> Result<()> {
        let at = self.find(fd).unwrap_or_else(|at| {
            self.0.insert(at, (fd, Vec::new()));
            at
        });
        let buffer = &mut self.0[at].1;
        buffer
            .try_reserve(bytes.len())
            .map_err(|error| Error::io("cannot hold a command's output", error))?;
        buffer.extend_from_slice(bytes);
        Ok(())
    }
}
