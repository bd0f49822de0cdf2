//! Starts a process with its descriptors in place.

use std::io;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use super::redirect::{Chunks, CutShort, Pump, Redirect};
use super::relay::Prefixed;
use crate::error::{Error, ErrorKind, Result};
use crate::fork::gate;
use crate::sys::children::Inbox;
use crate::sys::command::{self, OwnedFile};
use crate::sys::fd::RawFd;
use crate::sys::pipe::{ChildEnd, Pipe};
use crate::sys::{errors, fifo};

#[derive(Debug)]
pub(super) struct Plan {
    pub(super) command: Command,
    /// One for each number, in their order.
    pub(super) redirects: Vec<(RawFd, Redirect)>,
    pub(super) merge_stderr: bool,
    pub(super) close_others: bool,
    /// Why the command must not be started.
    pub(super) refusal: Option<&'static str>,
}

/// Our side of one of the child's descriptors.
pub(super) struct Pumped {
    pub(super) number: RawFd,
    pub(super) ours: Pipe,
    pub(super) pump: Pump,
}

pub(super) struct Launched {
    pub(super) child: Arc<Inbox>,
    pub(super) pipes: Vec<Pumped>,
}

/// What the child gets for one descriptor.
enum End {
    Fd(OwnedFile),
    Pipe(ChildEnd),
}

impl Plan {
    pub(super) fn program(&self) -> String {
        format!("{:?}", self.command.get_program())
    }

    pub(super) fn streams(&self) -> Vec<CutShort> {
        let mut streams = Vec::new();
        for (_, redirect) in &self.redirects {
            if let Redirect::Stream(_, stream) = redirect {
                streams.push(stream.clone());
            }
        }
        streams
    }

    pub(super) fn redirect(&mut self, number: RawFd, mut redirect: Redirect) {
        if let Redirect::Inherit { was_open } = &mut redirect {
            *was_open = command::is_open(number);
        }
        match self.redirects.binary_search_by_key(&number, |entry| entry.0) {
            Ok(at) => self.redirects[at].1 = redirect,
            Err(at) => self.redirects.insert(at, (number, redirect)),
        }
    }

    pub(super) fn launch(mut self, leads_a_group: bool) -> Result<Launched> {
        if let Some(refusal) = self.refusal {
            return Err(Error::new(ErrorKind::InvalidInput, refusal));
        }
        let (program, mut pipes, mut ends) = (self.program(), Vec::new(), Vec::new());
        if self.merge_stderr {
            self.redirects.retain(|entry| entry.0 != 2);
        }
        // Before anything is opened that could get one of the numbers.
        self.redirects
            .iter()
            .try_for_each(|(number, redirect)| check(*number, redirect, &program))?;
        for (number, redirect) in std::mem::take(&mut self.redirects) {
            ends.push((number, open(number, redirect, &program, &mut pipes)?));
        }
        let folder = self.command.get_current_dir().map(|folder| format!(" in {folder:?}"));
        let failed =
            |error| Error::io(format!("cannot run {program}{}", folder.unwrap_or_default()), error);
        Ok(Launched { child: self.start(ends, leads_a_group).map_err(failed)?, pipes })
    }

    fn start(&mut self, ends: Vec<(RawFd, End)>, leads_a_group: bool) -> io::Result<Arc<Inbox>> {
        let (_gate, mut theirs) = (gate::shared(), Vec::new());
        for (number, end) in ends {
            let end = match end {
                End::Fd(end) => end,
                End::Pipe(end) => end.into_owned()?,
            };
            if number == 1 && self.merge_stderr {
                theirs.push((2, end.try_clone()?));
            }
            theirs.push((number, end));
        }
        command::spawn(&mut self.command, theirs, self.close_others, leads_a_group)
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
    if !(0..=command::LAST_NUMBER).contains(&number) {
        let cause = format!("this system cannot give {program} a descriptor {number}");
        return Err(Error::new(ErrorKind::Unsupported, cause)
            .with_remedy("use its standard input, output and error"));
    }
    match *redirect {
        Redirect::Inherit { was_open } if !command::can_inherit(number, was_open) => {
            Err(cannot_set_up(number, program, errors::bad_descriptor()))
        }
        _ => Ok(()),
    }
}

fn open(number: RawFd, redirect: Redirect, program: &str, pipes: &mut Vec<Pumped>) -> Result<End> {
    let failed = |error| cannot_set_up(number, program, error);
    let cannot_open =
        |path: &Path, error| Error::io(format!("cannot open {path:?} for {program}"), error);
    let pump = match redirect {
        Redirect::Inherit { .. } => return command::inherit(number).map(End::Fd).map_err(failed),
        Redirect::Fd(end) => return Ok(End::Fd(end)),
        Redirect::Stream(end, _) => return Ok(End::Pipe(end)),
        Redirect::Pump(pump) => pump,
        Redirect::Read(path) => {
            match fifo::open_to_read(&path).map_err(|error| cannot_open(&path, error))? {
                Ok(file) => return Ok(End::Fd(file.into())),
                Err((read, rest)) => Pump::Forward(Box::pin(Prefixed(read, Chunks::new(rest)))),
            }
        }
        Redirect::Write(path) => {
            match fifo::open_to_write(&path).map_err(|error| cannot_open(&path, error))? {
                Some(file) => return Ok(End::Fd(file.into())),
                None => Pump::Relay(std::path::absolute(path).map_err(failed)?),
            }
        }
    };
    let is_input = matches!(pump, Pump::Produce(_) | Pump::Forward(_));
    let (ours, theirs) =
        if is_input { Pipe::to_child() } else { Pipe::from_child() }.map_err(failed)?;
    pipes.push(Pumped { number, ours, pump });
    Ok(End::Pipe(theirs))
}
