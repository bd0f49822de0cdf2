//! Sends Ctrl-Break to a process group.

use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::{io, ptr};

use windows_sys::Win32::System::Console as api;
use windows_sys::Win32::System::JobObjects as jobs;
use windows_sys::Win32::System::Threading::{OpenProcess, PROCESS_QUERY_LIMITED_INFORMATION};

use super::errors::{adopt, check};

/// `job` holds the group. The caller has a handle of `leader`, so that no other process has that id.
///
/// The event reaches only processes on this one's console, and Windows may report success without any.
pub(super) fn send_break(job: &OwnedHandle, leader: u32) -> io::Result<()> {
    if processes().into_iter().any(|pid| is_in(job, pid)) {
        // SAFETY: the call takes only numbers.
        check(unsafe { api::GenerateConsoleCtrlEvent(api::CTRL_BREAK_EVENT, leader) })
    } else if is_empty(job)? {
        Ok(())
    } else {
        let cause =
            "Ctrl-Break reaches only processes on this one's console, and the group has none there";
        Err(io::Error::new(io::ErrorKind::Unsupported, cause))
    }
}

/// Those on this process's console. There are none if it has no console.
fn processes() -> Vec<u32> {
    let mut pids = vec![0; 16];
    loop {
        // SAFETY: the pointer and the length are those of the vector.
        let count = unsafe { api::GetConsoleProcessList(pids.as_mut_ptr(), pids.len() as u32) };
        let fits = count as usize <= pids.len();
        pids.resize(count as usize, 0);
        if fits {
            return pids;
        }
    }
}

fn is_in(job: &OwnedHandle, pid: u32) -> bool {
    let mut answer = 0;
    // SAFETY: the process's handle is new, the job's is open, and `answer` is a place for the result.
    unsafe {
        if let Ok(process) = adopt(OpenProcess(PROCESS_QUERY_LIMITED_INFORMATION, 0, pid)) {
            jobs::IsProcessInJob(process.as_raw_handle(), job.as_raw_handle(), &mut answer);
        }
    }
    answer != 0
}

fn is_empty(job: &OwnedHandle) -> io::Result<bool> {
    let mut facts = jobs::JOBOBJECT_BASIC_ACCOUNTING_INFORMATION::default();
    let (class, size) = (jobs::JobObjectBasicAccountingInformation, size_of_val(&facts) as u32);
    let (job, place) = (job.as_raw_handle(), (&raw mut facts).cast());
    // SAFETY: the handle is open, and `facts` is what that class of information fills in.
    check(unsafe { jobs::QueryInformationJobObject(job, class, place, size, ptr::null_mut()) })?;
    Ok(facts.ActiveProcesses == 0)
}
