//! Moves bytes through a command's pipes, one chunk for each event.

use std::future::poll_fn;
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use futures_io::AsyncWrite;

use super::job::Job;
use super::launch::Pipe;
use super::part::Part;
use super::redirect::{CHUNK, ChunkStream, Producer, Pump};
use crate::fd::Handle;
use crate::{Error, Io, Result, Source, WatcherRef, condvar, spawn, sys};

pub(super) fn start(job: &Arc<Job>, Pipe { number, ours, pump }: Pipe) -> Result<()> {
    match pump {
        Pump::Collect => read(job, number, ours, move |job, bytes| job.collect(number, bytes)),
        Pump::Consume(mut consume) => read(job, number, ours, move |_, bytes| {
            consume(bytes);
            Ok(())
        }),
        Pump::Produce(next) => write(job, number, ours, next),
        Pump::Forward(chunks) => forward(job, number, Handle::new(ours)?, chunks),
    }
}

/// Calls `step` whenever the pipe is ready, until it says that it is done, and then closes the pipe.
fn drive(
    job: &Arc<Job>,
    pipe: OwnedFd,
    source: fn(Arc<OwnedFd>) -> Io,
    step: impl FnMut(&Job, &OwnedFd) -> Result<bool> + Send + 'static,
) -> Result<()> {
    job.add_parts(1);
    Part::start(job, (Arc::new(pipe), source, step), |job, mut part| {
        let Some((_, (pipe, source, _))) = part.get() else { return Ok(()) };
        let watcher = source(pipe.clone()).watch(move |event| {
            let Some((job, (pipe, _, step))) = part.get() else { return };
            let stepped = catch_unwind(AssertUnwindSafe(|| step(job, pipe)));
            match stepped
                .unwrap_or_else(|payload| Err(Error::panicked("a command's callback", payload)))
            {
                Ok(false) => return,
                Ok(true) => {}
                Err(error) => job.fail(error),
            }
            event.watcher().stop();
            part.take().into_iter().for_each(|(job, _)| job.finish_part());
        })?;
        // Detached, it lets go of the pipe as soon as it stops.
        job.keep(scopeguard::guard(WatcherRef::clone(&watcher), |watcher| watcher.stop()));
        watcher.detach();
        Ok(())
    })
}

fn failed(job: &Job, number: RawFd, error: impl Into<io::Error>) -> Error {
    Error::io(format!("cannot serve descriptor {number} of {}", job.program), error)
}

fn read(
    job: &Arc<Job>,
    number: RawFd,
    pipe: OwnedFd,
    mut consume: impl FnMut(&Job, &[u8]) -> Result<()> + Send + 'static,
) -> Result<()> {
    let mut buffer = Vec::new();
    drive(job, pipe, Io::readable, move |job, pipe| {
        buffer.clear();
        buffer.reserve(CHUNK);
        match sys::fd::read_more(pipe, &mut buffer) {
            Ok(0) => Ok(true),
            Ok(_) => consume(job, &buffer).map(|()| false),
            Err(error) if is_transient(&error) => Ok(false),
            Err(error) => Err(failed(job, number, error)),
        }
    })
}

/// Whether nobody is left to read. A program that has not ignored `SIGPIPE` must ask before writing.
fn has_no_reader(job: &Job, pipe: &OwnedFd) -> bool {
    job.has_exited() && sys::fd::is_broken_pipe(pipe)
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

fn write(job: &Arc<Job>, number: RawFd, pipe: OwnedFd, mut next: Producer) -> Result<()> {
    let (mut chunk, mut written) = (Vec::new(), 0);
    drive(job, pipe, Io::writable, move |job, pipe| {
        if written == chunk.len() {
            let Some(more) = next() else { return Ok(true) };
            (chunk, written) = (more, 0);
        }
        if has_no_reader(job, pipe) {
            return Ok(true);
        }
        match sys::fd::write(pipe, &chunk[written..]) {
            Ok(count) => written += count,
            Err(error) if is_transient(&error) => {}
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(true),
            Err(error) => return Err(failed(job, number, error)),
        }
        Ok(false)
    })
}

/// A stream may never yield again, so this is dropped at the job's end instead of holding it up.
fn forward(
    job: &Arc<Job>,
    number: RawFd,
    mut pipe: Handle<OwnedFd>,
    mut chunks: ChunkStream,
) -> Result<()> {
    let (running, mut ended) = condvar::<()>();
    job.keep(running);
    let owner = job.clone();
    let forwarding = async move {
        let job = owner;
        let mut copying = pin!(copy(&job, &mut chunks, &mut pipe));
        let copied = poll_fn(|cx| {
            if Pin::new(&mut ended).poll(cx).is_ready() {
                return Poll::Ready(Ok(()));
            }
            match catch_unwind(AssertUnwindSafe(|| copying.as_mut().poll(cx))) {
                Ok(poll) => poll.map_err(|error| failed(&job, number, error)),
                Err(payload) => {
                    Poll::Ready(Err(Error::panicked("a command's input stream", payload)))
                }
            }
        });
        // While the pipe is open, or the command would take its input for complete.
        copied.await.unwrap_or_else(|error| job.fail(error));
    };
    Part::start(job, Box::pin(forwarding), |_, mut part| {
        spawn(poll_fn(move |cx| {
            let poll = part.get().map_or(Poll::Ready(()), |(_, future)| future.as_mut().poll(cx));
            poll.map(|()| drop(part.take()))
        }));
        Ok(())
    })
}

async fn copy(job: &Job, chunks: &mut ChunkStream, pipe: &mut Handle<OwnedFd>) -> io::Result<()> {
    while let Some(chunk) = poll_fn(|cx| chunks.as_mut().poll_next(cx)).await {
        let mut rest = &chunk?[..];
        while !rest.is_empty() {
            let write = poll_fn(|cx| match has_no_reader(job, pipe.get_ref()) {
                true => Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
                false => Pin::new(&mut *pipe).poll_write(cx, rest),
            });
            match write.await {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                written => rest = &rest[written?..],
            }
        }
    }
    Ok(())
}
