//! `fork_call`.

use std::error::Error as _;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;

use anyevent::background::{Crash, fork_call, run};

use crate::common::*;

on_some_hosts!(alone: a_forked_job_brings_back_bytes_or_its_end);
lone_tests!(
    forks_are_limited_and_queue_in_order["ANYEVENT_MAX_FORKS" = "2"],
    ten_forks_run_by_default,
    a_job_that_gets_no_thread_fails,
    a_bad_limit_is_named["ANYEVENT_MAX_FORKS" = "0"],
);

fn forked(job: impl FnOnce() -> Vec<u8> + Send + 'static) -> CondVar<Vec<u8>> {
    // SAFETY: the jobs here only allocate and make system calls.
    unsafe { fork_call(job) }
}

async fn a_forked_job_brings_back_bytes_or_its_end(rig: Rig) -> Result<()> {
    assert_eq!(rig.get(forked(|| vec![b'P'; 1 << 20])).await?, vec![b'P'; 1 << 20]);
    assert_eq!(rig.get(forked(Vec::new)).await?, []);
    // Without the panic hook, which takes a lock.
    let panicked = forked(|| std::panic::resume_unwind(Box::new("boom")));
    fails(rig.get(panicked).await, ErrorKind::Panicked, &["boom"]);

    let status = |result| {
        fails(result, ErrorKind::Panicked, &["without a result"])
            .source()
            .unwrap()
            .downcast_ref::<Crash>()
            .unwrap()
            .status()
    };
    let killed = forked(|| (raise(libc::SIGKILL), Vec::new()).1);
    assert_eq!(status(rig.get(killed).await).signal(), Some(libc::SIGKILL));
    // SAFETY: `_exit` is async-signal-safe.
    assert_eq!(status(rig.get(forked(|| unsafe { libc::_exit(0) })).await).code(), Some(0));
    Ok(())
}

/// Each job says that it has started, and then waits to be let go.
fn queue_up(limit: u8) -> Result<()> {
    let ((mut started, announce), (gate, mut release)) = (std::io::pipe()?, std::io::pipe()?);
    let shared = Arc::new((announce, gate));
    let job = |n: u8| {
        let shared = shared.clone();
        forked(move || {
            (&shared.0)
                .write_all(&[n])
                .and_then(|()| (&shared.1).read_exact(&mut [0]))
                .map(|()| vec![n])
                .unwrap()
        })
    };
    let jobs: Vec<_> = (0..limit + 4).map(job).collect();
    let mut first = vec![0; limit.into()];
    started.read_exact(&mut first)?;
    first.sort();
    assert!(first.into_iter().eq(0..limit));
    assert!(Io::readable(started.try_clone()?).timeout(ms(50)).wait()?.is_timeout());
    for n in limit..limit + 4 {
        let mut next = [0];
        release.write_all(&[0]).and_then(|()| started.read_exact(&mut next))?;
        assert_eq!(next, [n]);
    }
    release.write_all(&vec![0; limit.into()])?;
    (0..).zip(jobs).try_for_each(|(n, job)| job.recv().map(|reply| assert_eq!(reply, [n])))
}

fn forks_are_limited_and_queue_in_order() -> Result<()> {
    queue_up(2)
}

fn ten_forks_run_by_default() -> Result<()> {
    queue_up(10)
}

fn a_bad_limit_is_named() -> Result<()> {
    fails(forked(Vec::new).recv(), ErrorKind::InvalidInput, &["ANYEVENT_MAX_FORKS", "\"0\""]);
    Ok(())
}

fn a_job_that_gets_no_thread_fails() -> Result<()> {
    fail_calls(&[libc::SYS_clone, libc::SYS_clone3], libc::EAGAIN);
    fails(run(|| ()).recv(), ErrorKind::Io, &["cannot start a thread"]);
    (0..20).for_each(|_| {
        _ = fails(forked(Vec::new).recv(), ErrorKind::Io, &["cannot start a thread"])
    });
    Ok(())
}
