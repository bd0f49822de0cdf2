//! Starts a process with its descriptors in place.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use super::redirect::{Pump, Redirect};
use crate::{Error, ErrorKind, Result, fd};

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) command: Command,
    pub(super) redirects: BTreeMap<RawFd, Redirect>,
    pub(super) merge_stderr: bool,
    pub(super) close_others: bool,
}

/// Our side of one of the child's descriptors.
pub(super) struct Pipe {
    pub(super) number: RawFd,
    pub(super) ours: OwnedFd,
    pub(super) pump: Pump,
}

pub(super) struct Launched {
    pub(super) pid: u32,
    pub(super) pipes: Vec<Pipe>,
    /// The reading ends of its inputs. While we hold them, no write can raise `SIGPIPE`.
    pub(super) readers: Vec<OwnedFd>,
}

impl Plan {
    pub(super) fn program(&self) -> String {
        format!("{:?}", self.command.get_program())
    }

    pub(super) fn launch(mut self) -> Result<Launched> {
        let program = self.program();
        let (mut pipes, mut readers, mut theirs) = (Vec::new(), Vec::new(), BTreeMap::new());
        if self.merge_stderr {
            self.redirects.remove(&2);
        }
        for (number, redirect) in self.redirects {
            let failed =
                |error| Error::io(format!("cannot set up descriptor {number} of {program}"), error);
            let end = match redirect {
                _ if number < 0 => {
                    return Err(Error::new(
                        ErrorKind::InvalidInput,
                        format!("{number} is not a descriptor's number"),
                    ));
                }
                Redirect::Inherit => duplicate(number, 3).map_err(failed)?,
                Redirect::Fd(end) => end,
                Redirect::File(path, options) => {
                    let opened = options.open(&path);
                    opened
                        .map_err(|error| {
                            Error::io(format!("cannot open {path:?} for {program}"), error)
                        })?
                        .into()
                }
                Redirect::Pump(pump) => {
                    let (reader, writer) = io::pipe().map_err(failed)?;
                    let (mut ours, mut end) = (OwnedFd::from(reader), OwnedFd::from(writer));
                    if matches!(pump, Pump::Produce(_) | Pump::Forward(_)) {
                        readers.push(ours.try_clone().map_err(failed)?);
                        std::mem::swap(&mut ours, &mut end);
                    }
                    fd::set_nonblocking(&ours, true)?;
                    pipes.push(Pipe { number, ours, pump });
                    end
                }
            };
            if number == 1 && self.merge_stderr {
                theirs.insert(2, end.try_clone().map_err(failed)?);
            }
            theirs.insert(number, end);
        }
        let folder = self
            .command
            .get_current_dir()
            .map(|folder| format!(" in {folder:?}"))
            .unwrap_or_default();
        let pid = spawn(self.command, theirs, self.close_others);
        Ok(Launched {
            pid: pid.map_err(|error| Error::io(format!("cannot run {program}{folder}"), error))?,
            pipes,
            readers,
        })
    }
}

fn spawn(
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
                fd::hide_from_exec(3);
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

/// A close-on-exec duplicate, with the lowest free number from `lowest` on.
fn duplicate(number: RawFd, lowest: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call takes only numbers, and leaves the original as it is.
    match unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, lowest) } {
        -1 => match io::Error::last_os_error() {
            error if error.raw_os_error() == Some(libc::EINVAL) => Err(io::Error::new(
                error.kind(),
                "a descriptor's number is past the limit (`ulimit -n`)",
            )),
            error => Err(error),
        },
        // SAFETY: the descriptor is new, so nothing else owns it.
        copy => Ok(unsafe { OwnedFd::from_raw_fd(copy) }),
    }
}
