//! The two signals that a console sends, under the C runtime's names and numbers.

use std::ffi::c_int;
use std::io::ErrorKind;

use super::signal::{BREAK, INT, KILL};

/// Why a signal cannot be watched: the sort of error, its cause and its remedy.
pub(crate) type Refusal = (ErrorKind, String, &'static str);

const NAMES: [(&str, c_int); 3] = [("SIGINT", INT), ("SIGBREAK", BREAK), ("SIGKILL", KILL)];

/// These tell a signal that Windows lacks from a slip of the pen.
const UNIX_NAMES: &str = "HUP QUIT ILL TRAP ABRT IOT BUS FPE USR1 SEGV USR2 PIPE ALRM TERM CHLD CONT \
    STOP TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO SYS POLL PWR INFO";

const REMEDY: &str = "watch INT for Ctrl-C, or BREAK for Ctrl-Break";

fn short(name: &str) -> String {
    let name = name.trim().to_ascii_uppercase();
    name.strip_prefix("SIG").unwrap_or(&name).into()
}

/// Reads `INT`, `SIGINT`, `int` or `2`.
pub(crate) fn parse(name: &str) -> Option<c_int> {
    let listed = NAMES.iter().find(|(known, _)| known[3..] == short(name));
    listed.map(|&(_, number)| number).or_else(|| name.trim().parse().ok())
}

pub(crate) fn describe(signal: c_int) -> String {
    let listed = NAMES.iter().find(|&&(_, number)| number == signal);
    listed.map_or_else(|| format!("signal {signal}"), |(name, _)| (*name).to_owned())
}

/// Takes a number, or a name that [`parse`] does not know.
pub(crate) fn check(signal: Result<c_int, &str>) -> Result<c_int, Refusal> {
    let is_unix = |name: &str| {
        let name = short(name);
        name.starts_with("RTM") || UNIX_NAMES.split_whitespace().any(|known| known == name)
    };
    let (kind, cause) = match signal {
        Ok(number @ (INT | BREAK)) => return Ok(number),
        Ok(KILL) => (ErrorKind::InvalidInput, "SIGKILL cannot be caught".into()),
        Ok(number @ 1..=64) => (ErrorKind::Unsupported, format!("Windows has no signal {number}")),
        Ok(number) => return Err(unknown(number)),
        Err(name) if is_unix(name) => {
            (ErrorKind::Unsupported, format!("Windows has no signal named {name:?}"))
        }
        Err(name) => (ErrorKind::InvalidInput, format!("there is no signal named {name:?}")),
    };
    Err((kind, cause, REMEDY))
}

pub(crate) fn unknown(number: c_int) -> Refusal {
    let cause = format!("there is no signal {number} that a program can catch");
    (ErrorKind::InvalidInput, cause, REMEDY)
}
