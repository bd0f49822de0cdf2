//! Reaps watched children, and hands each report to every watcher of that child.
//!
//! The kernel gives a status out once, so all reaping goes through one process-wide table. Nobody
//! needs waking when a report lands in their inbox: the pidfd or `SIGCHLD` that prompted the reaper
//! prompts them too.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::sync::{Arc, Mutex, Weak};

use rustix::io::Errno;
use rustix::process::{Pid, WaitOptions};

use super::fork::{Global, PrivateFd, Process, gate};
use super::{process, signal};
use crate::sync::lock_static;

/// The key of those who watch any child. No process has this id.
const ANY: u32 = 0;

type Table = HashMap<u32, Vec<Weak<Mutex<Mail>>>, BuildHasherDefault<DefaultHasher>>;

static INBOXES: Global<Table> = Global::new(Table::with_hasher(BuildHasherDefault::new()));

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

pub(crate) enum Notice {
    Readable(Arc<PrivateFd>),
    Signal(i32),
}

#[derive(Debug, Default)]
struct Mail {
    /// Whether stops and continues are wanted.
    trace: bool,
    unread: VecDeque<Report>,
    /// Set once the one watched child has been reaped. Its pid may then be another process's.
    exit: Option<Report>,
    /// The same, if it was other code that has reaped it.
    is_lost: bool,
    /// Names a child of the crate's own until it has been reaped.
    pidfd: Option<Arc<PrivateFd>>,
}

/// One watcher's share of the reports.
#[derive(Debug)]
pub(crate) struct Inbox {
    pid: u32,
    mail: Arc<Mutex<Mail>>,
    process: Process,
}

impl Inbox {
    /// Subscribes to one child, or to all. Fails with `ECHILD` for any other process.
    pub(crate) fn open(pid: Option<u32>, trace: bool, _: Option<&Child>) -> io::Result<Self> {
        let key = pid.unwrap_or(ANY);
        let mut inboxes = INBOXES.lock();
        let mut mail = Mail { trace, ..Mail::default() };
        if let Some(Err(error)) = pid.map(process::has_exited) {
            // Another of our watchers may have reaped it already.
            let others = subscribers(&inboxes, key);
            let exit = others.rev().find_map(|other| lock_static(&other).exit).ok_or(error)?;
            mail.exit = Some(exit);
            mail.unread.push_back(exit);
        }
        Ok(Self::add(&mut inboxes, key, mail))
    }

    /// Subscribes to a child that has just been started, before the [`gate`] lets anybody reap it.
    pub(crate) fn of_new_child(pid: u32) -> Arc<Self> {
        let mail = Mail { pidfd: open_pidfd(pid), ..Mail::default() };
        let mut inboxes = INBOXES.lock();
        // Any others are for an earlier process with this id.
        subscribers(&inboxes, pid).for_each(|old| lock_static(&old).lose());
        Arc::new(Self::add(&mut inboxes, pid, mail))
    }

    fn add(inboxes: &mut Table, pid: u32, mail: Mail) -> Self {
        let mail = Arc::new(Mutex::new(mail));
        inboxes.entry(pid).or_default().push(Arc::downgrade(&mail));
        Self { pid, mail, process: Process::current() }
    }

    pub(crate) fn pid(&self) -> u32 {
        self.pid
    }

    /// Whether the child is the parent process's, and so a sibling of this one.
    fn is_inherited(&self) -> bool {
        self.process.has_forked()
    }

    /// Whether other code is known to have taken the status.
    pub(crate) fn is_lost(&self) -> bool {
        lock_static(&self.mail).is_lost
    }

    /// What tells that there may be a new report.
    pub(crate) fn notice(&self) -> io::Result<Notice> {
        let mail = lock_static(&self.mail);
        // A pidfd tells only of the exit. Without one, for whatever reason, SIGCHLD does the job.
        let (own, will_do) = (mail.pidfd.clone(), self.pid != ANY && !mail.trace);
        drop(mail);
        let pidfd = own.or_else(|| will_do.then(|| open_pidfd(self.pid))?);
        Ok(pidfd.map_or(Notice::Signal(signal::CHILD), Notice::Readable))
    }

    /// It does not reap the child.
    pub(crate) fn is_running(&self) -> bool {
        process::has_exited(self.pid).is_ok_and(|has_exited| !has_exited)
    }

    /// Returns whether the child was still there to be sent it.
    pub(crate) fn signal(&self, signal: i32) -> io::Result<bool> {
        // Nobody of ours can reap it meanwhile.
        let _inboxes = INBOXES.lock();
        let mail = lock_static(&self.mail);
        if mail.exit.is_some() || mail.is_lost || self.is_inherited() {
            return Ok(false);
        }
        match mail
            .pidfd
            .as_ref()
            .and_then(|pidfd| process::kill_by_pidfd(pidfd.as_raw_fd(), signal))
        {
            Some(result) => result,
            None if process::has_exited(self.pid).is_err() => Ok(false),
            None => process::kill(self.pid, signal).map(|()| true),
        }
    }

    /// As `signal`, for the process group that the child was started to lead.
    pub(crate) fn signal_group(&self, signal: i32) -> io::Result<bool> {
        let _inboxes = INBOXES.lock();
        let is_reaped = self.exit().is_some() || process::has_exited(self.pid).is_err();
        // No new process gets the id of a group that still has members.
        if self.is_inherited() || (is_reaped && process::exists(self.pid)) {
            return Ok(false);
        }
        process::kill_group(self.pid, signal)
    }

    pub(crate) fn exit(&self) -> Option<Report> {
        lock_static(&self.mail).exit
    }

    /// The next report, if there is one. Fails with `ECHILD` if foreign code took the status.
    pub(crate) fn next(&self) -> io::Result<Option<Report>> {
        // A command that is starting has no inbox yet.
        let _gate = (self.pid == ANY).then(gate::exclusive);
        let inboxes = INBOXES.lock();
        loop {
            let mut mail = lock_static(&self.mail);
            if !mail.unread.is_empty() || mail.exit.is_some() {
                return Ok(mail.unread.pop_front());
            } else if mail.is_lost {
                return Err(Errno::CHILD.into());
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
                Err(error) => {
                    lock_static(&self.mail).lose();
                    return Err(error.into());
                }
            };
            for key in [report.pid, ANY] {
                for mail in subscribers(&inboxes, key) {
                    lock_static(&mail).deliver(report, key != ANY);
                }
            }
        }
    }
}

fn subscribers(inboxes: &Table, key: u32) -> impl DoubleEndedIterator<Item = Arc<Mutex<Mail>>> {
    inboxes.get(&key).map_or(&[][..], Vec::as_slice).iter().filter_map(Weak::upgrade)
}

impl Mail {
    fn lose(&mut self) {
        (self.is_lost, self.pidfd) = (self.exit.is_none(), None);
    }

    fn deliver(&mut self, report: Report, only_child: bool) {
        if self.exit.is_some() || self.is_lost || !(self.trace || report.is_exit()) {
            return;
        }
        if report.is_exit() {
            (self.exit, self.pidfd) = (only_child.then_some(report), None);
        } else {
            // The kernel keeps only a child's latest stop or continue. So do we, which bounds this.
            self.unread.retain(|old| old.pid != report.pid || old.is_exit());
        }
        self.unread.push_back(report);
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let mut inboxes = INBOXES.lock();
        if let Some(list) = inboxes.get_mut(&self.pid) {
            list.retain(|mail| mail.as_ptr() != Arc::as_ptr(&self.mail));
            if list.is_empty() {
                inboxes.remove(&self.pid);
            }
        }
    }
}

fn open_pidfd(pid: u32) -> Option<Arc<PrivateFd>> {
    PrivateFd::open(|| process::pidfd(pid)).ok().map(Arc::new)
}
