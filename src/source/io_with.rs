//! Descriptors that are ready, lent to whoever gets the event.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::event::{Event, Kind};
use super::future::EventFuture;
use super::io::Composed;
use super::setup::{Setup, Source};
use crate::engine::ready::{READ, WRITE};
use crate::engine::{Fired, Trigger, WatcherKind};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::fd::{self, AsFd};

/// As [`Io`](crate::Io), and each event lends what is watched. So a callback needs no copy of it.
///
/// std's sockets, files and pipes can be read and written through a shared reference. An event that
/// is kept also keeps the descriptor open.
///
/// ```
/// use anyevent::{IoWith, Loop, Source};
/// use std::io::{Read, Write};
///
/// let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
/// let (mut writer, reader) = (std::net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
/// let _echo = IoWith::readable(reader).watch(|event| match event.get_ref().read(&mut [0; 100]) {
///     Ok(0) | Err(_) => event.watcher().stop(),
///     Ok(count) => println!("{count} bytes"),
/// })?;
/// writer.write_all(b"ping")?;
/// drop(writer);
/// Loop::current()?.run()?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct IoWith<T> {
    io: T,
    interest: u8,
    timeout: Option<Duration>,
}

impl<T: AsFd + Send + Sync + 'static> IoWith<T> {
    /// Fires while a read would not block.
    pub fn readable(io: T) -> Self {
        Self { io, interest: READ, timeout: None }
    }

    /// Fires while a write would not block.
    pub fn writable(io: T) -> Self {
        Self { io, interest: WRITE, timeout: None }
    }

    /// Fires while either would not.
    pub fn either(io: T) -> Self {
        Self { io, interest: READ | WRITE, timeout: None }
    }

    /// As [`Io::timeout`](crate::Io::timeout).
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }
}

impl<T: AsFd + Send + Sync + 'static> Event<IoWith<T>> {
    /// What is watched. See [`IoWith`] for an example.
    pub fn get_ref(&self) -> &T {
        &self.data.io
    }

    /// Whether a read would not block.
    pub fn is_readable(&self) -> bool {
        self.data.ready & READ != 0
    }

    /// Whether a write would not block.
    pub fn is_writable(&self) -> bool {
        self.data.ready & WRITE != 0
    }

    /// Whether the [timeout](IoWith::timeout) came first.
    pub fn is_timeout(&self) -> bool {
        self.data.ready == 0
    }
}

pub struct Readiness<T> {
    io: Arc<T>,
    ready: u8,
}

impl<T> Clone for Readiness<T> {
    fn clone(&self) -> Self {
        Self { io: self.io.clone(), ready: self.ready }
    }
}

impl<T> fmt::Debug for Readiness<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ready.fmt(f)
    }
}

#[allow(private_interfaces)]
impl<T: AsFd + Send + Sync + 'static> Kind for IoWith<T> {
    type Data = Readiness<T>;
    const KIND: WatcherKind = WatcherKind::Io;

    fn trigger(self) -> Result<Trigger> {
        let Self { io, interest, timeout } = self;
        let fd = fd::number(&io);
        Ok(Trigger::Compound(Arc::new(Composed { owner: Arc::new(io), fd, interest, timeout })))
    }

    fn interpret(fired: &Fired) -> Result<Option<Readiness<T>>> {
        let lent = |it: &Composed| it.owner.clone().downcast().ok();
        match fired.recipe::<Composed>().and_then(|composed| Some((composed, lent(composed)?))) {
            Some((composed, io)) => Ok(Some(Readiness { io, ready: composed.interpret(fired)? })),
            None => {
                let cause = format!("this watcher has no {} to lend", std::any::type_name::<T>());
                Err(Error::new(ErrorKind::InvalidInput, cause)
                    .with_remedy("`set` it to an `IoWith` of that type"))
            }
        }
    }
}

impl<T: AsFd + Send + Sync + 'static> Source for IoWith<T> {
    type Kind = Self;
}

impl<T: AsFd + Send + Sync + 'static> IntoFuture for IoWith<T> {
    type Output = Result<Event<Self>>;
    type IntoFuture = EventFuture<Self>;

    #[track_caller]
    fn into_future(self) -> Self::IntoFuture {
        Setup::from(self).into_future()
    }
}
