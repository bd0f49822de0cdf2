//! One task hands senders to another on the same thread, and waits for each answer.

use std::time::Instant;

#[cfg(feature = "fiber")]
use anyevent::{Sender, capture, fiber};
use tokio::sync::{mpsc, oneshot};

use crate::hosts::On;
use crate::plan::{Outcome, Sizes};
use crate::support::{each, runtime};

fn answerer<S>(answer: fn(S)) -> (mpsc::UnboundedSender<S>, impl Future<Output = ()>) {
    let (requests, mut inbox) = mpsc::unbounded_channel();
    (requests, async move {
        while let Some(done) = inbox.recv().await {
            answer(done);
        }
    })
}

fn as_tokio_tasks<T: 'static>(
    answers: impl Future<Output = ()> + 'static,
    asks: impl Future<Output = T> + 'static,
) -> T {
    let local = tokio::task::LocalSet::new();
    local.spawn_local(answers);
    local.block_on(&runtime(), local.spawn_local(asks)).unwrap()
}

/// The host's executor runs both tasks. Where it has none, the loop does.
#[cfg(feature = "fiber")]
pub fn fiber(on: On, [calls, ..]: Sizes) -> Outcome {
    let (requests, answers) = answerer(|done: Sender<usize>| done.send(1));
    let asks =
        move || crate::bridge::repeat(calls, || capture(|done| requests.send(done)).unwrap());
    match on {
        #[cfg(feature = "tokio")]
        // SAFETY: the fiber borrows no thread-local.
        On::Tokio => as_tokio_tasks(answers, unsafe { fiber::run_unchecked(asks) }),
        #[cfg(feature = "smol")]
        On::Smol => {
            let executor = crate::hosts::choose_smol();
            let _answers = executor.spawn(answers);
            // SAFETY: the fiber borrows no thread-local.
            smol::block_on(executor.run(executor.spawn(unsafe { fiber::run_unchecked(asks) })))
        }
        _ => on.run(async {
            let _answers = anyevent::spawn_local(answers);
            // SAFETY: the fiber borrows no thread-local.
            let fiber = unsafe { fiber::spawn_unchecked(asks) };
            if on == On::Native { fiber.join() } else { anyevent::with_local(fiber).await? }
        }),
    }
    .unwrap()
}

/// The same two futures for every executor.
fn both(calls: usize) -> (impl Future<Output = ()>, impl Future<Output = Outcome>) {
    let (requests, answers) = answerer(|done: oneshot::Sender<usize>| done.send(1).unwrap());
    (answers, async move {
        let (start, mut events) = (Instant::now(), 0);
        for _ in 0..calls {
            let (done, result) = oneshot::channel();
            requests.send(done).unwrap();
            events += result.await.unwrap();
        }
        (events, vec![each(start, calls)])
    })
}

/// The loop runs both tasks, on every host.
pub fn spawned(on: On, [calls, ..]: Sizes) -> Outcome {
    let (answers, asks) = both(calls);
    on.run(async {
        let _answers = anyevent::spawn(answers);
        on.finish(anyevent::spawn(asks)).await
    })
}

pub fn tokio([calls, ..]: Sizes) -> Outcome {
    let (answers, asks) = both(calls);
    as_tokio_tasks(answers, asks)
}
