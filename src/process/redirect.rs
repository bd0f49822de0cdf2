//! Where a command's descriptors lead.

use std::fmt;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use futures_core::Stream;

use crate::error::{Error, Result, Site};
use crate::fd::Polled;
use crate::fork::PerProcess;
use crate::sys::command::{NULL_DEVICE, OwnedFile};
use crate::sys::pipe::{ChildEnd, Pipe};
use crate::sys::poller::READ;

/// The most that one read takes: a Linux pipe's default size.
pub(super) const CHUNK: usize = 64 << 10;

pub(super) type Producer = Box<dyn FnMut() -> Option<Vec<u8>> + Send>;
pub(super) type ChunkStream = Pin<Box<dyn Stream<Item = io::Result<Vec<u8>>> + Send>>;
pub(super) type Consumer = Box<dyn FnMut(&[u8]) + Send>;

/// Tells a [`Chunks`] why its command has not started, or why the crate has killed it.
pub(super) type CutShort = Arc<OnceLock<Error>>;

/// Has each of `streams` end with `error`, unless it has a reason already.
pub(super) fn cut_short(streams: &[CutShort], error: &Error, site: Site) {
    streams.iter().for_each(|stream| _ = stream.set(error.clone().with_location(site)));
}

pub(super) enum Redirect {
    /// `was_open` is about the time at which it was given its number.
    Inherit {
        was_open: bool,
    },
    Read(PathBuf),
    Write(PathBuf),
    Fd(OwnedFile),
    /// The writing end of a [`Chunks`].
    Stream(ChildEnd, CutShort),
    /// Through a pipe that this process serves.
    Pump(Pump),
}

pub(super) enum Pump {
    Produce(Producer),
    Forward(ChunkStream),
    Collect,
    Consume(Consumer),
    /// Into a FIFO that has no reader yet.
    Relay(PathBuf),
}

/// What a command reads from one descriptor. Bytes, strings and `File`s convert to it.
///
/// Input that the command does not read is no error.
///
/// ```
/// # #[cfg(unix)] {
/// use anyevent::process::{Input, shell};
///
/// let mut numbers = (1..=3).map(|number| format!("{number} ").into_bytes());
/// let output = shell("cat; cat <&3; cat <&4")
///     .stdin(Input::from_fn(move || numbers.next()))
///     .input(3, Input::stream(futures::stream::iter([Ok(b"go".to_vec())])))
///     .input(4, Input::file("/dev/null"))
///     .wait()?;
/// assert_eq!(output.stdout, b"1 2 3 go");
/// # }
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Debug)]
pub struct Input(pub(super) Redirect);

impl Input {
    /// Nothing. This is the default for standard input.
    pub fn null() -> Self {
        Self::file(NULL_DEVICE)
    }

    /// This process's descriptor of the same number. If the program has none, the command fails to start.
    pub fn inherit() -> Self {
        Self(Redirect::Inherit { was_open: false })
    }

    /// A file, opened when the command starts. If it is a FIFO that has no writer yet, the command reads
    /// from a pipe, and what comes is copied to that.
    pub fn file(path: impl AsRef<Path>) -> Self {
        Self(Redirect::Read(path.as_ref().into()))
    }

    /// An open descriptor, or on Windows a handle.
    pub fn fd(fd: impl Into<OwnedFile>) -> Self {
        Self(Redirect::Fd(fd.into()))
    }

    /// What `next` returns, until `None`. It is called only when the pipe has room.
    pub fn from_fn(next: impl FnMut() -> Option<Vec<u8>> + Send + 'static) -> Self {
        Self(Redirect::Pump(Pump::Produce(Box::new(next))))
    }

    /// The stream's chunks, each taken when the last has been written. An error fails the command.
    pub fn stream(chunks: impl Stream<Item = io::Result<Vec<u8>>> + Send + 'static) -> Self {
        Self(Redirect::Pump(Pump::Forward(Box::pin(chunks))))
    }
}

impl From<Vec<u8>> for Input {
    fn from(bytes: Vec<u8>) -> Self {
        let mut bytes = Some(bytes);
        Self::from_fn(move || bytes.take())
    }
}

macro_rules! from_bytes {
    ($([$($generics:tt)*] $bytes:ty),*) => {$(
        impl<$($generics)*> From<$bytes> for Input {
            fn from(bytes: $bytes) -> Self {
                Vec::from(bytes).into()
            }
        }
    )*};
}

from_bytes!([] String, [] &str, [] &[u8], [const N: usize] &[u8; N], [const N: usize] [u8; N]);

impl From<File> for Input {
    fn from(file: File) -> Self {
        Self::fd(file)
    }
}

/// Where what a command writes to one descriptor goes. A `File` converts to it.
///
/// ```
/// # #[cfg(unix)] {
/// use anyevent::process::{Sink, shell};
///
/// let output = shell("echo live; echo hidden >&2; echo kept >&3")
///     .stdout(Sink::callback(|bytes| print!("{}", String::from_utf8_lossy(bytes))))
///     .stderr(Sink::null())
///     .output(3, Sink::collect())
///     .wait()?;
/// assert_eq!(output.collected(3), b"kept\n");
/// # }
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Debug)]
pub struct Sink(pub(super) Redirect);

impl Sink {
    /// Into the [`Output`](super::Output). This is the default for standard output and error.
    pub fn collect() -> Self {
        Self(Redirect::Pump(Pump::Collect))
    }

    /// Nowhere.
    pub fn null() -> Self {
        Self::file(NULL_DEVICE)
    }

    /// To this process's descriptor of the same number.
    pub fn inherit() -> Self {
        Self(Redirect::Inherit { was_open: false })
    }

    /// To a file, created or emptied when the command starts. To append, pass an open `File`. If it
    /// is a FIFO that has no reader yet, the command writes to a pipe, which is copied there once
    /// one has come.
    pub fn file(path: impl AsRef<Path>) -> Self {
        Self(Redirect::Write(path.as_ref().into()))
    }

    /// To an open descriptor, or on Windows a handle.
    pub fn fd(fd: impl Into<OwnedFile>) -> Self {
        Self(Redirect::Fd(fd.into()))
    }

    /// To a callback, in chunks. No more is read until it returns, so it may wait.
    pub fn callback(consume: impl FnMut(&[u8]) + Send + 'static) -> Self {
        Self(Redirect::Pump(Pump::Consume(Box::new(consume))))
    }

    /// To a stream. See [`Chunks`] for an example.
    #[track_caller]
    pub fn stream() -> Result<(Self, Chunks)> {
        match Pipe::from_child() {
            Ok((reader, writer)) => {
                let chunks = Chunks::new(reader);
                Ok((Self(Redirect::Stream(writer, chunks.1.clone())), chunks))
            }
            Err(error) => Err(Error::io("cannot open a pipe for a command's output", error)),
        }
    }
}

impl From<File> for Sink {
    fn from(file: File) -> Self {
        Self::fd(file)
    }
}

/// A command's output as it comes. While it is not read, the command stands still on a full pipe,
/// so read it before waiting for the command. If the command cannot start, or is killed for a timeout or
/// another failure, the last item is that error. One that the program itself ends has simply ended.
///
/// ```
/// use anyevent::process::{Sink, shell};
///
/// let (sink, chunks) = Sink::stream()?;
/// let process = shell("echo hello").stdout(sink).spawn()?;
/// let mut total = 0;
/// for chunk in anyevent::blocking_iter(chunks) {
///     total += chunk??.len();
/// }
/// assert!(total > 5 && process.wait()?.status.success());
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// It is cancel safe: bytes stay in the pipe until a poll returns them.
#[must_use = "streams do nothing unless polled"]
pub struct Chunks(Option<(Polled<Pipe>, Vec<u8>)>, CutShort);

impl Chunks {
    #[track_caller]
    pub(super) fn new(pipe: Pipe) -> Self {
        Self(Some((polled(pipe), Vec::new())), CutShort::default())
    }
}

#[track_caller]
pub(super) fn polled(pipe: Pipe) -> Polled<Pipe> {
    Polled::new(pipe.raw(), pipe, Some(PerProcess::new(())))
}

impl Stream for Chunks {
    type Item = io::Result<Vec<u8>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Some((pipe, buffer)) = &mut self.0 else { return Poll::Ready(None) };
        buffer.resize(CHUNK, 0);
        let end = match ready!(pipe.poll_io(cx, READ, |pipe| pipe.read(buffer))) {
            Ok(0) => self.1.get().map(|why| Err(why.clone().into())),
            Ok(count) => return Poll::Ready(Some(Ok(buffer[..count].to_vec()))),
            Err(error) => Some(Err(error)),
        };
        self.0 = None;
        Poll::Ready(end)
    }
}

impl fmt::Debug for Redirect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Inherit { .. } => f.write_str("inherited"),
            Self::Read(path) | Self::Write(path) => path.fmt(f),
            Self::Fd(fd) => fd.fmt(f),
            Self::Stream(..) | Self::Pump(_) => f.write_str("a pipe"),
        }
    }
}

impl fmt::Debug for Chunks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Chunks").field("ended", &self.0.is_none()).finish()
    }
}
