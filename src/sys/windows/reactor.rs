//! A loop's readiness and timer for a host. Neither goes through its reactor: they wake its task.

#[cfg(feature = "async-io")]
pub(crate) mod async_io {
    pub(crate) use crate::sys::poller::Shared as Registered;

    pub(crate) fn register(poller: Registered) -> std::io::Result<Registered> {
        Ok(poller)
    }
}

/// Each is made inside the runtime.
#[cfg(feature = "tokio")]
pub(crate) mod tokio {
    use std::io;
    use std::os::windows::io::{FromRawSocket, IntoRawSocket};
    use std::task::{Context, Poll};
    use std::time::Duration;

    use tokio::net::{TcpSocket, TcpStream};

    pub(crate) use crate::sys::poller::Shared as Registered;
    use crate::sys::windows::event::Event;
    use crate::sys::windows::pool;

    /// tokio panics if it has no I/O driver, which the futures that the loop runs will need.
    pub(crate) fn register(poller: Registered) -> io::Result<Registered> {
        let socket = TcpSocket::new_v4()?.into_raw_socket();
        // SAFETY: the socket has just been given up by its one owner.
        let unconnected = unsafe { std::net::TcpStream::from_raw_socket(socket) };
        TcpStream::from_std(unconnected).map(|_| poller)
    }

    pub(crate) struct Timer(pool::Timer, Registered);

    impl Timer {
        pub(crate) fn new() -> io::Result<Self> {
            let event = Event::new(None);
            Ok(Self(pool::Timer::new(&event)?, Registered::new(event)))
        }

        pub(crate) fn set(&mut self, delay: Option<Duration>) -> io::Result<()> {
            self.1.event().reset();
            self.0.set(delay);
            Ok(())
        }

        pub(crate) fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<()> {
            self.1.poll_readable(cx).map(drop)
        }
    }
}
