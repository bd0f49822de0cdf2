//! The pipes of commands.
//!
//! Windows does not say when a pipe is ready, only when a transfer has completed. So this end is an
//! overlapped named pipe with one transfer at a time, and it counts as ready while none is under way.

use std::fs::OpenOptions;
use std::hash::{BuildHasher, RandomState};
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::{AsRawHandle, HandleOrInvalid, OwnedHandle};
use std::sync::{Arc, Mutex, MutexGuard};
use std::{io, ptr};

use windows_sys::Win32::Foundation::{ERROR_BROKEN_PIPE, ERROR_IO_PENDING};
use windows_sys::Win32::Storage::FileSystem as file;
use windows_sys::Win32::System::IO::{
    BindIoCompletionCallback, CancelIoEx, GetOverlappedResult, OVERLAPPED,
};
use windows_sys::Win32::System::Pipes::{CreateNamedPipeW, PIPE_REJECT_REMOTE_CLIENTS};

use super::errors::{self, check};
use super::event::Event;
use super::fd::RawFd;
use super::library::{is_exiting, keep_loaded};
use super::pool;
use crate::sync::lock_static;

/// The size of the pipe, and the most that one transfer moves.
const CHUNK: usize = 64 << 10;

/// The end that a command is to get.
pub(crate) struct ChildEnd(OwnedHandle);

impl ChildEnd {
    pub(crate) fn into_owned(self) -> io::Result<OwnedHandle> {
        Ok(self.0)
    }
}

/// This process's end. No call on it blocks. What has been written is delivered even after a drop.
pub(crate) struct Pipe(Arc<Shared>);

struct Shared {
    handle: OwnedHandle,
    is_reader: bool,
    /// Changed only under the lock of `state`.
    is_idle: Arc<Event>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The kernel has it during a transfer. After a read it holds what has come.
    buffer: Vec<u8>,
    /// How much of that has been handed out.
    taken: usize,
    /// The code of the error that has ended the pipe.
    failure: Option<i32>,
    /// No transfer is to start any more.
    is_cancelled: bool,
}

/// Belongs to the kernel until its callback.
#[repr(C)]
struct Transfer {
    overlapped: OVERLAPPED,
    buffer: Vec<u8>,
    pipe: Arc<Shared>,
}

impl Pipe {
    pub(crate) fn from_child() -> io::Result<(Self, ChildEnd)> {
        Self::new(true)
    }

    pub(crate) fn to_child() -> io::Result<(Self, ChildEnd)> {
        Self::new(false)
    }

    fn new(is_reader: bool) -> io::Result<(Self, ChildEnd)> {
        keep_loaded();
        // There is one instance, so if another process gets to this name first, one of the calls fails.
        let random = RandomState::new().hash_one(());
        let name = format!(r"\\.\pipe\anyevent.{}.{random:x}", std::process::id());
        let wide: Vec<u16> = name.encode_utf16().chain([0]).collect();
        let access = if is_reader { file::PIPE_ACCESS_INBOUND } else { file::PIPE_ACCESS_OUTBOUND };
        let mode = access | file::FILE_FLAG_FIRST_PIPE_INSTANCE | file::FILE_FLAG_OVERLAPPED;
        let (local, size) = (PIPE_REJECT_REMOTE_CLIENTS, CHUNK as u32);
        // SAFETY: the name ends in a NUL, null attributes are the default ones, and the handle is new.
        let handle = unsafe {
            let handle =
                CreateNamedPipeW(wide.as_ptr(), mode, local, 1, size, size, 0, ptr::null());
            HandleOrInvalid::from_raw_handle(handle)
        };
        let handle = OwnedHandle::try_from(handle).map_err(|_| io::Error::last_os_error())?;
        // Some programs ask for the attributes of their output, or set those of their input.
        let rights = match is_reader {
            true => file::FILE_GENERIC_WRITE | file::FILE_READ_ATTRIBUTES,
            false => file::FILE_GENERIC_READ | file::FILE_WRITE_ATTRIBUTES,
        };
        let theirs = OpenOptions::new().access_mode(rights).open(name)?;
        // SAFETY: every transfer on this handle is a `Transfer`, as the callback expects.
        check(unsafe { BindIoCompletionCallback(handle.as_raw_handle(), Some(on_completion), 0) })?;
        let shared =
            Shared { handle, is_reader, is_idle: Event::new(None), state: Mutex::default() };
        shared.is_idle.set();
        Ok((Self(Arc::new(shared)), ChildEnd(theirs.into())))
    }

    /// What a poller knows it by.
    pub(crate) fn raw(&self) -> RawFd {
        self.0.is_idle.number()
    }

    pub(crate) fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.take(buffer.len(), |bytes| buffer[..bytes.len()].copy_from_slice(bytes))
    }

    /// Reads into the spare capacity of `buffer`.
    pub(crate) fn read_more(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        self.take(buffer.capacity() - buffer.len(), |bytes| buffer.extend_from_slice(bytes))
    }

    fn take(&self, most: usize, copy: impl FnOnce(&[u8])) -> io::Result<usize> {
        let mut state = self.idle_state()?;
        let count = most.min(state.buffer.len() - state.taken);
        copy(&state.buffer[state.taken..][..count]);
        state.taken += count;
        if state.taken == state.buffer.len() && state.failure.is_none() {
            state.buffer.resize(CHUNK, 0);
            self.begin(&mut state);
        }
        match state.failure.map(io::Error::from_raw_os_error) {
            _ if count > 0 || most == 0 => Ok(count),
            Some(error) if errors::is(&error, ERROR_BROKEN_PIPE) => Ok(0),
            error => Err(error.unwrap_or(io::ErrorKind::WouldBlock.into())),
        }
    }

    pub(crate) fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let (mut state, bytes) = (self.idle_state()?, &bytes[..bytes.len().min(CHUNK)]);
        // The command would take an empty write for the end.
        if state.failure.is_none() && !bytes.is_empty() {
            bytes.clone_into(&mut state.buffer);
            self.begin(&mut state);
        }
        state.failure.map_or(Ok(bytes.len()), |code| Err(io::Error::from_raw_os_error(code)))
    }

    fn idle_state(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = lock_static(&self.0.state);
        if self.0.is_idle.is_set() { Ok(state) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }

    /// Has the pool start a transfer, since Wine loses one that completes while its thread is ending.
    fn begin(&self, state: &mut State) {
        let shared = self.0.clone();
        self.0.is_idle.reset();
        if pool::submit(move || shared.transfer(&mut lock_static(&shared.state))).is_err() {
            self.0.transfer(state);
        }
    }
}

impl Shared {
    /// Starts to fill or to empty the buffer.
    fn transfer(self: &Arc<Self>, state: &mut State) {
        if state.is_cancelled {
            return;
        }
        let (mut buffer, handle) = (std::mem::take(&mut state.buffer), self.handle.as_raw_handle());
        let (bytes, length) = (buffer.as_mut_ptr(), buffer.len() as u32);
        let transfer = Transfer { overlapped: OVERLAPPED::default(), buffer, pipe: self.clone() };
        let transfer = Box::into_raw(Box::new(transfer));
        state.taken = 0;
        // SAFETY: the transfer keeps its buffer and the handle, and nothing touches it before its callback.
        let begun = check(unsafe {
            match self.is_reader {
                true => file::ReadFile(handle, bytes, length, ptr::null_mut(), transfer.cast()),
                false => file::WriteFile(handle, bytes, length, ptr::null_mut(), transfer.cast()),
            }
        });
        if let Some(error) = begun.err().filter(|error| !errors::is(error, ERROR_IO_PENDING)) {
            // SAFETY: a transfer that fails at once has no callback.
            drop(unsafe { Box::from_raw(transfer) });
            state.failure = error.raw_os_error();
            self.is_idle.set();
        }
    }
}

unsafe extern "system" fn on_completion(_: u32, _: u32, transfer: *mut OVERLAPPED) {
    // SAFETY: it is the box that `Shared::transfer` made, and the kernel is done with it.
    let Transfer { overlapped, mut buffer, pipe } = *unsafe { Box::from_raw(transfer.cast()) };
    let mut count = 0;
    // SAFETY: the call only reads the result out of `overlapped`.
    let result = check(unsafe {
        GetOverlappedResult(pipe.handle.as_raw_handle(), &overlapped, &mut count, 0)
    });
    buffer.truncate(count as usize);
    let mut state = lock_static(&pipe.state);
    (state.buffer, state.failure) = (buffer, result.err().and_then(|error| error.raw_os_error()));
    pipe.is_idle.set();
}

impl Drop for Pipe {
    fn drop(&mut self) {
        if self.0.is_reader && !is_exiting() {
            lock_static(&self.0.state).is_cancelled = true;
            // SAFETY: the handle is open, and null means any transfer on it.
            unsafe { CancelIoEx(self.0.handle.as_raw_handle(), ptr::null()) };
        }
    }
}
