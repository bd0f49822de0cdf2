//! What a command leaves behind.

use std::fmt;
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
            _ => self.others.get(fd),
        }
    }
}

/// What a command had written when it was killed for its [timeout](super::RunCmd::timeout) or for
/// [too much output](super::RunCmd::max_output). It is the `source` of that error.
///
/// ```
/// # #[cfg(unix)] {
/// use anyevent::process::{PartialOutput, shell};
///
/// let slow = shell("echo halfway; exec sleep 60").timeout(std::time::Duration::from_millis(100));
/// let error = slow.wait().unwrap_err();
/// let written: &PartialOutput = error.get_ref().and_then(|it| it.downcast_ref()).unwrap();
/// assert!(b"halfway\n".starts_with(written.stdout()) && written.stderr().is_empty());
/// assert_eq!(written.collected(1), written.stdout());
/// # }
/// ```
#[derive(Clone, Eq, PartialEq)]
pub struct PartialOutput(pub(super) Collected);

impl PartialOutput {
    /// What was collected from descriptor 1.
    pub fn stdout(&self) -> &[u8] {
        self.collected(1)
    }

    /// What was collected from descriptor 2.
    pub fn stderr(&self) -> &[u8] {
        self.collected(2)
    }

    /// What was collected from any descriptor.
    pub fn collected(&self, fd: RawFd) -> &[u8] {
        self.0.get(fd)
    }
}

/// It shows the end of each descriptor's output, which is where the command had got to.
impl fmt::Display for PartialOutput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 200;
        write!(f, "the command had written {} bytes", self.0.total())?;
        for (fd, bytes) in &self.0.0 {
            let end = &bytes[bytes.len().saturating_sub(SHOWN)..];
            write!(f, "; descriptor {fd} ended with \"{}\"", end.escape_ascii())?;
        }
        Ok(())
    }
}

impl fmt::Debug for PartialOutput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PartialOutput({self})")
    }
}

impl std::error::Error for PartialOutput {}

/// The bytes of each descriptor, in the order of their numbers.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(super) struct Collected(Vec<(RawFd, Vec<u8>)>);

impl Collected {
    fn find(&self, fd: RawFd) -> Result<usize, usize> {
        self.0.binary_search_by_key(&fd, |entry| entry.0)
    }

    fn get(&self, fd: RawFd) -> &[u8] {
        self.find(fd).map_or(&[], |at| &self.0[at].1)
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
