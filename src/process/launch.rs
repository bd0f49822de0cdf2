//! Starts a process with its descriptors in place.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use super::redirect::{Chunks, Pump, Redirect};
use super::relay::Prefixed;
use crate::sys::children::Inbox;
use crate::sys::fork::{PrivateFd, gate, is_private};
use crate::sys::{errors, fifo};
use crate::{Error, ErrorKind, Result, fd, sys};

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
    pub(super) ours: PrivateFd,
    pub(super) pump: Pump,
}

pub(super) struct Launched {
    pub(super) child: Arc<Inbox>,
    pub(super) pipes: Vec<Pipe>,
}

/// What the child gets for one descriptor.
enum End {
    Fd(OwnedFd),
    /// Until the gate is held, a fork could keep an ordinary one open.
    Private(PrivateFd),
}

impl Plan {
    pub(super) fn program(&self) -> String {
        format!("{:?}", self.command.get_program())
    }

    pub(super) fn redirect(&mut self, number: RawFd, mut redirect: Redirect) {
        if let Redirect::Inherit { was_open } = &mut redirect {
            *was_open = sys::fd::closes_on_exec(number).is_ok();
        }
        self.redirects.insert(number, redirect);
    }

    pub(super) fn launch(mut self) -> Result<Launched> {
        let (program, mut pipes, mut ends) = (self.program(), Vec::new(), Vec::new());
        if self.merge_stderr {
            self.redirects.remove(&2);
        }
        // Before anything is opened that could get one of the numbers.
        self.redirects
            .iter()
            .try_for_each(|(&number, redirect)| check(number, redirect, &program))?;
        for (number, redirect) in self.redirects {
            ends.push((number, open(number, redirect, &program, &mut pipes)?));
        }
        let folder = self.command.get_current_dir().map(|folder| format!(" in {folder:?}"));
        let failed =
            |error| Error::io(format!("cannot run {program}{}", folder.unwrap_or_default()), error);
        let child = start(&mut self.command, ends, self.merge_stderr, self.close_others);
        Ok(Launched { child: child.map_err(failed)?, pipes })
    }
}

fn cannot_set_up(number: RawFd, program: &str, error: io::Error) -> Error {
    Error::io(format!("cannot set up descriptor {number} of {program}"), error)
}

fn check(number: RawFd, redirect: &Redirect, program: &str) -> Result<()> {
    if number < 0 {
        let cause = format!("{number} is not a descriptor's number");
        return Err(Error::new(ErrorKind::InvalidInput, cause));
    }
    let Redirect::Inherit { was_open } = redirect else { return Ok(()) };
    // One that has come since, and is not meant to be inherited, may be a runtime's.
    match sys::fd::closes_on_exec(number) {
        Ok(closes) if (*was_open || !closes) && !is_private(number) => Ok(()),
        _ => Err(cannot_set_up(number, program, errors::bad_descriptor())),
    }
}

fn open(number: RawFd, redirect: Redirect, program: &str, pipes: &mut Vec<Pipe>) -> Result<End> {
    let failed = |error| cannot_set_up(number, program, error);
    let cannot_open =
        |path: &Path, error| Error::io(format!("cannot open {path:?} for {program}"), error);
    let hand_over = |file: File| fd::set_nonblocking(&file, false).map(|()| End::Fd(file.into()));
    let pump = match redirect {
        Redirect::Inherit { .. } => {
            return sys::fd::duplicate(number, 3).map(End::Fd).map_err(failed);
        }
        Redirect::Fd(end) => return Ok(End::Fd(end)),
        Redirect::Stream(end) => return Ok(End::Private(end)),
        Redirect::Pump(pump) => pump,
        Redirect::Read(path) => {
            let opened = fifo::open(&path, OpenOptions::new().read(true));
            let file = opened.and_then(|file| file.ok_or_else(errors::bad_descriptor));
            let file = file.map_err(|error| cannot_open(&path, error))?;
            let Some(read) = fifo::lacks_a_writer(&file).map_err(failed)? else {
                return hand_over(file);
            };
            let rest = Chunks::new(PrivateFd::adopt(file).map_err(failed)?)?;
            Pump::Forward(Box::pin(Prefixed(read, rest)))
        }
        Redirect::Write(path) => {
            let opened =
                fifo::open(&path, OpenOptions::new().write(true).create(true).truncate(true));
            match opened.map_err(|error| cannot_open(&path, error))? {
                Some(file) => return hand_over(file),
                None => Pump::Relay(std::path::absolute(path).map_err(failed)?),
            }
        }
    };
    let (mut ours, mut theirs) = PrivateFd::pipe().map_err(failed)?;
    if matches!(pump, Pump::Produce(_) | Pump::Forward(_)) {
        std::mem::swap(&mut ours, &mut theirs);
    }
    fd::set_nonblocking(&ours, true)?;
    pipes.push(Pipe { number, ours, pump });
    Ok(End::Private(theirs))
}

fn start(
    command: &mut Command,
    ends: Vec<(RawFd, End)>,
    merge_stderr: bool,
    close_others: bool,
) -> io::Result<Arc<Inbox>> {
    let (_gate, mut theirs) = (gate::shared(), BTreeMap::new());
    for (number, end) in ends {
        let end = match end {
            End::Fd(end) => end,
            End::Private(end) => end.into_owned()?,
        };
        if number == 1 && merge_stderr {
            theirs.insert(2, end.try_clone()?);
        }
        theirs.insert(number, end);
    }
    sys::process::spawn(command, theirs, close_others).map(Inbox::of_new_child)
}
