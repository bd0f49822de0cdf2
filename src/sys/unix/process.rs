//! Signals and ends processes.

use std::io;
use std::os::fd::{OwnedFd, RawFd};

use rustix::process::Pid;

/// Fails with `ECHILD` for a number that no process can have.
fn pid(id: u32) -> io::Result<Pid> {
    let pid = i32::try_from(id).ok().and_then(Pid::from_raw);
    pid.ok_or_else(|| rustix::io::Errno::CHILD.into())
}

/// Whether a child has exited, without reaping it. It fails for a process that is not our child.
pub(super) fn has_exited(id: u32) -> io::Result<bool> {
    peek(libc::P_PID, pid(id)?.as_raw_pid(), libc::WNOHANG)
}

/// Whether any child waits to be reaped. Async-signal-safe.
pub(super) fn any_has_exited() -> bool {
    peek(libc::P_ALL, 0, libc::WNOHANG).unwrap_or(false)
}

/// Through libc, because rustix has no `waitid` for OpenBSD, which has had the call since 7.3.
fn peek(which: libc::idtype_t, id: i32, options: i32) -> io::Result<bool> {
    // SAFETY: all zeroes is a valid `siginfo_t`, and the call only fills it in.
    let info = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        if libc::waitid(which, id as _, &mut info, options | libc::WEXITED | libc::WNOWAIT) != 0 {
            return Err(io::Error::last_os_error());
        }
        info
    };
    // macOS also tells of a child that has stopped.
    Ok(matches!(info.si_code, libc::CLD_EXITED | libc::CLD_KILLED | libc::CLD_DUMPED))
}

pub(super) fn kill(id: u32, signal: i32) -> io::Result<()> {
    // SAFETY: the call takes only numbers.
    match unsafe { libc::kill(pid(id)?.as_raw_pid(), signal) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Returns whether the group had a member.
pub(super) fn kill_group(id: u32, signal: i32) -> io::Result<bool> {
    // SAFETY: the call takes only numbers.
    if unsafe { libc::killpg(pid(id)?.as_raw_pid(), signal) } == 0 {
        return Ok(true);
    }
    let error = io::Error::last_os_error();
    match error.raw_os_error() {
        Some(libc::ESRCH) => Ok(false),
        // What macOS says of a group that has only zombies.
        Some(libc::EPERM) if cfg!(target_vendor = "apple") => Ok(false),
        _ => Err(error),
    }
}

/// Whether any process has this id.
pub(super) fn exists(id: u32) -> bool {
    kill(id, 0).err().is_none_or(|error| error.raw_os_error() != Some(libc::ESRCH))
}

pub(super) fn pidfd(id: u32) -> io::Result<OwnedFd> {
    let pid = pid(id)?;
    #[cfg(all(target_os = "linux", not(anyevent_portable)))]
    return Ok(rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty())?);
    #[cfg(not(all(target_os = "linux", not(anyevent_portable))))]
    Err(io::Error::new(io::ErrorKind::Unsupported, format!("no pidfd for process {pid}")))
}

/// Returns whether the process was still there, or `None` if the call is not to be had.
#[cfg(target_os = "linux")]
pub(super) fn kill_by_pidfd(pidfd: RawFd, signal: i32) -> Option<io::Result<bool>> {
    // SAFETY: the call takes only numbers, and a null `siginfo_t` is allowed.
    if unsafe { libc::syscall(libc::SYS_pidfd_send_signal, pidfd, signal, 0_usize, 0) } == 0 {
        return Some(Ok(true));
    }
    let error = io::Error::last_os_error();
    match error.raw_os_error()? {
        libc::ESRCH => Some(Ok(false)),
        libc::ENOSYS | libc::EPERM => None,
        _ => Some(Err(error)),
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn kill_by_pidfd(_: RawFd, _: i32) -> Option<io::Result<bool>> {
    None
}

/// Blocks until a child has exited, without reaping it.
pub(crate) fn await_exit(id: u32) -> io::Result<()> {
    loop {
        match peek(libc::P_PID, pid(id)?.as_raw_pid(), 0) {
            Ok(true) => return Ok(()),
            Ok(false) => std::thread::sleep(std::time::Duration::from_secs(1)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Ends the process without running its exit handlers.
pub(crate) fn exit_at_once(status: i32) -> ! {
    // SAFETY: the call takes only a number, and never returns.
    unsafe { libc::_exit(status) }
}
