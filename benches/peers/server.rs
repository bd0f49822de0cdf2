//! Socket pairs, a few of them active. Each byte that is read sends one to a random pair, and each
//! read puts off its pair's one-hour timeout. The time runs from the first request to the last.

use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::net::UnixStream;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyevent::fd::{Decoder, Handle, Queued};
use anyevent::{Io, Source, Timer, condvar};
use futures::future::Either;
use rustix::event::epoll;

use crate::hosts::On;
use crate::plan::{Outcome, Sizes};
use crate::support::{HOUR, below, count, each, handled, open_pair, runtime};

struct Traffic {
    peers: Vec<UnixStream>,
    requests: usize,
    start: OnceLock<Instant>,
    time: OnceLock<f64>,
}

impl Traffic {
    fn new([requests, pairs, active]: Sizes) -> (&'static Self, Vec<UnixStream>) {
        let (sockets, peers) = (0..pairs).map(|_| open_pair()).unzip();
        let traffic = Box::leak(Box::new(Self {
            peers,
            requests,
            start: OnceLock::new(),
            time: OnceLock::new(),
        }));
        (0..active).for_each(|_| traffic.send_one());
        (traffic, sockets)
    }

    fn send_one(&self) {
        let peer = &self.peers[below(self.peers.len())];
        assert_eq!(rustix::net::send(peer, b"x", rustix::net::SendFlags::NOSIGNAL), Ok(1));
    }

    /// Handles `bytes` requests. Returns whether the run is over.
    fn serve(&self, bytes: usize) -> bool {
        self.serve_by(bytes, || self.send_one())
    }

    fn serve_by(&self, bytes: usize, send_one: impl Fn()) -> bool {
        let start = *self.start.get_or_init(Instant::now);
        for _ in 0..bytes.min(self.requests - handled()) {
            send_one();
            if count() == self.requests {
                self.time.get_or_init(|| each(start, self.requests));
            }
        }
        handled() == self.requests
    }

    /// Every contestant uses `recv` and `send`, which are cheaper than `read` and `write`.
    fn read_and_serve(&self, mut socket: &UnixStream) -> bool {
        self.serve(std::io::Read::read(&mut socket, &mut [0; 16]).unwrap_or(0))
    }

    fn outcome(&self) -> Outcome {
        (handled(), self.time.get().copied().into_iter().collect())
    }
}

pub fn ours(on: On, sizes: Sizes) -> Outcome {
    let (traffic, sockets) = Traffic::new(sizes);
    on.run(async {
        let (done, over) = condvar();
        let watch = |socket: &'static UnixStream| {
            let (done, timeout) =
                (done.clone(), Timer::after(HOUR).watch(|_| unreachable!()).unwrap());
            Io::readable(socket).stopped().watch(move |_| {
                timeout.touch(HOUR);
                if traffic.read_and_serve(socket) {
                    done.send(());
                }
            })
        };
        let watchers: Vec<_> = sockets.leak().iter().map(|socket| watch(socket).unwrap()).collect();
        // From a callback, so that a host's own thread cannot begin before all are in place.
        anyevent::postpone(|| {
            watchers.into_iter().for_each(|watcher| (watcher.start().unwrap(), watcher.detach()).1)
        })
        .unwrap();
        on.finish(over).await;
    });
    traffic.outcome()
}

/// How a connection takes and sends its bytes.
#[derive(Clone, Copy)]
pub enum Form {
    /// With `push_slice`, so that nothing is allocated.
    OnBytes,
    /// With `push_write`.
    OnRead,
}

/// Both ends of each pair are connections, and the reading one has its own timeout.
pub fn queued(on: On, form: Form, sizes: Sizes) -> Outcome {
    let (traffic, sockets) = Traffic::new(sizes);
    on.run(async {
        let (done, over) = condvar();
        let link = |socket| Queued::new(Handle::new(socket).unwrap()).unwrap();
        let peers = traffic.peers.iter().map(|peer| {
            // SAFETY: neither owner is ever dropped. A duplicate would pass the limit on descriptors.
            link(unsafe { UnixStream::from_raw_fd(peer.as_raw_fd()) })
        });
        let peers = &*Vec::leak(peers.collect());
        let peer = move || &peers[below(peers.len())];
        let serve = move |socket| {
            let (link, done) = (link(socket), done.clone());
            link.set_read_timeout(Some(HOUR));
            match form {
                Form::OnBytes => link.on_bytes(move |_, bytes| {
                    if traffic.serve_by(bytes.len(), || peer().push_slice(b"x")) {
                        done.send(());
                    }
                    bytes.len()
                }),
                Form::OnRead => link.on_read(Decoder::some(), move |_, bytes| {
                    if traffic.serve_by(bytes.len(), || peer().push_write("x")) {
                        done.send(());
                    }
                }),
            }
            link.detach();
        };
        // The first requests are taken back until every connection waits, as the peers' do by then.
        let first = |mut socket: &UnixStream| std::io::Read::read(&mut socket, &mut [0; 128]);
        let active: usize = sockets.iter().flat_map(first).sum();
        anyevent::postpone(move || {
            sockets.into_iter().for_each(serve);
            let begin = move || (0..active).for_each(|_| traffic.send_one());
            Timer::after(Duration::ZERO).priority(-1).once(move |_| begin()).unwrap().detach();
        })
        .unwrap();
        on.finish(over).await;
    });
    traffic.outcome()
}

/// The floor for epoll: no timeouts, and no abstraction.
pub fn epoll(sizes: Sizes) -> Outcome {
    let ((traffic, sockets), poller) =
        (Traffic::new(sizes), epoll::create(epoll::CreateFlags::CLOEXEC).unwrap());
    for (socket, at) in sockets.iter().zip(0..) {
        epoll::add(&poller, socket, epoll::EventData::new_u64(at), epoll::EventFlags::IN).unwrap();
    }
    let mut events = Vec::with_capacity(1024);
    while !events
        .drain(..)
        .any(|event: epoll::Event| traffic.read_and_serve(&sockets[event.data.u64() as usize]))
    {
        epoll::wait(&poller, rustix::buffer::spare_capacity(&mut events), None).unwrap();
    }
    traffic.outcome()
}

pub fn tokio(sizes: Sizes) -> Outcome {
    use tokio::io::AsyncReadExt;
    let (traffic, sockets) = Traffic::new(sizes);
    runtime().block_on(async {
        let (done, mut over) = tokio::sync::mpsc::unbounded_channel();
        for socket in sockets {
            let (mut socket, done) =
                (tokio::net::UnixStream::from_std(socket).unwrap(), done.clone());
            tokio::spawn(async move {
                let (mut timeout, mut bytes) = (std::pin::pin!(tokio::time::sleep(HOUR)), [0; 16]);
                loop {
                    let count = tokio::select! {
                        biased;
                        count = socket.read(&mut bytes) => count.unwrap(),
                        () = &mut timeout => unreachable!(),
                    };
                    timeout.as_mut().reset(tokio::time::Instant::now() + HOUR);
                    if traffic.serve(count) {
                        return done.send(());
                    }
                }
            });
        }
        over.recv().await
    });
    traffic.outcome()
}

pub fn smol(sizes: Sizes) -> Outcome {
    use smol::io::AsyncReadExt;
    let ((traffic, sockets), executor) = (Traffic::new(sizes), smol::LocalExecutor::new());
    let (done, over) = smol::channel::unbounded();
    for socket in sockets {
        let (mut socket, done) = (smol::Async::new(socket).unwrap(), done.clone());
        let task = executor.spawn(async move {
            let (mut timeout, mut bytes) = (smol::Timer::after(HOUR), [0; 16]);
            while let Either::Left((count, _)) =
                futures::future::select(socket.read(&mut bytes), &mut timeout).await
            {
                timeout.set_after(HOUR);
                if traffic.serve(count.unwrap()) {
                    done.send(()).await.unwrap();
                }
            }
        });
        task.detach();
    }
    smol::block_on(executor.run(over.recv())).unwrap();
    traffic.outcome()
}

pub fn calloop(sizes: Sizes) -> Outcome {
    use calloop::{
        Dispatcher, EventLoop, Interest, Mode, PostAction, generic::Generic, timer::Timer,
    };
    let ((traffic, sockets), mut event_loop) =
        (Traffic::new(sizes), EventLoop::<()>::try_new().unwrap());
    for socket in sockets {
        let (handle, signal) = (event_loop.handle(), event_loop.get_signal());
        let timeout =
            Dispatcher::new(Timer::from_duration(HOUR), |_, _, _: &mut ()| unreachable!());
        let token = handle.register_dispatcher(timeout.clone()).unwrap();
        let inserted = event_loop.handle().insert_source(
            Generic::new(socket, Interest::READ, Mode::Level),
            move |_, socket, _| {
                timeout.as_source_mut().set_duration(HOUR);
                handle.update(&token).unwrap();
                traffic.read_and_serve(socket).then(|| signal.stop());
                Ok(PostAction::Continue)
            },
        );
        inserted.unwrap();
    }
    event_loop.run(None, &mut (), |()| {}).unwrap();
    traffic.outcome()
}
