//! Reaps watched children, and hands each report to every watcher of that child.
//!
//! The kernel gives a status out once, so all reaping goes through one process-wide table. Nobody
//! needs waking when a report lands in their inbox: the pidfd or `SIGCHLD` that prompted the reaper
//! prompts them too.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::{Arc, Mutex, Weak};

use rustix::io::Errno;
use rustix::process::{Pid, WaitOptions};

use crate::sync::lock_static;

/// The key of those who watch any child. No process has this id.
const ANY: u32 = 0;

static INBOXES: Mutex<BTreeMap<u32, Vec<Weak<Mutex<Mail>>>>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, Debug)]
pub(crate) struct Report {
    pub(crate) pid: u32,
    pub(crate) status: ExitStatus,
}

impl Report {
    pub(crate) fn is_exit(&self) -> bool {
        self.status.code().is_some() || self.status.signal().is_some()
    }
}

#[derive(Debug, Default)]
struct Mail {
    /// Whether stops and continues are wanted.
    trace: bool,
    unread: VecDeque<Report>,
    /// Set once the one watched child has been reaped. Its pid may then be another process's.
    exit: Option<Report>,
}

/// One watcher's share of the reports.
#[derive(Debug)]
pub(crate) struct Inbox {
    pid: u32,
    mail: Arc<Mutex<Mail>>,
}

impl Inbox {
    /// Subscribes to one child, or to all. Fails with `ECHILD` for any other process.
    pub(crate) fn open(pid: Option<u32>, trace: bool) -> io::Result<Self> {
        let key = pid.unwrap_or(ANY);
        let mut inboxes = lock_static(&INBOXES);
        let mut mail = Mail { trace, ..Mail::default() };
        if let Some(Err(error)) = pid.map(super::process::has_exited) {
            // Another of our watchers may have reaped it already.
            let others = inboxes.get(&key).into_iter().flatten().filter_map(Weak::upgrade);
            let exit = others.rev().find_map(|other| lock_static(&other).exit).ok_or(error)?;
            mail.exit = Some(exit);
            mail.unread.push_back(exit);
        }
        let mail = Arc::new(Mutex::new(mail));
        inboxes.entry(key).or_default().push(Arc::downgrade(&mail));
        Ok(Self { pid: key, mail })
    }

    pub(crate) fn exit(&self) -> Option<Report> {
        lock_static(&self.mail).exit
    }

    /// The next report, if there is one. Fails with `ECHILD` if foreign code took the status.
    pub(crate) fn next(&self) -> io::Result<Option<Report>> {
        let inboxes = lock_static(&INBOXES);
        loop {
            let mut mail = lock_static(&self.mail);
            if !mail.unread.is_empty() || mail.exit.is_some() {
                return Ok(mail.unread.pop_front());
            }
            let mut options = WaitOptions::NOHANG;
            options.set(WaitOptions::UNTRACED | WaitOptions::CONTINUED, mail.trace);
            drop(mail);
            let reaped = match Pid::from_raw(self.pid as i32) {
                None => rustix::process::wait(options),
                pid => rustix::process::waitpid(pid, options),
            };
            let report = match reaped {
                Ok(Some((pid, status))) => Report {
                    pid: pid.as_raw_pid() as u32,
                    status: ExitStatus::from_raw(status.as_raw()),
                },
                Ok(None) => return Ok(None),
                Err(Errno::CHILD) if self.pid == ANY => return Ok(None),
                Err(error) => return Err(error.into()),
            };
            for key in [report.pid, ANY] {
                for mail in inboxes.get(&key).into_iter().flatten().filter_map(Weak::upgrade) {
                    lock_static(&mail).deliver(report, key != ANY);
                }
            }
        }
    }
}

impl Mail {
    fn deliver(&mut self, report: Report, only_child: bool) {
        if self.exit.is_some() || !(self.trace || report.is_exit()) {
            return;
        }
        if report.is_exit() {
            self.exit = only_child.then_some(report);
        } else {
            // The kernel keeps only a child's latest stop or continue. So do we, which bounds this.
            self.unread.retain(|old| old.pid != report.pid || old.is_exit());
        }
        self.unread.push_back(report);
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let mut inboxes = lock_static(&INBOXES);
        if let Some(list) = inboxes.get_mut(&self.pid) {
            list.retain(|mail| mail.as_ptr() != Arc::as_ptr(&self.mail));
            if list.is_empty() {
                inboxes.remove(&self.pid);
            }
        }
    }
}

/// A descriptor that is readable once the child has exited.
pub(crate) fn pidfd(pid: u32) -> io::Result<OwnedFd> {
    let pid = super::process::pid(pid)?;
    #[cfg(all(target_os = "linux", not(anyevent_portable)))]
    return Ok(rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty())?);
    #[cfg(not(all(target_os = "linux", not(anyevent_portable))))]
    Err(io::Error::new(io::ErrorKind::Unsupported, format!("no pidfd for process {pid}")))
}
