//! Starts a process with its descriptors in place.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::process::Command;

use super::redirect::{Pump, Redirect};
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
                Redirect::Inherit => sys::fd::duplicate(number, 3).map_err(failed)?,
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
        let pid = sys::process::spawn(self.command, theirs, self.close_others);
        Ok(Launched {
            pid: pid.map_err(|error| Error::io(format!("cannot run {program}{folder}"), error))?,
            pipes,
            readers,
        })
    }
}
