//! A loop's descriptor and timer in a host's reactor.

#[cfg(feature = "async-io")]
pub(crate) mod async_io {
    use std::io;
    use std::os::fd::OwnedFd;
    use std::sync::atomic::{AtomicBool, Ordering};

    use async_io::Async;

    use crate::sys::fork::PrivateFd;

    pub(crate) type Registered = Async<PrivateFd>;

    pub(crate) fn register(poller: OwnedFd) -> io::Result<Registered> {
        static HAS_STARTED: AtomicBool = AtomicBool::new(false);
        if !HAS_STARTED.load(Ordering::Relaxed) {
            // async-io panics if it cannot open the three descriptors of its reactor, and its thread
            // then ends for good. smol's global executor does the same for three more.
            let mut spare = Vec::new();
            for _ in 0..6 {
                spare.push(poller.try_clone()?);
            }
        }
        let registered = Async::new_nonblocking(PrivateFd::of_poller(poller)?)?;
        HAS_STARTED.store(true, Ordering::Relaxed);
        Ok(registered)
    }
}

/// Each is made inside the runtime, and tokio panics if that has no I/O driver.
#[cfg(feature = "tokio")]
pub(crate) mod tokio {
    use std::io;
    use std::os::fd::OwnedFd;
    use std::task::{Context, Poll};
    use std::time::Duration;

    use tokio::io::Interest;
    use tokio::io::unix::AsyncFd;

    use crate::sys::fork::PrivateFd;
    use crate::sys::unix::timer;

    pub(crate) struct Registered(AsyncFd<PrivateFd>);

    pub(crate) fn register(poller: OwnedFd) -> io::Result<Registered> {
        Registered::new(PrivateFd::of_poller(poller)?)
    }

    impl Registered {
        fn new(fd: PrivateFd) -> io::Result<Self> {
            // SAFETY: the `AsyncFd` owns the descriptor, so it stays open and the same.
            Ok(Self(unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?))
        }

        pub(crate) fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
            self.0.poll_read_ready(cx).map_ok(|mut ready| ready.clear_ready())
        }
    }

    pub(crate) struct Timer(Registered);

    impl Timer {
        pub(crate) fn new() -> io::Result<Self> {
            Registered::new(timer::open()?).map(Self)
        }

        pub(crate) fn set(&mut self, delay: Option<Duration>) -> io::Result<()> {
            timer::set(&self.0.0, delay)
        }

        pub(crate) fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<()> {
            // A failure of the reactor comes out of the poller's registration too.
            self.0.poll_readable(cx).map(drop)
        }
    }
}
