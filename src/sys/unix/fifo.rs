//! Opens a command's files without waiting, as an `open` of a FIFO does until its other end is open too.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use super::errors;
use super::fd::{is_fifo, number, set_nonblocking};
use super::fork::PrivateFd;
use super::pipe::Pipe;
use super::poller::{READ, ready_now};

/// The inner error is a FIFO that has no writer yet, with the bytes that it took to find that out.
pub(crate) fn open_to_read(path: &Path) -> io::Result<Result<File, (Vec<u8>, Pipe)>> {
    let file = open(path, OpenOptions::new().read(true))?.ok_or_else(errors::bad_descriptor)?;
    match lacks_a_writer(&file)? {
        Some(read) => Ok(Err((read, Pipe::awaiting_a_writer(PrivateFd::adopt(file)?)?))),
        None => blocking(file).map(Ok),
    }
}

/// Creates or empties a file. `None` is a FIFO that has no reader yet.
pub(crate) fn open_to_write(path: &Path) -> io::Result<Option<File>> {
    open(path, OpenOptions::new().write(true).create(true).truncate(true))?
        .map(blocking)
        .transpose()
}

/// Tries again for a FIFO that had no reader.
pub(crate) fn reopen(path: &Path) -> io::Result<Option<Pipe>> {
    let file = open(path, OpenOptions::new().write(true))?;
    file.map(|file| Pipe::new(PrivateFd::adopt(file)?)).transpose()
}

fn blocking(file: File) -> io::Result<File> {
    set_nonblocking(&file, false).map(|()| file)
}

/// The file is left non-blocking. `None` is a FIFO to write to that has no reader yet.
fn open(path: &Path, options: &OpenOptions) -> io::Result<Option<File>> {
    let is_fifo = || path.metadata().is_ok_and(|found| found.file_type().is_fifo());
    match options.clone().custom_flags(libc::O_NONBLOCK).open(path) {
        Err(error) if error.raw_os_error() == Some(libc::ENXIO) && is_fifo() => Ok(None),
        // Another process has a lease on a regular file, and has been asked to give that up.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => options.open(path).map(Some),
        result => result.map(Some),
    }
}

/// For a FIFO from [`open`] that has no writer yet: the bytes that it took to find that out.
fn lacks_a_writer(mut file: &File) -> io::Result<Option<Vec<u8>>> {
    if !is_fifo(file) || ready_now(number(file), READ) != 0 {
        return Ok(None);
    }
    let mut byte = [0];
    match file.read(&mut byte) {
        Ok(count) => Ok(Some(byte[..count].into())),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        Err(error) => Err(error),
    }
}
