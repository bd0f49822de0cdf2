//! Moves bytes through a command's pipes, one chunk for each event.

use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::job::Job;
use super::launch::Pumped;
use super::part::Part;
use super::redirect::{CHUNK, ChunkStream, Chunks, Producer, Pump, polled};
use super::relay::{copy, open_fifo};
use crate::bridge::start_sendable;
use crate::engine::Options;
use crate::sys::fd::RawFd;
use crate::sys::pipe::Pipe;
use crate::sys::poller::{READ, WRITE};
use crate::{Error, Io, Result, Setup, Source};

pub(super) fn start(job: &Arc<Job>, Pumped { number, ours, pump }: Pumped) -> Result<()> {
    match pump {
        Pump::Collect => read(job, number, ours, move |job, bytes| job.collect(number, bytes)),
        Pump::Consume(mut consume) => read(job, number, ours, move |_, bytes| {
            consume(bytes);
            Ok(())
        }),
        Pump::Produce(next) => write(job, number, ours, next),
        // A stream may never yield again, so it is dropped at the job's end and does not hold that up.
        Pump::Forward(mut chunks) => {
            let (owner, mut pipe) = (job.clone(), polled(ours));
            // The pipe is open until a failure is known, or the command would take its input for
            // complete.
            run(job, async move { checked(&owner, number, copy(&mut chunks, &mut pipe)).await })
        }
        Pump::Relay(path) => {
            let (owner, mut chunks) = (job.clone(), Box::pin(Chunks::new(ours)) as ChunkStream);
            let relay = async move { copy(&mut chunks, &mut open_fifo(&path).await?).await };
            job.add_parts(1);
            run(job, async move {
                checked(&owner, number, relay).await;
                owner.finish_part();
            })
        }
    }
}

/// Calls `step` whenever the pipe is ready, until it says that it is done, and then closes the pipe.
fn drive(
    job: &Arc<Job>,
    pipe: Pipe,
    interest: u8,
    step: impl FnMut(&Job, &Pipe) -> Result<bool> + Send + 'static,
) -> Result<()> {
    job.add_parts(1);
    Part::start(job, (Arc::new(pipe), interest, step), |job, mut part| {
        let Some((_, (pipe, interest, _))) = part.get() else { return Ok(()) };
        let source = Io::by_number(pipe.raw(), pipe.clone(), *interest);
        let watcher = Setup::for_a_job(source).watch(move |event| {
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
        job.keep(watcher);
        Ok(())
    })
}

fn failed(job: &Job, number: RawFd, error: impl Into<io::Error>) -> Error {
    Error::io(format!("cannot serve descriptor {number} of {}", job.program), error)
}

fn read(
    job: &Arc<Job>,
    number: RawFd,
    pipe: Pipe,
    mut consume: impl FnMut(&Job, &[u8]) -> Result<()> + Send + 'static,
) -> Result<()> {
    let mut buffer = Vec::new();
    drive(job, pipe, READ, move |job, pipe| {
        buffer.clear();
        buffer.reserve(CHUNK);
        match pipe.read_more(&mut buffer) {
            Ok(0) => Ok(true),
            Ok(_) => consume(job, &buffer).map(|()| false),
            Err(error) if is_transient(&error) => Ok(false),
            Err(error) => Err(failed(job, number, error)),
        }
    })
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

fn write(job: &Arc<Job>, number: RawFd, pipe: Pipe, mut next: Producer) -> Result<()> {
    let (mut chunk, mut written) = (Vec::new(), 0);
    drive(job, pipe, WRITE, move |job, pipe| {
        if written == chunk.len() {
            let Some(more) = next() else { return Ok(true) };
            (chunk, written) = (more, 0);
        }
        match pipe.write(&chunk[written..]) {
            Ok(count) => written += count,
            Err(error) if is_transient(&error) => {}
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(true),
            Err(error) => return Err(failed(job, number, error)),
        }
        Ok(false)
    })
}

/// Fails the job if `copying` fails or panics.
async fn checked(job: &Arc<Job>, number: RawFd, copying: impl Future<Output = io::Result<()>>) {
    let mut copying = pin!(copying);
    let copied = poll_fn(|cx| match catch_unwind(AssertUnwindSafe(|| copying.as_mut().poll(cx))) {
        Ok(poll) => poll.map_err(|error| failed(job, number, error)),
        Err(payload) => Poll::Ready(Err(Error::panicked("a command's input stream", payload))),
    });
    copied.await.unwrap_or_else(|error| job.fail(error));
}

/// Runs `future` as a task, until it ends or the job does.
fn run(job: &Arc<Job>, future: impl Future<Output = ()> + Send + 'static) -> Result<()> {
    Part::start(job, Box::pin(future), |job, mut part| {
        let (task, result) = start_sendable(
            Options::JOB,
            poll_fn(move |cx| match part.get() {
                Some((job, future)) if !job.child.is_inherited() => {
                    future.as_mut().poll(cx).map(|()| drop(part.take()))
                }
                _ => Poll::Ready(()),
            }),
        );
        // Without a task, the result is there already, and says why.
        task.map(|task| job.keep(task)).map_or_else(|| result.recv(), Ok)
    })
}
