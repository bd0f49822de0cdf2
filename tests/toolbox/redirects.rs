//! What only Unix can do with a command's descriptors.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::Command;

use anyevent::process::{Input, Sink, run_cmd, shell};

use crate::common::*;

on_some_hosts!(alone:
    any_descriptor_can_be_redirected,
    other_descriptors_can_be_closed,
    bad_numbers_are_named,
    a_command_may_close_its_pipes_early,
);

async fn any_descriptor_can_be_redirected(rig: Rig) -> Result<()> {
    let (scratch, mut log) = (Scratch::new(), Log::new());
    fs::write(scratch.join("in"), "file ")?;
    fs::write(scratch.join("out"), "to be replaced by less")?;
    let write = log.writer();
    let command =
        shell("cat - /dev/fd/4 /dev/fd/5 >&3; echo six >&6; echo seven >&7; echo eight >&8")
            .stdin(b"bytes ")
            .input(4, Input::file(scratch.join("in")))
            .input(5, File::open(scratch.join("in"))?)
            .output(3, Sink::collect())
            .output(6, Sink::file(scratch.join("out")))
            .output(7, File::create(scratch.join("open"))?)
            .output(8, Sink::callback(move |bytes| write(bytes.to_vec())));
    assert_eq!(rig.get(command).await?.collected(3), b"bytes file file ");
    assert_eq!(
        [fs::read(scratch.join("out"))?, fs::read(scratch.join("open"))?],
        [&b"six\n"[..], b"seven\n"]
    );
    assert_eq!(log.next(rig).await, b"eight\n");

    // Many numbers, so that sources and targets overlap.
    let mut cat = Command::new("cat");
    cat.args((3..40).map(|fd| format!("/dev/fd/{fd}")));
    let all = (3..40).fold(run_cmd(cat), |command, fd| command.input(fd, vec![fd as u8]));
    assert!(rig.get(all).await?.stdout.into_iter().eq(3..40));
    Ok(())
}

async fn other_descriptors_can_be_closed(rig: Rig) -> Result<()> {
    let leaky = rustix::io::dup(File::open("/dev/null")?).unwrap();
    let probe = || {
        shell(format!("test -e /dev/fd/{} && test -e /dev/fd/99", leaky.as_raw_fd()))
            .input(99, Input::null())
    };
    assert!(rig.get(probe()).await?.status.success());
    assert!(!rig.get(probe().close_other_fds()).await?.status.success());
    assert!(
        rig.get(probe().close_other_fds().input(leaky.as_raw_fd(), Input::inherit()))
            .await?
            .status
            .success()
    );
    Ok(())
}

async fn bad_numbers_are_named(_: Rig) -> Result<()> {
    let missing = || run_cmd(Command::new("no-such-program"));
    // The report of a failed `exec` must survive, whichever number its pipe would have had.
    for fd in 3..40 {
        fails(missing().output(fd, Sink::null()).spawn(), ErrorKind::Io, &["no-such-program"]);
    }
    fails(shell("").output(i32::MAX, Sink::null()).wait(), ErrorKind::Io, &["past the limit"]);
    fails(shell("").input(199, Input::inherit()).wait(), ErrorKind::Io, &["descriptor 199"]);
    Ok(())
}

async fn a_command_may_close_its_pipes_early(rig: Rig) -> Result<()> {
    assert_eq!(rig.get(shell("exec >&- 2>&-; sleep 0.05; exit 2")).await?.status.code(), Some(2));
    let deaf = shell("exec <&-; sleep 0.01").stdin(Input::from_fn(|| Some(vec![0; 10_000])));
    assert!(rig.get(deaf).await?.status.success());
    Ok(())
}
