//! What macOS and the BSDs do differently, imitated on Linux for the code that only they use.

use std::ffi::c_int;
use std::os::unix::net::UnixListener;

use anyevent::process::shell;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::common::*;

lone_tests!(no_command_inherits_a_pipe_that_is_being_made);
tests!(a_refusal_by_a_live_unix_socket_is_tried_again);

static IS_SLOW: AtomicBool = AtomicBool::new(false);

/// Takes the place of the C library's. As on macOS, close-on-exec is set in a second step.
#[unsafe(no_mangle)]
unsafe extern "C" fn pipe2(ends: *mut [c_int; 2], flags: c_int) -> c_int {
    // SAFETY: the caller gives room for both ends, and the other calls take only numbers.
    unsafe {
        if !IS_SLOW.load(SeqCst) {
            return libc::syscall(libc::SYS_pipe2, ends, flags) as c_int;
        }
        assert_eq!((libc::syscall(libc::SYS_pipe2, ends, 0), flags), (0, libc::O_CLOEXEC));
        std::thread::sleep(ms(1));
        (*ends).map(|end| libc::fcntl(end, libc::F_SETFD, libc::FD_CLOEXEC))[1]
    }
}

fn no_command_inherits_a_pipe_that_is_being_made() -> Result<()> {
    let open_in_a_command = || shell("exec ls /proc/self/fd").wait().unwrap().stdout;
    let usual = open_in_a_command();
    IS_SLOW.store(true, SeqCst);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            // Each new loop makes a pipe too.
            let new_loop = || Wakeup::new().on(&Loop::new().unwrap()).watch(drop).unwrap();
            let usual = &usual;
            scope.spawn(move || {
                (0..20).for_each(|_| assert_eq!(&(new_loop(), open_in_a_command()).1, usual));
            });
        }
    });
    Ok(())
}

/// Linux refuses for a socket that is not listening yet, as the BSDs do for one whose backlog is full.
fn a_refusal_by_a_live_unix_socket_is_tried_again() -> Result<()> {
    let (scratch, socket) = (Scratch::new(), Socket::new(Domain::UNIX, Type::STREAM, None)?);
    let (live, stale) = (scratch.join("live"), scratch.join("stale"));
    socket.bind(&SockAddr::unix(&live)?)?;
    let mut connecting = net::connect_unix(&live).into_future();
    assert!((&mut connecting).now_or_never().is_none());
    socket.listen(1)?;
    await_value(connecting)??;

    drop(UnixListener::bind(&stale)?);
    // A command that another test is starting may have the listener open for a moment.
    eventually(|| std::os::unix::net::UnixStream::connect(&stale).is_err());
    let refused = fails(net::connect_unix(&stale).wait(), ErrorKind::Io, &["stale"]);
    assert_eq!(refused.io_error().unwrap().kind(), std::io::ErrorKind::ConnectionRefused);
    Ok(())
}
