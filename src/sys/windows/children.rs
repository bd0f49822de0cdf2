//! Watches and ends children, through their handles. Any number of handles can read a status.

use std::os::windows::io::{AsHandle, AsRawHandle, OwnedHandle};
use std::os::windows::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::sync::Arc;
use std::{io, ptr};

use windows_sys::Wdk::System::Threading::{NtQueryInformationProcess, ProcessBasicInformation};
use windows_sys::Win32::Foundation::{RtlNtStatusToDosError, WAIT_OBJECT_0};
use windows_sys::Win32::System::JobObjects as jobs;
use windows_sys::Win32::System::Threading as api;

use super::errors::{adopt, check, not_a_child};
use super::event::Event;
use super::private_fd::PrivateFd;
use super::signal::{BREAK, KILL, TERM};
use super::{console, pool};

/// What a process has in place of an exit code.
const STILL_ACTIVE: u32 = 259;
/// The exit code of a process that is killed, as with std.
const KILLED: u32 = 1;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Report {
    pub(crate) pid: u32,
    pub(crate) status: ExitStatus,
}

impl Report {
    pub(crate) fn is_exit(&self) -> bool {
        true
    }
}

pub(crate) enum Notice {
    Readable(Arc<PrivateFd>),
    #[expect(dead_code, reason = "no signal tells of a child here")]
    Signal(i32),
}

/// One watcher's view of a child.
#[derive(Debug)]
pub(crate) struct Inbox {
    pid: u32,
    process: Arc<OwnedHandle>,
    /// Holds it and all that it starts, if it leads a group.
    job: Option<OwnedHandle>,
}

impl Inbox {
    /// Fails for a process that is not a child, and for one that has exited with no handle left open.
    pub(crate) fn open(pid: Option<u32>, _: bool, known: Option<&Child>) -> io::Result<Self> {
        let pid = pid.ok_or(io::ErrorKind::Unsupported)?;
        let process = match known {
            Some(child) => child.as_handle().try_clone_to_owned()?,
            None => open_child(pid)?,
        };
        Ok(Self { pid, process: Arc::new(process), job: None })
    }

    pub(super) fn of_new_child(child: Child, job: Option<OwnedHandle>) -> Arc<Self> {
        Arc::new(Self { pid: child.id(), process: Arc::new(child.into()), job })
    }

    pub(crate) fn pid(&self) -> u32 {
        self.pid
    }

    pub(crate) fn is_lost(&self) -> bool {
        false
    }

    /// What tells of the exit.
    pub(crate) fn notice(&self) -> io::Result<Notice> {
        let event = Event::new(None);
        let wait = pool::Wait::new(self.process.clone(), &event)?;
        Ok(Notice::Readable(Arc::new(PrivateFd { event, _cause: Some(Box::new(wait)) })))
    }

    pub(crate) fn is_running(&self) -> bool {
        // SAFETY: the handle is open.
        unsafe { api::WaitForSingleObject(self.process.as_raw_handle(), 0) != WAIT_OBJECT_0 }
    }

    fn code(&self) -> io::Result<u32> {
        let mut code = 0;
        // SAFETY: the handle is open, and `code` is a place for the result.
        check(unsafe { api::GetExitCodeProcess(self.process.as_raw_handle(), &mut code) })?;
        Ok(code)
    }

    /// Returns whether the child was still there to be sent it.
    pub(crate) fn signal(&self, signal: i32) -> io::Result<bool> {
        match signal {
            0 => Ok(self.is_running()),
            KILL | TERM if !self.is_running() => Ok(false),
            KILL | TERM => self.terminate().map(|()| true),
            _ => Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "Windows can only end a process (9 or 15), or send Ctrl-Break (21) to a process group",
            )),
        }
    }

    fn terminate(&self) -> io::Result<()> {
        // SAFETY: the handle is open.
        match check(unsafe { api::TerminateProcess(self.process.as_raw_handle(), KILLED) }) {
            // It is refused for a process that has begun to exit.
            Err(error) if self.code()? == STILL_ACTIVE && self.is_running() => Err(error),
            _ => Ok(()),
        }
    }

    /// As `signal`, for the process group that the child was started to lead.
    pub(crate) fn signal_group(&self, signal: i32) -> io::Result<bool> {
        match (signal, &self.job) {
            (KILL | TERM, Some(job)) => {
                // SAFETY: the handle is open.
                check(unsafe { jobs::TerminateJobObject(job.as_raw_handle(), KILLED) })?
            }
            (BREAK, Some(job)) => console::send_break(job, self.pid)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(crate) fn exit(&self) -> Option<Report> {
        self.next().ok()?
    }

    /// The exit, once it has come.
    pub(crate) fn next(&self) -> io::Result<Option<Report>> {
        let report = |code| Report { pid: self.pid, status: ExitStatus::from_raw(code) };
        (!self.is_running()).then(|| self.code().map(report)).transpose()
    }
}

fn open_child(pid: u32) -> io::Result<OwnedHandle> {
    let access = api::PROCESS_SYNCHRONIZE | api::PROCESS_QUERY_LIMITED_INFORMATION;
    // SAFETY: the call takes only numbers, and its handle is new.
    let process = match unsafe { adopt(api::OpenProcess(access, 0, pid)) } {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::InvalidInput | io::ErrorKind::PermissionDenied
            ) =>
        {
            return Err(not_a_child());
        }
        result => result?,
    };
    let mut facts = api::PROCESS_BASIC_INFORMATION::default();
    let (handle, size) = (process.as_raw_handle(), size_of_val(&facts) as u32);
    // SAFETY: `facts` is what this class of information fills in.
    let status = unsafe {
        NtQueryInformationProcess(
            handle,
            ProcessBasicInformation,
            (&raw mut facts).cast(),
            size,
            ptr::null_mut(),
        )
    };
    if status < 0 {
        // SAFETY: the call takes only a number.
        return Err(io::Error::from_raw_os_error(unsafe { RtlNtStatusToDosError(status) } as i32));
    }
    // Windows ignores the last two bits of an id.
    let is_child = facts.InheritedFromUniqueProcessId == std::process::id() as usize
        && facts.UniqueProcessId == pid as usize;
    if is_child { Ok(process) } else { Err(not_a_child()) }
}
