//! What the tests ask of a Unix system. `windows.rs` has those of the names that all tests may use.

use std::fs::File;
use std::os::fd::FromRawFd;
/// What a host is given.
pub use std::os::fd::OwnedFd as HostsPoller;
pub use std::os::unix::net::UnixStream as LocalStream;
use std::path::Path;
use std::process::Command;

pub use libc::SIGINT;

/// What the system says of a file that is missing, and of a port that is taken.
pub const NO_FILE: &str = "No such file";
pub const PORT_TAKEN: &str = "in use";

/// How many descriptors the system may open by itself while a test counts.
pub const SYSTEMS_OWN: usize = 0;

pub fn stream_pair() -> (LocalStream, LocalStream) {
    LocalStream::pair().unwrap()
}

pub fn descriptors() -> usize {
    count_entries("/proc/self/fd")
}

/// Unlike std's, it can be had from any destructor.
pub fn thread_id() -> u32 {
    rustix::thread::gettid().as_raw_pid() as u32
}

pub fn threads() -> usize {
    status("Threads")
}

pub fn sh(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]);
    command
}

pub fn make_fifo(path: &Path) {
    use rustix::fs::{CWD, FileType, Mode, mknodat};
    mknodat(CWD, path, FileType::Fifo, Mode::RWXU, 0).unwrap();
}

pub fn raise(signal: i32) {
    // SAFETY: the call takes only a number.
    assert_eq!(unsafe { libc::raise(signal) }, 0);
}

pub fn disposition(signal: i32) -> libc::sigaction {
    // SAFETY: all zeroes is a valid `sigaction`, and the call only fills it in.
    unsafe {
        let mut action = std::mem::zeroed();
        assert_eq!(libc::sigaction(signal, std::ptr::null(), &mut action), 0);
        action
    }
}

/// Whether the process is our child still, running or a zombie.
pub fn is_unreaped(pid: u32) -> bool {
    use rustix::process::{Pid, WaitId, WaitIdOptions as Options, waitid};
    let peek = Options::EXITED | Options::NOHANG | Options::NOWAIT;
    waitid(WaitId::Pid(Pid::from_raw(pid as i32).unwrap()), peek).is_ok()
}

/// Blocks until a child has exited, without reaping it.
pub fn await_exit(pid: u32) {
    use rustix::process::{Pid, WaitId, WaitIdOptions as Options, waitid};
    waitid(WaitId::Pid(Pid::from_raw(pid as i32).unwrap()), Options::EXITED | Options::NOWAIT)
        .unwrap();
}

pub fn count_entries(folder: &str) -> usize {
    std::fs::read_dir(folder).unwrap().count()
}

/// A number from `/proc/self/status`, such as `VmHWM` in KiB.
pub fn status(field: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    line.unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

/// Sleeps as a foreign loop does that drives this one.
pub fn sleep_on(inner: &anyevent::Loop, timeout: std::time::Duration) {
    use rustix::event::{PollFd, PollFlags, poll};
    poll(&mut [PollFd::new(inner, PollFlags::IN)], Some(&timeout.try_into().unwrap())).unwrap();
}

/// A pty's master and its other side.
pub fn terminal() -> (File, File) {
    let (mut master, mut slave, null) = (0, 0, std::ptr::null_mut());
    // SAFETY: the call fills in two new descriptors, which nothing else owns.
    unsafe {
        assert_eq!(libc::openpty(&mut master, &mut slave, null, null.cast(), null.cast()), 0);
        (File::from_raw_fd(master), File::from_raw_fd(slave))
    }
}

/// How much of it this process has used.
pub fn processor_time() -> std::time::Duration {
    // Not through rustix, whose way of finding the clock crashes under valgrind.
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a place for the result.
    assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) }, 0);
    std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
