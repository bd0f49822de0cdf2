//! Starts commands.

use std::ffi::OsStr;
use std::io;
/// What a command can be given as one of its descriptors.
pub(crate) use std::os::fd::OwnedFd as OwnedFile;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;

use super::children::Inbox;
use super::fd::{closes_on_exec, duplicate, hide_from_exec};
use super::fork::{is_private, with_close_on_exec_lock};

pub(crate) const NULL_DEVICE: &str = "/dev/null";

/// The highest of a command's descriptors that can be set.
pub(crate) const LAST_NUMBER: RawFd = RawFd::MAX;

/// Also returns why the shell could not run all of the script, which is never so here.
pub(crate) fn shell(script: &OsStr) -> (Command, Option<&'static str>) {
    let mut command = Command::new("/bin/sh");
    command.args([OsStr::new("-c"), OsStr::new("--"), script]);
    (command, None)
}

pub(crate) fn is_open(number: RawFd) -> bool {
    closes_on_exec(number).is_ok()
}

/// Whether this descriptor is the program's to pass on. `was_open` is about the time when it said so.
pub(crate) fn can_inherit(number: RawFd, was_open: bool) -> bool {
    // One that has come since, and is not meant to be inherited, may be a runtime's.
    closes_on_exec(number).is_ok_and(|closes| was_open || !closes) && !is_private(number)
}

pub(crate) fn inherit(number: RawFd) -> io::Result<OwnedFile> {
    duplicate(number, 3)
}

/// Starts `command` with `theirs` as its descriptors. The caller holds the [gate](super::fork::gate).
pub(crate) fn spawn(
    command: &mut Command,
    theirs: Vec<(RawFd, OwnedFd)>,
    close_others: bool,
    leads_a_group: bool,
) -> io::Result<Arc<Inbox>> {
    if leads_a_group {
        command.process_group(0);
    }
    let (mut standard, mut others, mut above) = ([None, None, None], Vec::new(), 0);
    for (number, end) in theirs {
        if let 0..=2 = number {
            standard[number as usize] = Some(end);
        } else {
            above = above.max(number.saturating_add(1));
            others.push((number, end));
        }
    }
    let mut stdio = |number: usize| standard[number].take().map_or(Stdio::inherit(), Stdio::from);
    command.stdin(stdio(0)).stdout(stdio(1)).stderr(stdio(2));
    let (mut moves, mut held) = (Vec::new(), Vec::new());
    for &(number, ref end) in &others {
        // Above every target, so that no move overwrites the source of another.
        let source = duplicate(end.as_raw_fd(), above)?;
        moves.push((source.as_raw_fd(), number));
        // A free target is taken, or std might put the pipe there that reports a failed `exec`.
        held.push((duplicate(end.as_raw_fd(), number)?, source));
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
    let spawned = with_close_on_exec_lock(|| command.spawn());
    // This closes our copies.
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    spawned.map(|child| Inbox::of_new_child(child.id()))
}
