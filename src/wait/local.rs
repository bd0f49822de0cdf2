//! Serves a thread's local watchers beside any future.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::fallback::Fallback;
use crate::engine::{Core, thread};
use crate::error::Result;
use crate::host::{self, HostedTurns, host_of};

/// Awaits `future`, and meanwhile serves this thread's own loop, where
/// [local watchers](crate::Source::watch_local) live. The current host does the sleeping.
///
/// Blocking calls need no such help. The result is not `Send`.
///
/// ```
/// use anyevent::{Source, Timer, with_local};
/// use std::{cell::Cell, rc::Rc, time::Duration};
///
/// # tokio::runtime::Runtime::new()?.block_on(async {
/// let ticks = Rc::new(Cell::new(0));
/// let counter = ticks.clone();
/// let _ticker = Timer::every(Duration::from_millis(1)).watch_local(move |_| counter.set(1))?;
/// with_local(async {
///     while ticks.get() == 0 {
///         tokio::time::sleep(Duration::from_millis(1)).await;
///     }
/// })
/// .await
/// # })?;
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// ```compile_fail
/// let local = anyevent::with_local(async {});
/// std::thread::spawn(move || drop(local));
/// ```
///
/// # Cancel safety
///
/// It is as cancel safe as `future`. The local watchers keep their events until they are next served.
#[track_caller]
pub fn with_local<F: IntoFuture>(future: F) -> impl Future<Output = Result<F::Output>> {
    let (site, this_thread) = (Location::caller(), PhantomData::<*const ()>);
    async move {
        let _this_thread = this_thread;
        let mut server = Server::new().map_err(|error| error.with_location(site))?;
        let mut future = pin!(future.into_future());
        poll_fn(|cx| {
            let polling = thread::with(|context| context.scope.get().polling);
            // A wait that polls us serves every loop, so its promise is the better one.
            let in_wait =
                polling.is_some_and(|it| it.only.is_none() && it.waker == cx.waker().data().addr());
            let promise = (!in_wait).then(|| thread::polling(cx.waker(), Some(&server.home), None));
            let poll = future.as_mut().poll(cx);
            drop(promise);
            if poll.is_pending() && !in_wait {
                server.poll(cx).map_err(|error| error.with_location(site))?;
            }
            Poll::map(poll, Ok)
        })
        .await
    }
}

struct Server {
    home: Arc<Core>,
    by: ServedBy,
}

enum ServedBy {
    Turns(HostedTurns),
    Fallback(Fallback),
    /// The host takes the turns itself, for as long as this lives.
    Host(#[expect(dead_code)] Box<dyn std::any::Any>),
}

impl Server {
    fn new() -> Result<Self> {
        let home = thread::home()?;
        let Some(host) = host_of(&*host::current()?) else {
            return Ok(Self { home, by: ServedBy::Fallback(Fallback::default()) });
        };
        if let Some(source) = host::serve_locals(&host, &home)? {
            return Ok(Self { home, by: ServedBy::Host(source) });
        }
        Ok(Self { by: ServedBy::Turns(HostedTurns::new(home.clone(), host)?), home })
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Result<()> {
        match &mut self.by {
            ServedBy::Turns(turns) => turns.poll(cx),
            ServedBy::Fallback(fallback) => fallback.serve(cx, Some(&self.home)),
            ServedBy::Host(_) => Ok(()),
        }
    }
}
