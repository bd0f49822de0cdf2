//! Pipes, FIFOs and terminals at their edges.

use std::fs::File;
use std::io::ErrorKind::BrokenPipe;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyevent::fd::Handle;
use anyevent::process::{Input, Sink, shell};
use futures::{AsyncReadExt, AsyncWriteExt};

use crate::common::*;

on_some_hosts!(
    a_fifo_without_a_writer_has_not_ended,
    a_terminal_ends_as_a_pipe_does,
    a_close_ends_a_pipe
);
on_some_hosts!(alone: a_command_waits_for_a_fifos_peer, no_write_raises_sigpipe);
lone_tests!(
    no_report_raises_sigpipe,
    a_fifo_with_a_peer_is_handed_over,
    only_the_programs_descriptors_are_inherited
);

fn fifo() -> (Scratch, std::path::PathBuf) {
    let scratch = Scratch::new();
    let path = scratch.join("fifo");
    make_fifo(&path);
    (scratch, path)
}

async fn a_fifo_without_a_writer_has_not_ended(rig: Rig) -> Result<()> {
    let ((_scratch, path), mut read) = (fifo(), Vec::new());
    let mut handle =
        Handle::new(File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path)?)?;
    assert!(handle.read(&mut [0]).now_or_never().is_none());
    assert_eq!(rig.get(handle.read(&mut [])).await?, 0);
    std::fs::write(path, "late")?;
    rig.get(handle.read_to_end(&mut read)).await?;
    assert_eq!(read, b"late");
    assert_eq!(rig.get(handle.read(&mut [0])).await?, 0);
    // The writing end of a pipe never becomes readable, so it must not be waited for.
    let (_reader, writer) = std::io::pipe()?;
    assert!(rig.get(Handle::new(writer)?.read(&mut [0])).await.is_err());
    Ok(())
}

async fn a_terminal_ends_as_a_pipe_does(rig: Rig) -> Result<()> {
    let (master, slave) = terminal();
    rustix::io::write(&slave, b"bye").unwrap();
    drop(slave);
    let mut read = Vec::new();
    rig.get(Handle::new(master)?.read_to_end(&mut read)).await?;
    assert_eq!(read, b"bye");
    // Any other `EIO` is an error.
    assert!(rig.get(Handle::new(File::open("/proc/self/mem")?)?.read(&mut [0])).await.is_err());
    Ok(())
}

async fn a_command_waits_for_a_fifos_peer(rig: Rig) -> Result<()> {
    let ((_scratch, path), large) = (fifo(), vec![7; 300_000]);
    let (reading, writing) = (
        || shell("exec cat").stdin(Input::file(&path)),
        || shell("exec cat").stdout(Sink::file(&path)),
    );
    for command in [reading(), writing()] {
        fails(rig.get(command.timeout(ms(20))).await, ErrorKind::TimedOut, &[]);
    }
    for reader_is_first in [true, false] {
        let mut commands = [reading(), writing().stdin(large.clone())];
        commands.rotate_left(usize::from(!reader_is_first));
        let [first, second] = commands;
        let first = first.spawn()?;
        rig.event(Timer::after(ms(20))).await?;
        let (first, second) =
            rig.get(futures::future::try_join(first, second.into_future())).await?;
        assert!([first.stdout, second.stdout].concat() == large);
    }
    // A reader that leaves early is the command's to hear of, as it would be without us in between.
    let flood = shell("exec yes").stdout(Sink::file(&path)).spawn()?;
    let head = shell("exec head -c 1").stdin(Input::file(&path)).into_future();
    let (flood, head) = rig.get(futures::future::try_join(flood, head)).await?;
    assert!(!flood.status.success() && head.stdout == b"y");
    Ok(())
}

fn a_fifo_with_a_peer_is_handed_over() -> Result<()> {
    let (_scratch, path) = fifo();
    let _peer = File::options().read(true).write(true).open(&path)?;
    shell("echo 1; echo 2").stdout(Sink::file(&path)).wait()?;
    for line in [b"1\n", b"2\n"] {
        assert_eq!(shell("read line; echo $line").stdin(Input::file(&path)).wait()?.stdout, line);
    }
    // It blocks, as the command expects.
    let slow = shell("exec head -c 1").stdin(Input::file(&path)).timeout(ms(50));
    fails(slow.wait(), ErrorKind::TimedOut, &[]);
    Ok(())
}

async fn no_write_raises_sigpipe(rig: Rig) -> Result<()> {
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    let mut handle = Handle::new(std::io::pipe()?.1)?;
    assert_eq!(rig.get(handle.write(b"x")).await.unwrap_err().kind(), BrokenPipe);
    for _ in 0..20 {
        let endless = futures::stream::repeat_with(|| Ok(vec![0; 100]));
        let command = shell("(sleep 0.002 <&3) & exit").stdin(Input::stream(endless));
        rig.get(command.input(3, Input::from_fn(|| Some(vec![0])))).await?;
    }
    assert_eq!(disposition(libc::SIGPIPE).sa_sigaction, libc::SIG_DFL);
    assert_eq!(status("SigBlk") + status("SigPnd"), 0);
    Ok(())
}

fn no_report_raises_sigpipe() -> Result<()> {
    let broken = std::io::pipe()?.1;
    // SAFETY: no handler is installed, and standard error stays open.
    unsafe { (libc::signal(libc::SIGPIPE, libc::SIG_DFL), libc::dup2(broken.as_raw_fd(), 2)) };
    expect_reports("a Timer watcher panicked");
    postpone(|| std::panic::resume_unwind(Box::new(())))?;
    Loop::current()?.run().map(drop)
}

fn only_the_programs_descriptors_are_inherited() -> Result<()> {
    let closed: Vec<_> =
        (3..20).filter(|number| !Path::new(&format!("/proc/self/fd/{number}")).exists()).collect();
    // SAFETY: nothing in this process uses standard input.
    unsafe { libc::close(0) };
    let refuses = |number, run: fn(process::RunCmd) -> Result<process::Output>| {
        let command = shell("true").stdin("").input(number, Input::inherit());
        fails(run(command), ErrorKind::Io, &[&format!("descriptor {number} ")]);
    };
    refuses(0, |command| command.wait());
    // The loop's descriptors have some of these numbers, and the command's pipes would get the next.
    let _watchers = (Stat::path("/").watch(drop)?, shell("exec sleep 100").kill_on_drop().spawn()?);
    closed.into_iter().for_each(|number| refuses(number, |command| command.wait()));
    assert_eq!(File::open("/dev/null")?.as_raw_fd(), 0);
    // Starting the helper runtime takes more.
    refuses(0, |command| await_value(command)?);
    refuses(0, |command| command.wait());
    Ok(())
}

async fn a_close_ends_a_pipe(rig: Rig) -> Result<()> {
    let (reader, writer) = std::io::pipe()?;
    let (mut reader, mut writer, mut read) =
        (Handle::new(reader)?, Handle::new(writer)?, Vec::new());
    // The reading end has no sending side to close.
    rig.get(reader.close()).await?;
    let send = async { writer.write_all(&pattern(1 << 20)).await.and(writer.close().await) };
    rig.get(futures::future::try_join(send, reader.read_to_end(&mut read))).await?;
    assert!(read == pattern(1 << 20));
    assert_eq!(rig.get(writer.write(b"late")).await.unwrap_err().kind(), BrokenPipe);
    rig.get(writer.close()).await?;
    assert!(rustix::io::fcntl_getfd(&writer).unwrap().contains(rustix::io::FdFlags::CLOEXEC));

    let (reader, writer) = std::io::pipe()?;
    let (reader, writer) =
        (fd::Queued::new(Handle::new(reader)?)?, fd::Queued::new(Handle::new(writer)?)?);
    writer.push_write("last");
    writer.push_shutdown();
    assert_eq!(rig.get(reader.read(fd::Decoder::to_end())).await?, b"last");
    Ok(())
}
