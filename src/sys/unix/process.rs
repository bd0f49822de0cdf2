//! Starts, signals and ends processes.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::process::{Pid, WaitId, WaitIdOptions, WaitOptions, waitid, waitpid};

use super::fd::{duplicate, hide_from_exec};

/// Starts `command` with `theirs` as its descriptors, and returns its id.
pub(crate) fn spawn(
    mut command: Command,
    mut theirs: BTreeMap<RawFd, OwnedFd>,
    close_others: bool,
) -> io::Result<u32> {
    let mut standard = |number| theirs.remove(&number).map_or_else(Stdio::inherit, Stdio::from);
    command.stdin(standard(0)).stdout(standard(1)).stderr(standard(2));
    let above = theirs.keys().max().map_or(0, |highest| highest.saturating_add(1));
    let (mut moves, mut held) = (Vec::new(), Vec::new());
    for (&number, end) in &theirs {
        // Above every target, so that no move overwrites the source of another.
        let source = duplicate(end.as_raw_fd(), above)?;
        moves.push((source.as_raw_fd(), number));
        // A free target is taken, or std might put the pipe there that reports a failed `exec`.
        held.extend([duplicate(end.as_raw_fd(), number)?, source]);
    }
    // Without a hook, std can use `posix_spawn`.
    if close_others || !moves.is_empty() {
        let arrange = move || {
            if close_others {
                hide_from_exec(3);
            }
            // SAFETY: `held` keeps each source open, and the child owns nothing at a target.
            let failed =
                moves.iter().any(|&(source, target)| unsafe { libc::dup2(source, target) } < 0);
            if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
        };
        // SAFETY: the hook makes only async-signal-safe calls, and allocates nothing.
        unsafe { command.pre_exec(arrange) };
    }
    command.spawn().map(|child| child.id())
}

/// Fails with `ECHILD` for a number that no process can have.
pub(super) fn pid(id: u32) -> io::Result<Pid> {
    let pid = i32::try_from(id).ok().and_then(Pid::from_raw);
    pid.ok_or_else(|| rustix::io::Errno::CHILD.into())
}

/// Whether a child has exited, without reaping it. It fails for a process that is not our child.
pub(crate) fn has_exited(id: u32) -> io::Result<bool> {
    Ok(peek(WaitId::Pid(pid(id)?))?)
}

/// Whether any child waits to be reaped. Async-signal-safe.
pub(super) fn any_has_exited() -> bool {
    peek(WaitId::All) == Ok(true)
}

fn peek(child: WaitId<'_>) -> rustix::io::Result<bool> {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    Ok(waitid(child, options)?.is_some())
}

pub(crate) fn kill(id: u32, signal: i32) -> io::Result<()> {
    // SAFETY: the call takes only numbers.
    match unsafe { libc::kill(pid(id)?.as_raw_pid(), signal) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Blocks until a child has exited, and reaps it.
pub(crate) fn reap(id: u32) -> io::Result<()> {
    let pid = Some(pid(id)?);
    Ok(rustix::io::retry_on_intr(|| waitpid(pid, WaitOptions::empty())).map(drop)?)
}

/// Returns the child's id in the parent, and `None` in the child.
///
/// # Safety
///
/// The child must use nothing that another thread may have locked or left half changed.
pub(crate) unsafe fn fork() -> io::Result<Option<u32>> {
    // SAFETY: the caller's promise.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        id => Ok((id > 0).then_some(id as u32)),
    }
}

/// Ends the process without running its exit handlers.
pub(crate) fn exit_at_once(status: i32) -> ! {
    // SAFETY: the call takes only a number, and never returns.
    unsafe { libc::_exit(status) }
}
