//! A command's process is its own, whoever else reaps and whatever gets its id next.

use anyevent::process::{run_cmd, shell};

use crate::common::*;

lone_tests!(
    a_watcher_of_any_child_takes_no_commands_status,
    a_status_is_kept_while_the_command_has_no_loop,
    no_signal_follows_the_exit,
    no_signal_follows_a_status_that_other_code_took,
);

fn a_watcher_of_any_child_takes_no_commands_status() -> Result<()> {
    let (runtime, seen) = (multi_thread(1), Count::default());
    let counter = seen.clone();
    let any = runtime.block_on(async { Child::any().watch(move |_| _ = counter.bump()) })?;
    // It looks all the time, and not only when the signal comes.
    let _eager = Idle::new().on(&any.event_loop()).watch({
        let any = WatcherRef::clone(&any);
        move |_| any.feed()
    })?;
    for round in 0..300 {
        assert!(run_cmd(std::process::Command::new("true")).wait()?.status.success());
        // SAFETY: the job only allocates.
        (round % 3 == 0).then(|| unsafe { background::fork_call(Vec::new) }.recv()).transpose()?;
        let missing = run_cmd(std::process::Command::new("/no/such/program")).close_other_fds();
        fails(missing.wait(), ErrorKind::Io, &["/no/such/program"]);
    }
    eventually(|| seen.get() >= 400);
    Ok(())
}

fn a_status_is_kept_while_the_command_has_no_loop() -> Result<()> {
    let process = current_thread().block_on(async { shell("exit 3").spawn() })?;
    assert_eq!(Child::any().wait()?.pid(), process.pid());
    assert_eq!(process.wait()?.status.code(), Some(3));
    Ok(())
}

/// From here on every id looks like that of a running child, and a signal to it is an error.
fn reuse_every_id() {
    fail_calls(&[libc::SYS_waitid], 0);
    fail_calls(&[libc::SYS_kill], libc::EPERM);
}

fn no_signal_follows_the_exit() -> Result<()> {
    fail_calls(&[libc::SYS_pidfd_open], libc::ENOSYS);
    let mut process = shell("true").spawn()?;
    await_value(&mut process)??;
    reuse_every_id();
    process.signal(libc::SIGKILL)
}

fn no_signal_follows_a_status_that_other_code_took() -> Result<()> {
    let process = shell("true").spawn()?;
    // SAFETY: the call takes only numbers.
    unsafe { libc::waitpid(process.pid() as i32, std::ptr::null_mut(), 0) };
    reuse_every_id();
    process.signal(libc::SIGKILL)?;
    expect_reports("other code has taken the status");
    fails(process.wait(), ErrorKind::Closed, &["other code has taken the status"]);
    Ok(())
}
