//! Starts commands.

use std::ffi::{OsStr, OsString};
/// What a command can be given as one of its descriptors.
pub(crate) use std::os::windows::io::OwnedHandle as OwnedFile;
use std::os::windows::io::{AsHandle, AsRawHandle, HandleOrInvalid, OwnedHandle};
use std::os::windows::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::{io, ptr};

use windows_sys::Win32::System::Diagnostics::ToolHelp as snapshot;
use windows_sys::Win32::System::JobObjects as jobs;
use windows_sys::Win32::System::Threading as api;

use super::children::Inbox;
use super::errors::{adopt, check};
use super::fd::RawFd;

pub(crate) const NULL_DEVICE: &str = r"\\.\NUL";

/// The highest of a command's descriptors that can be set.
pub(crate) const LAST_NUMBER: RawFd = 2;

/// Also returns why the shell could not run all of the script, if that is so.
pub(crate) fn shell(script: &OsStr) -> (Command, Option<&'static str>) {
    let script = script.as_encoded_bytes().trim_ascii_start();
    // A blank at the end of the line itself is a part of it.
    let end = script.trim_ascii_end().len();
    let end = end + script[end..].iter().take_while(|byte| b" \t".contains(byte)).count();
    // cmd.exe stops reading at a line feed or a Ctrl-Z, and drops each carriage return.
    let has_lines = script[..end].iter().any(|byte| b"\n\r\x1a".contains(byte));
    // SAFETY: only ASCII characters have been taken off the ends.
    let script = unsafe { OsStr::from_encoded_bytes_unchecked(&script[..end]) };
    // `/S` takes off exactly the outer quotes, and `/D` skips the registry's start-up commands.
    let mut line = OsString::from("/D /S /C \"");
    line.extend([script, OsStr::new("\"")]);
    let mut command = Command::new("cmd.exe");
    command.raw_arg(line);
    (
        command,
        has_lines.then_some(
            "cmd.exe runs only one line: join the commands with `&`, or run a batch file",
        ),
    )
}

/// A program without a console has null handles.
pub(crate) fn is_open(number: RawFd) -> bool {
    inherit(number).is_ok_and(|handle| !handle.as_raw_handle().is_null())
}

pub(crate) fn can_inherit(number: RawFd, _was_open: bool) -> bool {
    is_open(number)
}

pub(crate) fn inherit(number: RawFd) -> io::Result<OwnedFile> {
    match number {
        0 => io::stdin().as_handle().try_clone_to_owned(),
        1 => io::stdout().as_handle().try_clone_to_owned(),
        2 => io::stderr().as_handle().try_clone_to_owned(),
        _ => Err(super::errors::bad_descriptor()),
    }
}

/// Starts `command` with `theirs` as its descriptors.
pub(crate) fn spawn(
    command: &mut Command,
    mut theirs: Vec<(RawFd, OwnedFile)>,
    _close_others: bool,
    leads_a_group: bool,
) -> io::Result<Arc<Inbox>> {
    let job = leads_a_group.then(new_job).transpose()?;
    if leads_a_group {
        // Suspended, so that it starts nothing before it is in the job.
        command.creation_flags(api::CREATE_NEW_PROCESS_GROUP | api::CREATE_SUSPENDED);
    }
    let mut standard = |number| match theirs.iter().position(|entry| entry.0 == number) {
        Some(at) => Stdio::from(theirs.remove(at).1),
        None => Stdio::inherit(),
    };
    let spawned = command.stdin(standard(0)).stdout(standard(1)).stderr(standard(2)).spawn();
    // This closes our copies.
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let mut child = spawned?;
    if let Some(job) = &job {
        // SAFETY: both handles are open.
        let joined =
            unsafe { jobs::AssignProcessToJobObject(job.as_raw_handle(), child.as_raw_handle()) };
        check(joined).and_then(|()| resume(&child)).inspect_err(|_| _ = child.kill())?;
    }
    Ok(Inbox::of_new_child(child, job))
}

/// As on Unix, a process may leave its group if it asks to.
fn new_job() -> io::Result<OwnedHandle> {
    let mut limits = jobs::JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
    limits.BasicLimitInformation.LimitFlags = jobs::JOB_OBJECT_LIMIT_BREAKAWAY_OK;
    let (class, size) = (jobs::JobObjectExtendedLimitInformation, size_of_val(&limits) as u32);
    // SAFETY: null pointers ask for the defaults, the handle is new, and `limits` is what that class of
    // information reads.
    unsafe {
        let job = adopt(jobs::CreateJobObjectW(ptr::null(), ptr::null()))?;
        let limits = (&raw const limits).cast();
        check(jobs::SetInformationJobObject(job.as_raw_handle(), class, limits, size)).map(|()| job)
    }
}

/// std keeps the handle of the first thread to itself, so that has to be looked for.
fn resume(child: &Child) -> io::Result<()> {
    let mut entry = snapshot::THREADENTRY32::default();
    entry.dwSize = size_of_val(&entry) as u32;
    // SAFETY: each handle is new, and `entry` is a place for a thread's facts that states its size.
    unsafe {
        let threads = snapshot::CreateToolhelp32Snapshot(snapshot::TH32CS_SNAPTHREAD, 0);
        let threads = OwnedHandle::try_from(HandleOrInvalid::from_raw_handle(threads))
            .map_err(|_| io::Error::last_os_error())?;
        check(snapshot::Thread32First(threads.as_raw_handle(), &mut entry))?;
        while entry.th32OwnerProcessID != child.id() {
            check(snapshot::Thread32Next(threads.as_raw_handle(), &mut entry))?;
        }
        let thread = adopt(api::OpenThread(api::THREAD_SUSPEND_RESUME, 0, entry.th32ThreadID))?;
        check((api::ResumeThread(thread.as_raw_handle()) != u32::MAX).into())
    }
}
