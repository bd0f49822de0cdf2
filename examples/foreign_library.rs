//! Drives a library that has descriptors and timeouts but no loop, as c-ares and libcurl have.
//!
//! Before each poll, a `Prepare` watcher asks the library what it waits for. After it, a `Check`
//! watcher of the highest priority tells the library what has happened.

use std::cell::RefCell;
use std::net::UdpSocket;
use std::rc::Rc;

use anyevent::prelude::*;
use anyevent::{Check, Io, Prepare, Result, Timer, Watcher, try_capture};

/// The library: it asks a question over UDP, and asks again until there is an answer.
mod asker {
    use std::net::{SocketAddr, UdpSocket};
    use std::sync::Arc;
    use std::time::{Duration, Instant};

    pub struct Asker {
        socket: Arc<UdpSocket>,
        next_try: Instant,
        tries: u32,
    }

    impl Asker {
        pub fn new(server: SocketAddr) -> std::io::Result<Self> {
            let socket = UdpSocket::bind("127.0.0.1:0")?;
            socket.connect(server)?;
            socket.set_nonblocking(true)?;
            Ok(Self { socket: Arc::new(socket), next_try: Instant::now(), tries: 0 })
        }

        pub fn wants(&self) -> (Arc<UdpSocket>, Instant) {
            (self.socket.clone(), self.next_try)
        }

        pub fn process(&mut self, readable: bool) -> std::io::Result<Option<String>> {
            let mut answer = [0; 64];
            if readable {
                let count = self.socket.recv(&mut answer)?;
                return Ok(Some(String::from_utf8_lossy(&answer[..count]).into_owned()));
            }
            if Instant::now() >= self.next_try {
                self.tries += 1;
                self.next_try = Instant::now() + Duration::from_millis(20);
                self.socket.send(format!("try {}", self.tries).as_bytes())?;
            }
            Ok(None)
        }
    }
}

fn main() -> Result<()> {
    // A server on the same loop, which ignores the first two tries.
    let server = std::sync::Arc::new(UdpSocket::bind("127.0.0.1:0")?);
    let library = Rc::new(RefCell::new(asker::Asker::new(server.local_addr()?)?));
    let _server = Io::readable(server.clone()).watch_local(move |_| {
        let mut question = [0; 64];
        if let Ok((count, peer)) = server.recv_from(&mut question)
            && &question[..count] == b"try 3"
        {
            let _ = server.send_to(b"answered on the third try", peer);
        }
    })?;

    // These watchers only end the poll. The check drops them before their callbacks can run.
    let waiting = Rc::new(RefCell::new(None::<[Watcher; 2]>));
    let answer = try_capture(|done| {
        let (asked, armed, failed) = (library.clone(), waiting.clone(), done.clone());
        let arm = move || {
            let (socket, deadline) = asked.borrow().wants();
            Ok([Io::readable(socket).watch_local(drop)?, Timer::at(deadline).watch_local(drop)?])
        };
        let prepare = Prepare::new().watch_local(move |_| match arm() {
            Ok(watchers) => *armed.borrow_mut() = Some(watchers),
            Err(error) => failed.complete(Err(error)),
        })?;
        let check = Check::new().priority(2).watch_local(move |_| {
            let readable = waiting.take().is_some_and(|[socket, _]| socket.is_pending());
            match library.borrow_mut().process(readable) {
                Ok(None) => {}
                Ok(Some(answer)) => done.send(answer),
                Err(error) => done.croak(error),
            }
        })?;
        Ok((prepare, check))
    })?;
    println!("{answer}");
    Ok(())
}
