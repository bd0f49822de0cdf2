//! Signal numbers and their names.

use std::ffi::c_int;
use std::io::ErrorKind;

use super::signal::SIGNALS;

/// Why a signal cannot be watched: the sort of error, its cause and its remedy.
pub(crate) type Refusal = (ErrorKind, String, &'static str);

macro_rules! table {
    ($($(#[$cfg:meta])? $name:ident),* $(,)?) => {
        &[$($(#[$cfg])? (stringify!($name), libc::$name)),*]
    };
}

const NAMES: &[(&str, c_int)] = table![
    SIGHUP,
    SIGINT,
    SIGQUIT,
    SIGILL,
    SIGTRAP,
    SIGABRT,
    SIGIOT,
    SIGBUS,
    SIGFPE,
    SIGKILL,
    SIGUSR1,
    SIGSEGV,
    SIGUSR2,
    SIGPIPE,
    SIGALRM,
    SIGTERM,
    SIGCHLD,
    SIGCONT,
    SIGSTOP,
    SIGTSTP,
    SIGTTIN,
    SIGTTOU,
    SIGURG,
    SIGXCPU,
    SIGXFSZ,
    SIGVTALRM,
    SIGPROF,
    SIGWINCH,
    SIGIO,
    SIGSYS,
    #[cfg(target_os = "linux")]
    SIGPOLL,
    #[cfg(target_os = "linux")]
    SIGPWR,
    #[cfg(any(target_vendor = "apple", target_os = "freebsd"))]
    SIGINFO,
];

/// Reads `TERM`, `SIGTERM`, `term`, `RTMIN+1` or `15`.
pub(crate) fn parse(name: &str) -> Option<c_int> {
    let name = name.trim().to_ascii_uppercase();
    let short = name.strip_prefix("SIG").unwrap_or(&name);
    let listed = NAMES.iter().find(|(name, _)| &name[3..] == short);
    listed.map(|&(_, number)| number).or_else(|| realtime(short)).or_else(|| name.parse().ok())
}

#[cfg(target_os = "linux")]
fn realtime(name: &str) -> Option<c_int> {
    let (first, last) = (libc::SIGRTMIN(), libc::SIGRTMAX());
    let number = match name.split_at_checked(5)? {
        ("RTMIN", "") => first,
        ("RTMAX", "") => last,
        ("RTMIN", step) if step.starts_with('+') => first.checked_add(step.parse().ok()?)?,
        ("RTMAX", step) if step.starts_with('-') => last.checked_add(step.parse().ok()?)?,
        _ => return None,
    };
    (first..=last).contains(&number).then_some(number)
}

#[cfg(not(target_os = "linux"))]
fn realtime(_: &str) -> Option<c_int> {
    None
}

pub(crate) fn describe(signal: c_int) -> String {
    let listed = NAMES.iter().find(|&&(_, number)| number == signal);
    listed.map_or_else(|| format!("signal {signal}"), |(name, _)| (*name).to_owned())
}

/// Takes a number, or a name that [`parse`] does not know.
pub(crate) fn check(signal: Result<c_int, &str>) -> Result<c_int, Refusal> {
    let (cause, remedy) = match signal {
        Ok(number @ (libc::SIGKILL | libc::SIGSTOP)) => {
            (format!("{} cannot be caught", describe(number)), "watch SIGTERM or SIGTSTP")
        }
        Ok(number @ (libc::SIGSEGV | libc::SIGILL | libc::SIGFPE | libc::SIGBUS)) => {
            let cause = format!("{} cannot be watched: the fault would repeat", describe(number));
            (cause, "use a crash handler")
        }
        Ok(number) if (1..SIGNALS as c_int).contains(&number) => return Ok(number),
        Ok(number) => return Err(unknown(number)),
        Err(name) => (format!("there is no signal named {name:?}"), "see `kill -l`"),
    };
    Err((ErrorKind::InvalidInput, cause, remedy))
}

pub(crate) fn unknown(number: c_int) -> Refusal {
    let cause = format!("there is no signal {number} that a program can catch");
    (ErrorKind::InvalidInput, cause, "see `kill -l`")
}
