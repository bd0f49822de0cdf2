//! How errors read, alone and inside other crates' reports.

mod common;

use std::error::Error as _;
use std::future::pending;
use std::io;

use common::*;

tests!(
    each_cause_is_printed_once,
    a_croaked_error_of_the_programs_own_is_the_source,
    a_timeout_says_how_long_it_was
);
lone_tests!(
    #[cfg(unix)]
    a_crash_is_printed_once
);

#[derive(Debug, thiserror::Error)]
enum Theirs {
    #[error("the query failed")]
    Query(#[source] Error),
    #[error(transparent)]
    Other(Error),
    #[error("the disk is on fire")]
    Disk(#[source] io::Error),
}

fn disk() -> Theirs {
    Theirs::Disk(io::Error::other("sector 7"))
}

fn croaked(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    capture::<(), _>(|done| done.croak(error)).unwrap_err()
}

/// Asserts that every usual way to print `error` with its chain has each of `causes` once.
#[track_caller]
fn printed_once(error: Error, causes: &[&str]) {
    let reports = [
        anyhow::Error::new(error.clone()),
        anyhow::Error::new(error.clone()).context("cannot load the page"),
        Theirs::Query(error.clone()).into(),
        Theirs::Other(error.clone()).into(),
        io::Error::from(error.clone()).into(),
    ];
    let texts = reports.iter().flat_map(|report| [format!("{report:#}"), format!("{report:?}")]);
    for text in texts.chain([format!("{error:?}")]) {
        for cause in causes {
            assert_eq!(text.matches(cause).count(), 1, "{cause:?} in: {text}");
        }
    }
}

fn each_cause_is_printed_once() -> Result<()> {
    let missing = || std::fs::read("/no/such/file").unwrap_err();
    let (absent, both) = ([NO_FILE], ["on fire", "sector 7"]);
    printed_once(Error::io("cannot read", missing()), &absent);
    printed_once(missing().into(), &absent);
    printed_once(Error::io("cannot read", io::Error::other(disk())), &both);
    printed_once(Error::new(ErrorKind::InvalidInput, "bad").with_source(disk()), &both);
    printed_once(croaked("no route"), &["no route"]);
    printed_once(croaked(String::from("a \"quoted\"\nline")), &["quoted"]);
    printed_once(croaked(missing()), &absent);
    printed_once(croaked(disk()), &both);
    printed_once(croaked(croaked(disk())), &both);
    printed_once(croaked(anyhow::Error::new(disk()).context("saving")), &["saving", "sector 7"]);
    Ok(())
}

fn a_croaked_error_of_the_programs_own_is_the_source() -> Result<()> {
    assert!(croaked(disk()).source().unwrap().is::<Theirs>());
    let joined = Error::new(ErrorKind::InvalidInput, "bad").with_source(disk());
    assert!(joined.get_ref().unwrap().is::<Theirs>());
    assert_eq!(croaked("no route").get_ref().unwrap().to_string(), "no route");
    Ok(())
}

#[cfg(unix)]
fn a_crash_is_printed_once() -> Result<()> {
    // SAFETY: `_exit` is async-signal-safe.
    let crashed = unsafe { background::fork_call(|| libc::_exit(7)) };
    printed_once(crashed.recv().unwrap_err(), &["exit status: 7"]);
    Ok(())
}

fn a_timeout_says_how_long_it_was() -> Result<()> {
    let wait = Wait::new().timeout(ms(15));
    let never = move || wait.await_value(pending::<()>());
    fails(never(), ErrorKind::TimedOut, &["timed out after 15ms"]);
    fails(fiber::spawn(never).join()?, ErrorKind::TimedOut, &["timed out after 15ms"]);

    let later = wait.deadline(Instant::now() + HOUR);
    fails(later.await_value(pending::<()>()), ErrorKind::TimedOut, &["after 15ms"]);
    let passed = Wait::new().timeout(HOUR).deadline(Instant::now());
    fails(passed.await_value(pending::<()>()), ErrorKind::TimedOut, &["timed out after 0ns"]);
    Ok(())
}
