//! Moves bytes through a command's pipes, one chunk for each event.

use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use super::job::Job;
use super::launch::Pumped;
use super::redirect::{CHUNK, ChunkStream, Chunks, Producer, Pump, polled};
use super::relay::{copy, open_fifo};
use crate::bridge::next_event;
use crate::error::{Error, Result, ending};
use crate::source::following::Following;
use crate::source::{Io, Setup};
use crate::sys::fd::RawFd;
use crate::sys::pipe::Pipe;
use crate::sys::poller::{READ, WRITE};
use crate::wait::UserCode;

/// Starts the task that serves one pipe.
pub(super) fn start(job: &Arc<Job>, Pumped { number, ours, pump }: Pumped) -> Result<()> {
    match pump {
        Pump::Collect => read(job, number, ours, Box::new(move |job, it| job.collect(number, it))),
        Pump::Consume(mut consume) => {
            let consume = move |_: &Job, bytes: &[u8]| {
                consume(bytes);
                Ok(())
            };
            read(job, number, ours, Box::new(consume))
        }
        Pump::Produce(next) => write(job, number, ours, next),
        // A stream may never yield again, so it is dropped at the job's end and does not hold that up.
        Pump::Forward(mut chunks) => {
            let (owner, mut pipe) = (job.clone(), polled(ours));
            // The pipe is open until a failure is known, or the command would take its input for
            // complete.
            let task =
                async move { checked(&owner, number, pin!(copy(&mut chunks, &mut pipe))).await };
            job.tasks.spawn(UserCode::Future, Box::pin(task))
        }
        Pump::Relay(path) => {
            let (owner, mut chunks) = (job.clone(), Box::pin(Chunks::new(ours)) as ChunkStream);
            let relay = async move { copy(&mut chunks, &mut open_fifo(&path).await?).await };
            let task = async move {
                checked(&owner, number, pin!(relay)).await;
                owner.finish_part();
            };
            job.add_part();
            job.tasks.spawn(UserCode::None, Box::pin(task))
        }
    }
}

/// One read or write. It returns whether the pipe is done with.
type Transfer = Box<dyn FnMut(&Job, &Pipe) -> Result<bool> + Send>;
type Reader = Box<dyn FnMut(&Job, &[u8]) -> Result<()> + Send>;

/// Takes a step whenever the pipe is ready, and closes it after the last.
fn drive(job: &Arc<Job>, pipe: Pipe, interest: u8, mut step: Transfer) -> Result<()> {
    let source =
        move |pipe: &Arc<Pipe>| Setup::for_a_job(Io::by_number(pipe.raw(), pipe.clone(), interest));
    let (owner, pipe) = (job.clone(), Arc::new(pipe));
    let mut watcher = Following::start(source(&pipe))?;
    let task = async move {
        loop {
            if let Err(error) = next_event(&mut watcher, || source(&pipe)).await {
                return owner.give_up(Some(error));
            }
            match catch_unwind(AssertUnwindSafe(|| step(&owner, &pipe))) {
                Ok(Ok(false)) => continue,
                Ok(Ok(true)) => {}
                Ok(Err(error)) => owner.fail(error),
                Err(payload) => {
                    ending::after_panic(|| step = Box::new(|_, _| Ok(true)));
                    owner.fail(Error::panicked("a command's callback", payload));
                }
            }
            // Before the result, so that whoever gets it finds the pipe closed and its callback dropped.
            drop((watcher, pipe, step));
            return owner.finish_part();
        }
    };
    job.add_part();
    job.tasks.spawn(UserCode::None, Box::pin(task))
}

fn failed(job: &Job, number: RawFd, error: impl Into<io::Error>) -> Error {
    Error::io(format!("cannot serve descriptor {number} of {}", job.program), error)
}

fn read(job: &Arc<Job>, number: RawFd, pipe: Pipe, mut consume: Reader) -> Result<()> {
    let mut buffer = Vec::new();
    let step = move |job: &Job, pipe: &Pipe| {
        buffer.clear();
        buffer.reserve(CHUNK);
        match pipe.read_more(&mut buffer) {
            Ok(0) => Ok(true),
            Ok(_) => consume(job, &buffer).map(|()| false),
            Err(error) if is_transient(&error) => Ok(false),
            Err(error) => Err(failed(job, number, error)),
        }
    };
    drive(job, pipe, READ, Box::new(step))
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

fn write(job: &Arc<Job>, number: RawFd, pipe: Pipe, mut next: Producer) -> Result<()> {
    let (mut chunk, mut written) = (Vec::new(), 0);
    let step = move |job: &Job, pipe: &Pipe| {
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
    };
    drive(job, pipe, WRITE, Box::new(step))
}

type Copying<'a> = Pin<&'a mut (dyn Future<Output = io::Result<()>> + Send)>;

/// Fails the job if `copying` fails or panics.
async fn checked(job: &Arc<Job>, number: RawFd, mut copying: Copying<'_>) {
    let copied = poll_fn(|cx| match catch_unwind(AssertUnwindSafe(|| copying.as_mut().poll(cx))) {
        Ok(poll) => poll.map_err(|error| failed(job, number, error)),
        Err(payload) => Poll::Ready(Err(Error::panicked("a command's input stream", payload))),
    });
    copied.await.unwrap_or_else(|error| job.fail(error));
}
